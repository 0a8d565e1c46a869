"""Labelled examples in memory, and the cache that saves decoding them twice."""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spfl.channel.vectors import Values

_CACHE_VERSION = 1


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
        inputs = np.array(self.inputs[indices])
        if inputs.dtype == np.uint8:
            inputs = inputs * np.float32(4 / 255)
            inputs -= 2
        return inputs, np.array(self.labels[indices])


def cached(identity: object, decode: Callable[[], tuple[Values, Values]]) -> tuple[Values, Values]:
    """Inputs and labels, mapped from the cache if `identity` was decoded before."""
    digest = hashlib.sha256(json.dumps([_CACHE_VERSION, identity]).encode()).hexdigest()[:32]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spfl"
    paths = [folder / f"{digest}.{part}.npy" for part in ("inputs", "labels")]
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(paths[0], mmap_mode="r")), np.load(paths[1])
    arrays = decode()
    with suppress(OSError):  # A cache that cannot be written costs time and nothing else.
        folder.mkdir(parents=True, exist_ok=True)
        for path, array in zip(paths, arrays, strict=True):
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                np.save(Path(scratch) / path.name, array)
                (Path(scratch) / path.name).replace(path)
    return arrays
