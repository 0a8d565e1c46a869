"""Labelled examples in memory, and what is learnt while reading them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.errors import SettingError

T = TypeVar("T")

NOBODY = -1
"""The user of a test example that names none."""
PADDING = -100
"""The label of a position that does not count, as in torch."""
PER_LEVEL, BLACK = 4 / 255, -2
"""Bytes are scaled to [−2, 2], about unit variance for photos.

The scale is fixed, so that devices with their own data agree on it.
"""


@dataclass(frozen=True)
class Examples:
    """Inputs and their labels. Images have the channel before the rows.

    A label is a class, or an array with one for each position. In a regression there are no
    `classes`, and a label is a row of floats.
    """

    inputs: Values
    labels: Values
    classes: list[str]
    rows: Values | None = None
    """Where each example stood in the data that it was taken from; None if this is all of it."""
    target_scale: dict[str, Any] | None = None
    """The `mean`, `spread` and `quantiles` of targets that are far from unit size."""
    redraw: Callable[[Values, Key, str], "Examples"] | None = None
    """Reads some `rows` of a Dataset again, if it draws at random."""
    users: Values | None = None
    """Whose each example is, as a place in `user_names`; None if the data does not say."""
    user_names: list[str] = field(default_factory=list)
    """The users of all the splits that were read, in order."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def outputs(self) -> int:
        """The width of a model's answer: the number of classes, or of targets."""
        return len(self.classes) or self.labels.shape[1]

    @property
    def positions(self) -> tuple[int, ...]:
        """The shape of a label that has a class for each position; empty for any other."""
        return self.labels.shape[1:] if self.classes else ()

    @property
    def strata(self) -> Values:
        """A number for each example, whose mix a split keeps: its class, if it has one."""
        return self.labels if self.classes and not self.positions else np.zeros(len(self), int)

    def weight(self, rows: Values) -> int:
        """What these examples weigh in a mean loss: the number of their labels that count."""
        if not self.positions:
            return len(rows)
        return max(int((self.labels[rows] != PADDING).sum()), 1)

    def take(self, rows: Values) -> "Examples":
        """The examples at these positions."""
        source = rows if self.rows is None else self.rows[rows]
        users = None if self.users is None else self.users[rows]
        inputs, labels = self.inputs[rows], self.labels[rows]
        return replace(self, inputs=inputs, labels=labels, rows=source, users=users)

    def training_batch(self, indices: Values, key: Key, use: str) -> tuple[Values, Values]:
        """As `stored`, but with a Dataset's augmentation drawn anew for this `key` and `use`."""
        if self.redraw is None:
            return self.stored(indices)
        rows = indices if self.rows is None else self.rows[indices]
        return self.redraw(rows, key, use).stored(slice(None))

    def stored(self, indices: Values | slice) -> tuple[Values, Values]:
        """Copies of some inputs and their labels. Bytes are still bytes."""
        sliced = isinstance(indices, slice)
        inputs = (
            np.array(self.inputs[indices]) if sliced else self.inputs.take(np.asarray(indices), 0)
        )
        return inputs, np.array(self.labels[indices])

    def batch(self, indices: Values | slice) -> tuple[Values, Values]:
        """Copies of some inputs, as a model takes them, and their labels."""
        inputs, labels = self.stored(indices)
        return scaled(inputs), labels


def scaled(inputs: Values) -> Values:
    """Stored inputs as a model takes them."""
    if inputs.dtype == np.uint8:
        inputs = inputs.astype(np.float32)
        inputs *= np.float32(PER_LEVEL)
        inputs += BLACK
    return inputs


class Part(NamedTuple):
    """One split as its file or Dataset holds it. `origin` names it in messages."""

    inputs: Values
    labels: Values
    origin: str
    rows: Values | None = None
    redraw: Callable[[Values, Key, str], "Part"] | None = None
    users: Values | None = None
    """The id of each example's user, as it is written."""


Parts = dict[str, Part]
"""Those of `train` and `test` that were wanted and found. Data without a split is `train`."""


@dataclass
class Reading:
    """The state of one reading of a data set: its splits, its decisions and its messages."""

    splits: tuple[str, ...] = ("train", "test")
    need_train: bool = True
    schema: dict[str, Any] = field(default_factory=dict)
    """The server's decisions, such as classes and scale, which every device follows."""
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    safeguards: bool = True
    rescales: bool = True
    """Whether `data.standardise` allows a scale other than that of the data's type."""
    by_user: bool = False
    """Whether to read whose each example is: from `user_column`, or else from its folder."""
    user_column: str | None = None
    needs_users: bool = False
    """Whether the training split must say so. A device's own data need not."""

    @property
    def on_device(self) -> bool:
        """Whether the schema is the server's, and only the training split is read."""
        return self.splits == ("train",)

    def decide(self, name: str, infer: Callable[[], T]) -> T:
        """The schema's entry `name`. If it has none yet, `infer` is called to make it."""
        if name not in self.schema:
            self.schema[name] = infer()
        return self.schema[name]

    def refuse(self, message: str) -> None:
        """Refuse data that has more than one reading. Without safeguards, only warn of it."""
        if self.safeguards:
            raise SettingError(message)
        self.warnings.append(message)


def listed(names: Iterable[object], most: int = 6) -> str:
    """The first few of `names`, on one line."""
    words = [text if (text := str(name)).isprintable() else repr(text) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" * (len(words) > most))
