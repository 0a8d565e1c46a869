"""A basis that gathers a gradient's energy into its first coordinates.

The second moment of a layer's gradient is nearly a Kronecker product of one small matrix for each
side of the tensor, as K-FAC (arXiv 1503.05671) and Shampoo (arXiv 1802.09568) take it to be. So
each side is turned to its own principal axes, and the coordinates are ranked by expected energy.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np

from spfl.channel.vectors import Values, Vector

Shapes = tuple[tuple[int, ...], ...]

AXES = 48
"""Principal axes that a side is given. The energy along the others is small."""
# A longer side is ranked but not turned, since its moment would be too large to keep.
_LONGEST_SIDE = 1024
# So that a direction which has not been seen yet still ranks by the others that it is paired with.
_FLOOR = 1e-3
_BLAS = threading.RLock()


def sides_of(shapes: Sequence[Sequence[int]]) -> Shapes:
    """The sides of each tensor: outputs, inputs, and for a convolution its kernel's size."""
    found = ((*shape[:2], math.prod(shape[2:])) for shape in shapes)
    return tuple(tuple(side for side in sides if side > 1) or (1,) for sides in found)


class Basis:
    """An orthogonal map, read from the flat vector that `fit` gives."""

    def __init__(self, shapes: Shapes, packed: Vector) -> None:
        self._turns: list[list[tuple[int, Values, Values]]] = []
        energies, start = [], 0
        for sides in shapes:
            turns, spectra = [], []
            for side in sides:
                count = _axes(sides, side)
                rows = packed[start : (start := start + (1 + count) * side)].reshape(-1, side)
                # Householder's reflections y, multiplied out: Q = I − Yᵀ·T·Y.
                with _one_thread():
                    inverse_t = np.eye(count, dtype=np.float32) + np.triu(rows[1:] @ rows[1:].T, 1)
                    turns.append((side, rows[1:], np.linalg.solve(inverse_t, rows[1:])))
                spectra.append(rows[0])
            self._turns.append(turns)
            energies.append(reduce(np.multiply.outer, spectra).ravel())
        self._cuts = np.cumsum([len(part) for part in energies])[:-1]
        # Only a stable sort breaks ties alike on the server's processor and on a device's.
        self._ranked = np.argsort(-np.concatenate(energies), kind="stable")

    def forward(self, vector: Vector) -> Vector:
        """The coordinates, those with the most energy first."""
        return self._turned(vector, back=False).take(self._ranked)

    def inverse(self, leading: Vector) -> Vector:
        """The vector with these first coordinates, and zeros for the others."""
        coordinates = np.zeros(len(self._ranked), np.float32)
        coordinates[self._ranked[: len(leading)]] = leading
        return self._turned(coordinates, back=True)

    def _turned(self, vector: Vector, back: bool) -> Vector:
        parts = []
        with _one_thread():
            for part, turns in zip(np.split(vector, self._cuts), self._turns, strict=True):
                for side, y, ty in turns:  # Each pass moves the first side to the end.
                    rows = part.reshape(side, -1).T
                    change = (rows @ ty.T) @ y if back else (rows @ y.T) @ ty
                    part = np.subtract(rows, change, out=change)
                parts.append(part)
        return np.concatenate(parts, axis=None)


@lru_cache(maxsize=2)
def read_basis(shapes: Shapes, packed: bytes) -> Basis:
    """The `Basis` in these bytes. It is cached, so the devices in one process share it."""
    return Basis(shapes, np.frombuffer(packed, np.float32))


def moments(shapes: Shapes, vector: Vector) -> list[Values]:
    """For each side of each tensor, G·Gᵀ summed over the other sides, or just its diagonal."""
    found, start = [], 0
    with _one_thread():
        for sides in shapes:
            part = vector[start : (start := start + math.prod(sides))]
            for side in sides:
                rows = part.reshape(side, -1)
                found.append(rows @ rows.T if _axes(sides, side) else (rows * rows).sum(axis=1))
                part = rows.T
    return found


def fit(shapes: Shapes, summed: Sequence[Values]) -> Vector:
    """The basis for a sum of `moments`: each side's energies, and its reflections."""
    parts, each = [], iter(summed)
    with _one_thread():
        for sides in shapes:
            for place, side in enumerate(sides):
                energies, reflections = _principal(next(each).astype(float), _axes(sides, side))
                total = energies.sum()
                shares = energies / (total or 1) + _FLOOR / side
                parts += [shares if place else shares * total, reflections]
    return np.concatenate(parts, axis=None, dtype=np.float32)


def _principal(moment: Values, count: int) -> tuple[Values, Values]:
    """The energy along each new axis, and the reflections that lead to the first `count`."""
    if not count:
        return moment, np.zeros(0)
    leading = np.linalg.eigh(moment)[1][:, : -count - 1 : -1]
    axes = np.linalg.qr(leading, "complete")[0]
    packed, sizes = np.linalg.qr(leading, "raw")
    reflections = (np.triu(packed, 1) + np.eye(*packed.shape)) * np.sqrt(sizes)[:, None]
    return np.maximum((moment @ axes * axes).sum(axis=0), 0), reflections


def _axes(sides: tuple[int, ...], side: int) -> int:
    return min(side, AXES) if len(sides) > 1 and side <= _LONGEST_SIDE else 0


@contextmanager
def _one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since it rounds differently with their number."""
    with _BLAS, _pools().limit(limits=1):
        yield


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
