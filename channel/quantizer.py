"""The paper's stochastic quantizer of moduli."""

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
        self._sizes = np.array(segments)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def ranges(self, moduli: Vector) -> Vector:
        """A row of (least, greatest) for each segment."""
        starts = self._starts
        # Non-negative floats order as their bit patterns do, and integers reduce faster.
        patterns = moduli.view(np.int32)
        ends = np.minimum.reduceat(patterns, starts), np.maximum.reduceat(patterns, starts)
        return np.stack(ends, axis=1).view(np.float32)

    def quantize(self, moduli: Vector, rng: np.random.Generator) -> tuple[Vector, Values, float]:
        """The ranges, the number of each modulus's level, and δ².

        δ² = Σ (c_{u+1} − |g|)(|g| − c_u) is the exact expected squared error.
        """
        ranges = self.ranges(moduli)
        steps = self._steps(ranges)
        place = moduli - self._spread(ranges[:, 0])
        place /= self._spread(np.maximum(steps, np.finfo(np.float32).tiny))
        np.minimum(place, self._top, out=place)
        codes: Values = place.astype(code_type(self.bits))
        place -= codes
        dither = random_bytes(rng, 2 * len(moduli)).view("<u2")
        codes += (dither < place * np.float32(2**16)).view(np.uint8)
        place *= 1 - place
        return ranges, codes, inner(np.add.reduceat(place, self._starts), steps**2)

    def restore(self, ranges: Vector, codes: Values) -> Vector:
        """The moduli that `codes` stand for."""
        moduli = self._spread(self._steps(ranges))
        moduli *= codes
        moduli += self._spread(ranges[:, 0])
        return moduli

    def _steps(self, ranges: Vector) -> Values:
        return (ranges[:, 1].astype(float) - ranges[:, 0]) / self._top

    def _spread(self, values: Values) -> Vector:
        """Each segment's value at every place in the segment."""
        return values.astype(np.float32).repeat(self._sizes)
