"""SP-FL+'s packets: some signs of the rotated gradient, and moduli that refine them.

Rotating and then scaling to remove the bias is from DRIVE (Vargaftik et al., arXiv 2105.08339)
and EDEN (Vargaftik et al., arXiv 2108.08842).
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector, inner, squared_norm
from spfl.codecs import lloyd_max, packets
from spfl.codecs.base import Codec, Numbers, check_magnitudes
from spfl.codecs.rotation import Rotation, Shuffle, rotated_length

SCALE_BITS = 32
# From this length on, the error's limit for long vectors is good to a fraction of a percent.
LONG = 1024


@dataclass(frozen=True)
class RotatedCodec(Codec):
    """Signs and moduli of the rotated gradient. A packet opens with the scale that removes bias.

    An order gives `signs`, the number m of coordinates, and `bits` for each modulus.
    """

    rotation: bool = True
    reports: ClassVar[tuple[str, ...]] = ("squared-norm", "subtracted")

    @property
    def coordinates(self) -> int:
        """n: the most signs that a device can send."""
        return rotated_length(self.length) if self.rotation else self.length

    def sign_bits(self, signs: Any) -> Values:
        """The size of the sign packet."""
        return np.asarray(8 * packets.packed_bytes(signs) + SCALE_BITS)

    def modulus_bits(self, signs: Any, bits: Any) -> Values:
        """The size of the modulus packet; 0 if there is none."""
        return np.where(bits > 0, 8 * packets.packed_bytes(signs, bits) + SCALE_BITS, 0)

    def inflation(self, signs: Values, bits: int) -> Values:
        """E‖decoded‖² / ‖coded‖². The relative squared error is this minus 1."""
        return lloyd_max.inflation(bits, signs, self.length >= LONG) * self.coordinates / signs

    def report(
        self, gradient: Vector, reference: Vector | None, key: Key
    ) -> tuple[Vector, Numbers]:
        """The vector to code, which is the gradient less the server's memory if that is shorter."""
        whole = squared_norm(gradient)
        if reference is not None:
            residual = gradient - reference
            if (left := squared_norm(residual)) < whole:
                return residual, {"squared-norm": left, "subtracted": 1.0}
        return gradient, {"squared-norm": whole, "subtracted": 0.0}

    def encode(self, kept: Vector, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """Code the first m rotated coordinates."""
        signs, bits = int(order["signs"]), int(order["bits"])
        rotated = self._mixer(key).forward(kept)[:signs]
        moduli, total = np.abs(rotated), squared_norm(rotated)
        base = unbiasing_scale(total, float(moduli.sum())) + np.packbits(rotated < 0).tobytes()
        if not bits:
            return base, b""
        codes = lloyd_max.nearest(moduli, bits, np.sqrt(total / signs))
        overlap = inner(moduli, lloyd_max.levels(bits).take(codes))
        return base, unbiasing_scale(total, overlap) + packets.pack_codes(codes, bits)

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """An unbiased estimate of the kept vector, with or without the moduli."""
        signs, bits = int(order["signs"]), int(order["bits"])
        rotated = packets.unpack_signs(base[SCALE_BITS // 8 :], signs)
        [scale] = packets.unpack_floats(refinement or base, 1)
        scale *= np.float32(self.coordinates / signs)
        if refinement:
            codes = packets.unpack_codes(refinement[SCALE_BITS // 8 :], signs, bits)
            rotated *= (scale * lloyd_max.levels(bits)).take(codes)
        else:
            rotated *= scale
        return self._mixer(key).inverse(rotated)

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject a scale beyond the reported norm, or for the moduli beyond twice that."""
        check_magnitudes(base, 1, np.sqrt(report["squared-norm"]))
        if refinement:
            check_magnitudes(refinement, 1, 2 * np.sqrt(report["squared-norm"]))

    def _mixer(self, key: Key) -> Rotation | Shuffle:
        return (Rotation if self.rotation else Shuffle)(self.length, key.stream("rotation"))


def unbiasing_scale(total: float, overlap: float) -> bytes:
    """‖z‖² / ⟨z, code⟩, which leaves the estimate's component along z exact."""
    return packets.pack_floats(total / overlap if overlap else 0.0)
