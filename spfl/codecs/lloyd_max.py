"""Lloyd-Max levels for the modulus of a Gaussian, and the error that they leave."""

from functools import lru_cache

import numpy as np

from spfl.channel.vectors import Values, Vector
from spfl.codecs.packets import code_type

_SHORT_COUNTS = np.array([64, 32, 16, 12, 10, 8, 6, 5, 4, 3, 2, 1])
_SHORT_DRAWS = 400_000
# Up to so many bits, a comparison with every edge is faster than a table.
_COMPARED_UP_TO = 4


@lru_cache
def _design(bits: int) -> tuple[Values, Values]:
    """The 2^bits levels and the chance of each, by Lloyd's iteration."""
    from scipy.special import ndtr, ndtri

    count = 2**bits
    # The best density of levels for many bits is that of a Gaussian √3 times as wide.
    centres = np.sqrt(3) * ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    for _ in range(300):
        edges = np.concatenate([[0.0], (centres[1:] + centres[:-1]) / 2, [np.inf]])
        mass = -2 * np.diff(ndtr(-edges))
        centres = -np.sqrt(2 / np.pi) * np.diff(np.exp(-(edges**2) / 2)) / mass
    return centres, mass


def levels(bits: int) -> Vector:
    """The levels for moduli whose mean square is 1."""
    return _design(bits)[0].astype(np.float32)


def nearest(moduli: Values, bits: int, spread: float = 1.0) -> Values:
    """The number of the nearest level, for moduli whose root mean square is `spread`."""
    centres = levels(bits)
    edges = (centres[1:] + centres[:-1]) / 2 * np.float32(spread)
    if bits > _COMPARED_UP_TO and spread > 1e-30:
        # A grid so fine that, from a cell's width before, at most one more edge can be passed.
        width = np.diff(edges).min() / 4
        known = np.searchsorted(edges, (np.arange(edges[-1] / width + 3) - 0.5) * width)
        cells = np.minimum(moduli, edges[-1] + width) / width
        codes = known.astype(code_type(bits)).take(cells.astype(np.intp))
        return codes + (moduli > np.append(edges, np.float32("inf")).take(codes))
    codes = np.zeros(moduli.shape, code_type(bits))
    for edge in edges:
        codes += (moduli > edge).view(np.uint8)
    return codes


def inflation(bits: int, count: Values, long: bool) -> Values:
    """κ = E‖estimate‖² / ‖z‖² when `count` rotated coordinates are coded and scaled to no bias.

    For `long` vectors this is 1 / E[level²], which is π/2 for signs alone. Short vectors do a
    little better. That has no closed form, so it is sampled once and interpolated in 1 / count.
    """
    centres, mass = _design(bits)
    limit = 1 / np.sum(mass * centres**2)
    if long:
        return np.full(np.shape(count), limit)
    return np.interp(1 / count, [0, *1 / _SHORT_COUNTS], [limit, *_short_inflation(bits)])


@lru_cache
def _short_inflation(bits: int) -> list[float]:
    draws = np.abs(np.random.default_rng(0).standard_normal(_SHORT_DRAWS))
    values = []
    for count in _SHORT_COUNTS:
        moduli = draws[: len(draws) // count * count].reshape(-1, count)
        moduli = moduli / np.sqrt(np.mean(moduli**2, axis=1, keepdims=True))
        coded = levels(bits)[nearest(moduli, bits)]
        values.append(float(np.mean(count * (coded**2).sum(1) / (coded * moduli).sum(1) ** 2)))
    return values
