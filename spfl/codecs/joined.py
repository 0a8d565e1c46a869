"""The rotated codec in one packet of any size, for the rivals that adapt their rate."""

from dataclasses import dataclass

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.codecs.base import Numbers, check_magnitudes
from spfl.codecs.rotated import SCALE_BITS, RotatedCodec

MOST_BITS = 8
"""The finest moduli."""
_COUNTS = 1000
_SCALE = SCALE_BITS // 8


@dataclass(frozen=True)
class JoinedCodec(RotatedCodec):
    """The rotated codec's two parts in one packet, which needs only the last of their scales."""

    def packet_bits(self, signs: Values, bits: Values | int) -> Values:
        """The size of the packet."""
        return self.sign_bits(signs) + np.maximum(self.modulus_bits(signs, bits) - SCALE_BITS, 0)

    def ways(self, extra_bits: int) -> Values:
        """The useful packets, from short to long: a row each for size, inflation, signs, bits."""
        whole_bytes = 8 * np.ceil(np.geomspace(1, max(self.coordinates / 8, 1), _COUNTS))
        signs = np.unique(np.minimum(whole_bytes, self.coordinates)).astype(int)
        tables = []
        for bits in range(MOST_BITS + 1):
            sizes = self.packet_bits(signs, bits) + extra_bits
            tables.append([sizes, self.inflation(signs, bits), signs, np.full(len(signs), bits)])
        ways = np.hstack(tables)
        ways = ways[:, np.lexsort(ways[1::-1])]
        return ways[:, np.diff(np.minimum.accumulate(ways[1]), prepend=np.inf) < 0]

    def encode(self, kept: Vector, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """One packet with the scale, the signs, and the moduli if there are any."""
        signs, moduli = super().encode(kept, order, key)
        return (moduli or signs)[:_SCALE] + signs[_SCALE:] + moduli[_SCALE:], b""

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """An unbiased estimate of the gradient."""
        cut = int(self.sign_bits(int(order["signs"]))) // 8
        moduli = base[:_SCALE] + base[cut:] if order["bits"] else None
        return super().decode(base[:cut], moduli, order, key)

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject a scale of more than twice the reported norm."""
        check_magnitudes(base, 1, 2 * np.sqrt(report["squared-norm"]))
