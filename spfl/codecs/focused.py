"""The device's half of `spfl_focus`: error feedback in a basis that the server learns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector, squared_norm
from spfl.codecs import sparse
from spfl.codecs.base import Acknowledgement, Codec, Numbers, State, check_magnitudes
from spfl.codecs.basis import Basis, read_basis, sides_of
from spfl.codecs.packets import pack_floats, unpack_floats


class Guidance(NamedTuple):
    """What the server sends a device with the model."""

    edition: int
    """The number of the basis in use."""
    lead: float
    """How many rounds' worth of the surprise, the gradient less the forecast, to send ahead."""
    forecast: Vector
    """The gradient's first coordinates, as the server expects them."""
    basis: Vector
    """Empty if the device is known to hold it."""

    def packed(self) -> Vector:
        """The guidance as one vector, which is how it travels."""
        head = [self.edition, self.lead, len(self.forecast)]
        return np.concatenate([head, self.forecast, self.basis], dtype=np.float32)

    @classmethod
    def read(cls, packed: Vector) -> "Guidance":
        """The inverse of `packed`."""
        edition, lead, count = packed[:3].tolist()
        return cls(int(edition), lead, *np.split(packed[3:], [int(count)]))


@dataclass(frozen=True)
class FocusedCodec(Codec):
    """The largest coordinates that fit the order's `bytes`, or all of them as floats if those do.

    It decodes to coordinates, so that the server turns back only their sum.
    """

    shapes: list[list[int]]

    def basis(self, packed: Vector) -> Basis:
        """The `Basis` that a packed vector describes."""
        return read_basis(sides_of(self.shapes), packed.tobytes())

    def recall(self, gradient: Vector, state: State, ack: Acknowledgement) -> tuple[Vector, State]:
        """The vector to code: all that the server has not yet received, plus the lead."""
        assert ack.reference is not None
        told = Guidance.read(ack.reference)
        owed = state["owed"] - ack.received if state else np.zeros_like(gradient)
        if not state or state["edition"][0] != told.edition:
            if not told.basis.size:  # It has restarted. A norm of 0 asks for the basis again.
                return np.zeros_like(gradient), {}
            if state:
                owed = self.basis(state["basis"]).inverse(owed)
                owed = self.basis(told.basis).forward(owed)
            state = {"edition": np.array([told.edition]), "basis": told.basis}
        surprise = self.basis(state["basis"]).forward(gradient)
        surprise[: len(told.forecast)] -= told.forecast
        owed += surprise
        return owed + np.float32(told.lead) * surprise, state | {"owed": owed}

    def encode(self, kept: Values, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """One packet of the order's size, and no refinement."""
        size = int(order["bytes"])
        return pack_floats(kept) if size == 4 * self.length else sparse.encode(kept, size), b""

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """The coordinates, with 0 for those that were not sent."""
        places, values = self._read(base)
        coordinates = np.zeros(self.length, np.float32)
        coordinates[places] = values
        return coordinates

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject a packet that cannot be read, or has over twice the reported norm."""
        norm = pack_floats(np.sqrt(squared_norm(self._read(base)[1])))
        check_magnitudes(norm, 1, 2 * np.sqrt(report["squared-norm"]))

    def _read(self, packet: bytes) -> tuple[Values | slice, Vector]:
        if len(packet) == 4 * self.length:
            return slice(None), unpack_floats(packet, self.length)
        return sparse.decode(packet, self.length)
