"""The paper's stochastic quantizer of moduli."""

from itertools import accumulate, pairwise

import numpy as np

from spfl.channel.streams import random_bytes
from spfl.channel.vectors import Values, Vector, inner
from spfl.codecs import packets


class Quantizer:
    """2^bits even levels from the least to the greatest modulus of each segment.

    A modulus goes to the level above or below it at random, so that its mean is unchanged.
    """

    def __init__(self, bits: int, segments: list[int]) -> None:
        self.bits = bits
        self._top = 2**bits - 1
        self.ends = np.array([0, *accumulate(segments)])
        self._parts = [slice(*ends) for ends in pairwise(self.ends.tolist())]

    def pack(self, moduli: Vector, rng: np.random.Generator) -> tuple[bytes, float]:
        """The modulus packet, which holds the ranges and then the levels, and δ²."""
        ranges, codes, error = self.quantize(moduli, rng)
        return packets.pack_floats(ranges) + packets.pack_codes(codes, self.bits), error

    def unpack(self, packet: bytes) -> Vector:
        """The moduli in a packet."""
        ranges = packets.unpack_floats(packet, 2 * len(self._parts)).reshape(-1, 2)
        codes = packets.unpack_codes(packet[ranges.nbytes :], int(self.ends[-1]), self.bits)
        return self.restore(ranges, codes)

    def ranges(self, moduli: Vector) -> Vector:
        """A row of (least, greatest) for each segment."""
        starts = self.ends[:-1]
        # Non-negative floats order as their bit patterns do, and integers reduce faster.
        patterns = moduli.view(np.int32)
        ends = np.minimum.reduceat(patterns, starts), np.maximum.reduceat(patterns, starts)
        return np.stack(ends, axis=1).view(np.float32)

    def quantize(self, moduli: Vector, rng: np.random.Generator) -> tuple[Vector, Values, float]:
        """The ranges, the number of each modulus's level, and δ².

        δ² = Σ (c_{u+1} − |g|)(|g| − c_u) is the exact expected squared error.
        """
        ranges = self.ranges(moduli)
        steps, place = self._steps(ranges), np.empty_like(moduli)
        divisors = np.maximum(steps, np.finfo(np.float32).tiny).astype(np.float32)
        overshoots = ((ranges[:, 1] - ranges[:, 0]) / divisors > self._top).tolist()  # By rounding.
        for part, least, step, over in zip(
            self._parts, ranges[:, 0], divisors, overshoots, strict=True
        ):
            levels = np.subtract(moduli[part], least, out=place[part])
            levels /= step
            if over:
                levels[levels > self._top] = self._top
        spare = np.floor(place)  # Two buffers serve throughout, and stay in the processor's cache.
        codes: Values = spare.astype(packets.code_type(self.bits))
        place -= spare
        dither = random_bytes(rng, 2 * len(moduli)).view("<u2")
        codes += (dither < np.multiply(place, 2**16, out=spare)).view(np.uint8)
        place *= np.subtract(1, place, out=spare)
        return ranges, codes, inner(np.add.reduceat(place, self.ends[:-1]), steps**2)

    def restore(self, ranges: Vector, codes: Values) -> Vector:
        """The moduli that `codes` stand for."""
        moduli, steps = codes.astype(np.float32), self._steps(ranges).astype(np.float32)
        for part, least, step in zip(self._parts, ranges[:, 0], steps, strict=True):
            levels = moduli[part]
            levels *= step
            levels += least
        return moduli

    def _steps(self, ranges: Vector) -> Values:
        return (ranges[:, 1].astype(float) - ranges[:, 0]) / self._top
