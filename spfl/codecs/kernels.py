"""The paper's quantizer, compiled by Numba. It gives the very bits that `quantizer.py` does."""

import numba
import numpy as np

from spfl.channel.streams import random_bytes
from spfl.channel.vectors import Values, Vector, inner
from spfl.codecs.packets import pack_floats
from spfl.codecs.quantizer import Quantizer

_TINY = float(np.finfo(np.float32).tiny)


class CompiledQuantizer(Quantizer):
    """A `Quantizer` that packs in one pass over the moduli, where NumPy makes ten."""

    def pack(self, moduli: Vector, rng: np.random.Generator) -> tuple[bytes, float]:
        """The modulus packet and δ², exactly as `Quantizer.pack` gives them."""
        dither = random_bytes(rng, 2 * len(moduli)).view("<u2")
        ranges, steps, planes, variance = _pack(moduli, self.ends, self.bits, dither)
        error = inner(np.add.reduceat(variance, self.ends[:-1]), steps**2)
        return pack_floats(ranges) + np.packbits(planes).tobytes(), error


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _pack(moduli: Vector, ends: Values, bits: int, dither: Values) -> tuple[Values, ...]:
    ranges, steps = np.empty((len(ends) - 1, 2), np.float32), np.empty(len(ends) - 1)
    codes, variance = np.empty(len(moduli), np.uint16), np.empty_like(moduli)
    top, one, scale = np.float32(2**bits - 1), np.float32(1), np.float32(2**16)
    for part in range(len(steps)):
        where = slice(ends[part], ends[part + 1])
        values, noise, levels, errors = moduli[where], dither[where], codes[where], variance[where]
        # Non-negative floats order as their bit patterns do, and integers reduce faster.
        patterns = values.view(np.int32)
        low = high = patterns[0]
        for i in range(len(patterns)):
            low, high = min(low, patterns[i]), max(high, patterns[i])
        ranges.view(np.int32)[part] = low, high
        least = ranges[part, 0]
        steps[part] = (np.float64(ranges[part, 1]) - least) / top
        step = np.float32(max(steps[part], _TINY))
        for i in range(len(values)):
            place = min((values[i] - least) / step, top)
            fraction = place - np.floor(place)
            levels[i] = np.int32(place) + np.int32(np.float32(noise[i]) < fraction * scale)
            errors[i] = fraction * (one - fraction)
    planes = np.empty((bits, len(moduli)), np.uint8)
    for bit in range(bits):
        plane, mask = planes[bit], np.uint16(1 << bit)
        for i in range(len(codes)):
            plane[i] = (codes[i] & mask) != 0
    return ranges, steps, planes, variance
