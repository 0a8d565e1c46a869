"""The paper's packets: signs, and stochastically quantized moduli with their ranges."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector, inner, squared_norm
from spfl.codecs import packets
from spfl.codecs.base import Codec, Numbers, check_magnitudes
from spfl.codecs.quantizer import Quantizer


@dataclass(frozen=True)
class SignModulusCodec(Codec):
    """SP-FL's codec: the signs are the base packet, and the moduli its refinement."""

    bits: int
    segments: list[int]
    seeded: bool = False
    reports: ClassVar = (
        "squared-norm",
        "compensation-squared-norm",
        "overlap",
        "quantization-error",
    )

    @property
    def quantizer(self) -> Quantizer:
        """The quantizer of the moduli."""
        return _quantizer(_Choice.kind, self.bits, tuple(self.segments))

    @property
    def sign_bits(self) -> int:
        """The size of the signs."""
        return 8 * packets.packed_bytes(self.length)

    @property
    def modulus_bits(self) -> int:
        """The size of the moduli, with two floats for each range."""
        return 8 * packets.packed_bytes(self.length, self.bits) + 64 * len(self.segments)

    def compensation(self, reference: Vector | None, gradient_energy: float, key: Key) -> Vector:
        """ḡ: the server's vector, or else seeded or equal moduli with the gradient's norm."""
        if reference is not None:
            return reference
        if self.seeded:
            shape = key.stream("compensation").standard_exponential(self.length, np.float32)
        else:
            shape = np.ones(self.length, np.float32)
        return shape * np.float32(np.sqrt(gradient_energy / squared_norm(shape)))

    def pack(self, gradient: Vector, moduli: Vector, key: Key) -> tuple[Values, float]:
        """Both packets end to end, and δ²."""
        rng = key.stream("quantizer")
        signs = packets.pack_signs(gradient, rng)
        packet, error = self.quantizer.pack(moduli, rng)
        return np.frombuffer(signs + packet, np.uint8), error

    def report(
        self, gradient: Vector, reference: Vector | None, key: Key
    ) -> tuple[Values, Numbers]:
        """Both packets, which need no order, and the scalars ‖g‖², ‖ḡ‖², υ and δ²."""
        moduli, total = np.abs(gradient), squared_norm(gradient)
        if not np.isfinite(total):  # Nothing can be packed, and the server will reject this.
            return gradient, dict.fromkeys(self.reports, total)
        fill = self.compensation(reference, total, key)
        both, error = self.pack(gradient, moduli, key)
        values = total, squared_norm(fill), inner(moduli, fill), error
        return both, dict(zip(self.reports, values, strict=True))

    def encode(self, kept: Values, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """The signs, and the moduli unless the order gives them no power."""
        cut = self.sign_bits // 8
        return kept[:cut].tobytes(), kept[cut:].tobytes() if order["alpha"] < 1 else b""

    def moduli(self, packet: bytes) -> Vector:
        """Read a modulus packet."""
        return self.quantizer.unpack(packet)

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """The signs times the moduli, or the bare signs if those were lost."""
        signs = packets.unpack_signs(base, self.length)
        if refinement is not None:
            signs *= self.moduli(refinement)
        return signs

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject a range of moduli beyond the reported norm."""
        if refinement:
            check_magnitudes(refinement, 2 * len(self.segments), np.sqrt(report["squared-norm"]))


class _Choice:
    """The quantizer that this process uses."""

    kind = Quantizer


@lru_cache(maxsize=16)
def _quantizer(kind: type[Quantizer], bits: int, segments: tuple[int, ...]) -> Quantizer:
    return kind(bits, list(segments))


def use_kernels() -> None:
    """Quantize faster from now on, if the extra `speed` is installed. Loading takes a moment."""
    with suppress(ImportError, RuntimeError):  # The latter: Numba has no folder for its cache.
        from spfl.codecs.kernels import CompiledQuantizer

        CompiledQuantizer(1, [1]).pack(np.ones(1, np.float32), Key(0).stream("loading"))
        _Choice.kind = CompiledQuantizer
