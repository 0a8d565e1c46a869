"""A basis that the server and every device learn alike from the broadcast, so that none is sent.

It has the form of `basis.py`. Its axes follow the principal ones by subspace iteration, in exact
arithmetic, since a library's eigenvectors differ between processors. So the second moment of a
side is needed only along the present axes: a row for its diagonal, and then a row for each axis.
"""

import math
from functools import lru_cache

import numpy as np

from spfl.channel.vectors import Values, Vector
from spfl.codecs import exact
from spfl.codecs.basis import Basis, Shapes, axes, by_side, one_thread, shares

_DECAY = np.float32(0.99)
# This share of the mean energy holds an axis in its place until something is seen along it.
_STEADYING = 1e-4
_LEAST_REST = 0.1


class ExactBasis(Basis):
    """A `Basis` that gives the same bits on every processor."""

    product = staticmethod(exact.product)
    solve = staticmethod(exact.solve_triangle)


@lru_cache(maxsize=2)
def read(shapes: Shapes, packed: bytes) -> ExactBasis:
    """The basis in these bytes."""
    return ExactBasis(shapes, np.frombuffer(packed, np.float32))


def unlearnt(shapes: Shapes) -> Vector:
    """The moments of nothing. As a basis, they turn nothing and rank all coordinates alike."""
    return np.zeros(sum((1 + axes(t, side)) * side for t in shapes for side in t), np.float32)


def observed(shapes: Shapes, moments: Vector, sample: Vector) -> Vector:
    """The moments after one more sample, in `Basis.unranked` form. Its length does not count."""
    if not (norm := math.sqrt(exact.total(np.square(sample, dtype=float)))):
        return moments
    moments, sample, start = _DECAY * moments, np.divide(sample, norm, dtype=float), 0
    with one_thread():
        for sides, tensor in zip(shapes, by_side(shapes, moments), strict=True):
            part = sample[start : (start := start + math.prod(sides))]
            for moment in tensor:
                rows = part.reshape(moment.shape[1], -1)
                moment[0] += exact.total(rows * rows)
                moment[1:] += exact.product(rows[: len(moment) - 1], rows.T)
                part = rows.T
    return moments


def renewed(shapes: Shapes, basis: Basis, moments: Vector) -> tuple[Vector, Vector]:
    """The next basis, and the moments along its axes."""
    packed, kept = [], []
    with one_thread():
        for turns, tensor in zip(basis.turns, by_side(shapes, moments), strict=True):
            for place, (turn, moment) in enumerate(zip(turns, tensor, strict=True)):
                energies, reflections = _iterated(basis, turn, moment.astype(float))
                packed += [shares(energies, float(exact.total(energies)), place == 0), reflections]
                kept += [energies, np.eye(*reflections.shape) * energies]
    return (
        np.concatenate(packed, axis=None, dtype=np.float32),
        np.concatenate(kept, axis=None, dtype=np.float32),
    )


def _iterated(basis: Basis, turn: tuple[Values, Values], moment: Values) -> tuple[Values, Values]:
    """One step of subspace iteration: a side's energies along its new axes, and those axes."""
    energies, along = moment[0], moment[1:]
    (count, side), whole = along.shape, float(exact.total(energies))
    if not count:
        return energies, along
    along += _STEADYING * (whole or 1) / side * np.eye(count, side)
    along = along[np.argsort(-energies[:count], kind="stable")].astype(np.float32)
    reflections, energies[:count] = exact.householder(basis.turn(along, *turn, back=True))
    # What the new axes gain, the other directions lose.
    if side > count and (rest := float(exact.total(energies[count:]))):
        left = (whole - float(exact.total(energies[:count]))) / rest
        energies[count:] *= min(max(left, _LEAST_REST), 1)
    return energies * bool(whole), reflections
