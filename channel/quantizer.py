"""The paper's stochastic quantizer of moduli."""

from itertools import accumulate, pairwise

import numpy as np

from spfl.channel.packets import code_type
from spfl.channel.streams import random_bytes
from spfl.channel.vectors import Values, Vector, inner


class Quantizer:
    """2^bits even levels from the least to the greatest modulus of each segment.

    A modulus goes to the level above or below it at random, so that its mean is unchanged.
    """

    def __init__(self, bits: int, segments: list[int]) -> None:
        self.bits = bits
        self._top = 2**bits - 1
        self._edges = [0, *accumulate(segments)]
        self._slices = [slice(*ends) for ends in pairwise(self._edges)]

    def ranges(self, moduli: Vector) -> Vector:
        """A row of (least, greatest) for each segment."""
        starts = self._edges[:-1]
        # Non-negative floats order as their bit patterns do, and integers reduce faster.
        patterns = moduli.view(np.int32)
        ends = np.minimum.reduceat(patterns, starts), np.maximum.reduceat(patterns, starts)
        return np.stack(ends, axis=1).view(np.float32)

    def error(self, moduli: Vector) -> float:
        """δ² = Σ (c_{u+1} − |g|)(|g| − c_u): the exact expected squared error."""
        ranges = self.ranges(moduli)
        place = self._place(moduli, ranges)
        place -= np.floor(place)
        place *= 1 - place
        return inner(np.add.reduceat(place, self._edges[:-1]), self._steps(ranges) ** 2)

    def quantize(self, moduli: Vector, rng: np.random.Generator) -> tuple[Vector, Values]:
        """The ranges, and the number of each modulus's level."""
        ranges = self.ranges(moduli)
        dither = random_bytes(rng, 2 * len(moduli)).view("<u2") * np.float32(2.0**-16)
        dither += self._place(moduli, ranges)
        return ranges, np.minimum(dither, self._top, out=dither).astype(code_type(self.bits))

    def restore(self, ranges: Vector, codes: Values) -> Vector:
        """The moduli that `codes` stand for."""
        moduli = codes.astype(np.float32)
        steps = self._steps(ranges).tolist()
        for part, low, step in zip(self._slices, ranges[:, 0].tolist(), steps, strict=True):
            moduli[part] *= step
            if low:
                moduli[part] += low
        return moduli

    def _steps(self, ranges: Vector) -> Values:
        return (ranges[:, 1].astype(float) - ranges[:, 0]) / self._top

    def _place(self, moduli: Vector, ranges: Vector) -> Vector:
        """Each modulus in steps above its segment's least."""
        place = np.empty_like(moduli)
        steps = np.maximum(self._steps(ranges), np.finfo(np.float32).tiny).tolist()
        for part, low, step in zip(self._slices, ranges[:, 0].tolist(), steps, strict=True):
            np.multiply(moduli[part] - low if low else moduli[part], 1 / step, out=place[part])
        return place
