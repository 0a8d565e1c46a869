"""Labelled examples in memory, and what is learnt while reading them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spfl.channel.vectors import Values

T = TypeVar("T")


@dataclass(frozen=True)
class Examples:
    """Inputs and their labels. Images have the channel before the rows.

    In a regression there are no `classes`, and a label is a row of floats.
    """

    inputs: Values
    labels: Values
    classes: list[str]
    rows: Values | None = None
    """Where each example stood in the data that it was taken from, if this is only a part."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def outputs(self) -> int:
        """The width of a model's answer: the number of classes, or of targets."""
        return len(self.classes) or self.labels.shape[1]

    def take(self, rows: Values) -> "Examples":
        """Some of the examples."""
        return Examples(self.inputs[rows], self.labels[rows], self.classes, rows)

    def batch(self, indices: Values | slice) -> tuple[Values, Values]:
        """Fresh arrays for a model. Bytes are scaled to [−2, 2], about unit variance for photos.

        The scale is fixed, so that devices with their own data agree on it.
        """
        sliced = isinstance(indices, slice)
        inputs = (
            np.array(self.inputs[indices]) if sliced else self.inputs.take(np.asarray(indices), 0)
        )
        if inputs.dtype == np.uint8:
            inputs = inputs.astype(np.float32)
            inputs *= np.float32(4 / 255)
            inputs -= 2
        return inputs, np.array(self.labels[indices])


class Part(NamedTuple):
    """One split as its file or Dataset holds it, and the name that errors give it."""

    inputs: Values
    labels: Values
    origin: str


Parts = dict[str, Part]
"""Those of `train` and `test` that were wanted and found. Data without a split is `train`."""


@dataclass
class Reading:
    """One reading of a data set: what is wanted, what was decided, and what to tell the user."""

    splits: tuple[str, ...] = ("train", "test")
    need_train: bool = True
    schema: dict[str, Any] = field(default_factory=dict)
    """The server's decisions, such as classes and scale, which every device follows."""
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def on_device(self) -> bool:
        """Whether the schema is the server's, and only the training split is read."""
        return self.splits == ("train",)

    def agree(self, name: str, infer: Callable[[], T]) -> T:
        """What is already decided about `name`, or else what `infer` decides."""
        if name not in self.schema:
            self.schema[name] = infer()
        return self.schema[name]


def listed(names: Iterable[object], most: int = 6) -> str:
    """The first few of `names`, on one line."""
    words = [text if (text := str(name)).isprintable() else repr(text) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" * (len(words) > most))
