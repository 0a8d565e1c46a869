"""One packet for the whole gradient, as the baselines send it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector, squared_norm
from spfl.codecs.base import Codec, Numbers
from spfl.codecs.rotated import RotatedCodec
from spfl.codecs.sign_modulus import SignModulusCodec


@dataclass(frozen=True)
class WholeCodec(Codec):
    """The two packets of SP-FL, or of SP-FL+ if `rotated`, joined into one."""

    bits: int
    segments: list[int]
    rotated: bool = False

    @cached_property
    def _parts(self) -> tuple[Codec, Numbers, int, int]:
        """The codec that does the work, its order, and the bits in its two packets."""
        if not self.rotated:
            plain = SignModulusCodec(self.length, self.bits, self.segments)
            return plain, {"alpha": 0.5}, plain.sign_bits, plain.modulus_bits
        codec = RotatedCodec(self.length)
        signs = codec.coordinates
        order = {"signs": signs, "bits": self.bits}
        return codec, order, int(codec.sign_bits(signs)), int(codec.modulus_bits(signs, self.bits))

    @property
    def packet_bits(self) -> int:
        """The size of the packet."""
        return self._parts[2] + self._parts[3]

    def report(
        self, gradient: Vector, reference: Vector | None, key: Key
    ) -> tuple[Values, Numbers]:
        """The finished packet, which needs no order, and ‖g‖²."""
        (codec, fixed, _, _), total = self._parts, squared_norm(gradient)
        if not np.isfinite(total):  # Nothing can be packed, and the server will reject this.
            packet = gradient
        elif isinstance(codec, SignModulusCodec):
            packet = codec.pack(gradient, np.abs(gradient), key)[0]
        else:
            packet = np.frombuffer(b"".join(codec.encode(gradient, fixed, key)), np.uint8)
        return packet, {"squared-norm": total}

    def encode(self, kept: Values, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """The kept packet as the base packet, and no refinement."""
        return kept.tobytes(), b""

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """An unbiased estimate of the gradient."""
        codec, fixed, cut, _ = self._parts
        return codec.decode(base[: cut // 8], base[cut // 8 :] or None, fixed, key)

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject what the codec of the two parts would reject."""
        codec, _, cut, _ = self._parts
        codec.check(base[: cut // 8], base[cut // 8 :], report)
