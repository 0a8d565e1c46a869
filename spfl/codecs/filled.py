"""The rotated codec in one packet of any number of bytes, for a link that is a budget."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Vector, inner, squared_norm
from spfl.codecs import lloyd_max, packets
from spfl.codecs.base import Numbers, check_magnitudes
from spfl.codecs.rotated import SCALE_BITS, RotatedCodec, unbiasing_scale

_SCALE = SCALE_BITS // 8


@dataclass(frozen=True)
class FilledCodec(RotatedCodec):
    """A scale, then signs, then moduli, for as long as the order's `bytes` last.

    Between two whole numbers of bits a value, the first coordinates have one bit more than the
    others, as in EDEN (Vargaftik et al., arXiv 2108.08842).
    """

    def packet_bytes(self, signs: int, bits: int = 0) -> int:
        """The size of a packet of so many signs, each with a modulus of `bits` bits."""
        return _SCALE + packets.packed_bytes(signs) * (bits + 1)

    def packet_inflation(self, size: int) -> float:
        """E‖decoded‖² / ‖coded‖² for a packet of `size` bytes."""
        signs = np.array(self._signs(size))
        parts = self._parts(size)
        return float(signs / sum((p.stop - p.start) / self.inflation(signs, b) for p, b in parts))

    def encode(self, kept: Vector, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """One packet of exactly the order's size."""
        size = int(order["bytes"])
        rotated = self._mixer(key).forward(kept)[: self._signs(size)]
        moduli, total = np.abs(rotated), squared_norm(rotated)
        body, overlap = np.packbits(rotated < 0).tobytes(), 0.0
        for part, bits in self._parts(size):
            codes = lloyd_max.nearest(moduli[part], bits, np.sqrt(total / len(moduli)))
            overlap += inner(moduli[part], lloyd_max.levels(bits).take(codes))
            body += packets.pack_codes(codes, bits)
        return (unbiasing_scale(total, overlap) + body).ljust(size, b"\0"), b""

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """An unbiased estimate of the kept vector."""
        signs = self._signs(len(base))
        rotated, start = packets.unpack_signs(base[_SCALE:], signs), self.packet_bytes(signs)
        scale = packets.unpack_floats(base, 1)[0] * np.float32(self.coordinates / signs)
        for part, bits in self._parts(len(base)):
            count = part.stop - part.start
            codes = packets.unpack_codes(base[start:], count, bits) if bits else 0
            rotated[part] *= (scale * lloyd_max.levels(bits)).take(codes)
            start += packets.packed_bytes(count, bits)
        return self._mixer(key).inverse(rotated)

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject a scale of more than twice the reported norm."""
        check_magnitudes(base, 1, 2 * np.sqrt(report["squared-norm"]))

    def _signs(self, size: int) -> int:
        return min(8 * (size - _SCALE), self.coordinates)

    def _parts(self, size: int) -> Iterator[tuple[slice, int]]:
        """The finer and the coarser coordinates, each with the bits of its moduli."""
        signs = self._signs(size)
        planes, spare_bytes = divmod(size - _SCALE, packets.packed_bytes(signs))
        if spare_bytes:
            yield slice(0, 8 * spare_bytes), planes
        yield slice(8 * spare_bytes, signs), planes - 1
