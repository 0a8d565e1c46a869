"""Linear algebra that gives the same bits on every processor.

IEEE 754 fixes the result of one addition, product, quotient or root, but libraries add up long sums
in an order of their own. So sums here are either taken in order, or cannot round at all.
"""

import math

import numpy as np

from spfl.channel.vectors import Values, Vector

_WHOLE_BITS = 53
"""A 64-bit float holds every whole number of so many bits."""


def total(values: Values) -> Values:
    """The sums along the last axis, added from the first value to the last."""
    return np.cumsum(values, axis=-1, dtype=float)[..., -1]


def product(a: Values, b: Values) -> Vector:
    """a @ b, with both first rounded to whole numbers so short that no sum of products rounds."""
    bits = (_WHOLE_BITS - a.shape[-1].bit_length()) // 2
    (a, a_scale), (b, b_scale) = _whole(a, bits), _whole(b, bits)
    # Adding 0 turns −0 into 0, since the sign of a sum of zeros depends on the library.
    return ((a @ b) * (a_scale * b_scale) + 0.0).astype(np.float32)


def solve_triangle(upper: Values, rows: Values) -> Vector:
    """X, such that upper @ X = rows, where `upper` is triangular with ones on its diagonal."""
    found = rows.astype(float)
    for last in reversed(range(len(found))):
        found[:last] -= upper[:last, last, None] * found[last]
    return found.astype(np.float32)


def householder(rows: Values) -> tuple[Values, Values]:
    """The QR factorisation of `rows` transposed: Q's reflections I − y·yᵀ, and R's |diagonal|."""
    rows, reflections, lengths = rows.astype(float), np.zeros(rows.shape), np.zeros(len(rows))
    for place in range(len(rows)):
        row, later, y = rows[place, place:], rows[place + 1 :, place:], reflections[place, place:]
        lengths[place] = length = math.sqrt(total(row * row))
        if length:
            y[:] = row
            y[0] += math.copysign(length, row[0])
            y /= math.sqrt(length * (length + abs(row[0])))
            later -= total(later * y)[:, None] * y
    return reflections, lengths


def _whole(values: Values, bits: int) -> tuple[Values, float]:
    """The values as whole numbers of at most `bits` bits, and the power of 2 that they count."""
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    scale = math.ldexp(1, math.frexp(largest)[1] - bits)
    scaled = np.multiply(values, 1 / scale, dtype=float)
    return np.rint(scaled, out=scaled), scale
