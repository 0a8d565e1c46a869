"""How a model's named arrays map onto the flat vectors that travel."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from spfl.channel.vectors import Values, Vector

# PyTorch's names for the statistics of its normalisation layers.
_STATISTICS = ("running_mean", "running_var")


def view(array: Any) -> Values:
    """A Flower `Array` as read-only NumPy, without the copy and parsing of `Array.numpy`."""
    if b"'fortran_order': False" not in array.data[:128] or array.dtype == "object":
        return array.numpy()
    kind = np.dtype(array.dtype)
    start = len(array.data) - math.prod(array.shape) * kind.itemsize
    return np.ndarray(array.shape, kind, array.data, start)


def flatten(arrays: Mapping[str, Any], names: Collection[str]) -> Vector:
    """The named Flower arrays, end to end."""
    parts = [view(arrays[name]).ravel() for name in names]
    return np.concatenate(parts, dtype=np.float32) if parts else np.empty(0, np.float32)


@dataclass(frozen=True)
class Part:
    """Arrays that share one flat vector: their names, shapes and types."""

    arrays: dict[str, tuple[tuple[int, ...], str]]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of values in each array."""
        return [int(np.prod(shape)) for shape, _ in self.arrays.values()]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each array lies in the vector."""
        return [slice(*ends) for ends in pairwise([0, *accumulate(self.sizes)])]

    def join(self, arrays: Mapping[str, Values]) -> Vector:
        """This part's arrays, end to end."""
        return np.concatenate([arrays[name] for name in self.arrays], axis=None, dtype=np.float32)

    def split(self, vector: Vector) -> dict[str, Values]:
        """Cut a vector back into arrays of their own shapes and types."""
        pieces = {}
        for (name, (shape, kind)), where in zip(self.arrays.items(), self.slices, strict=True):
            piece = vector[where] if kind.startswith("float") else np.rint(vector[where])
            pieces[name] = piece.astype(kind, copy=False).reshape(shape)
        return pieces


@dataclass(frozen=True)
class Layout:
    """Parameters are coded as a gradient. Buffers travel as they are, in 32-bit floats."""

    parameters: Part
    buffers: Part

    @classmethod
    def of(cls, arrays: Mapping[str, Any], buffers: Collection[str] | None = None) -> "Layout":
        """Sort Flower arrays. Unless named, buffers are the integers and running statistics."""
        parts: tuple[dict[str, tuple[tuple[int, ...], str]], ...] = ({}, {})
        unnamed = _numbered_statistics(arrays)
        for name, array in arrays.items():
            if buffers is None:
                statistic = name.endswith(_STATISTICS) or name in unnamed
                is_buffer = statistic or not array.dtype.startswith("float")
            else:
                is_buffer = name in buffers
            parts[is_buffer or 0 in array.shape][name] = (tuple(array.shape), array.dtype)
        return cls(Part(parts[0]), Part(parts[1]))


def _numbered_statistics(arrays: Mapping[str, Any]) -> set[str]:
    """In a `state_dict` made a list, a mean and a variance stand before each count of batches."""
    found = set()
    for name, array in arrays.items():
        if name.isdecimal() and array.dtype.startswith("int") and not array.shape:
            pair = [str(int(name) - back) for back in (1, 2)]
            shapes = [tuple(arrays[other].shape) for other in pair if other in arrays]
            if len(shapes) == 2 and shapes[0] == shapes[1] and len(shapes[0]) == 1:
                found.update(pair)
    return found
