"""Signs and nothing else, for the one-bit baseline."""

from dataclasses import dataclass

from spfl.channel.streams import Key
from spfl.channel.vectors import Vector
from spfl.codecs import packets
from spfl.codecs.base import Codec, Numbers


@dataclass(frozen=True)
class SignCodec(Codec):
    """One bit for each parameter."""

    @property
    def packet_bits(self) -> int:
        """The size of the packet."""
        return 8 * packets.packed_bytes(self.length)

    def encode(self, kept: Vector, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """One packet of the signs."""
        return packets.pack_signs(kept, key.stream("quantizer")), b""

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """±1 for each parameter."""
        return packets.unpack_signs(base, self.length)
