"""What a codec is, and how a device learns which one to use."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np

from spfl.channel.packets import BadReply, unpack_floats
from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector, energy

Numbers = Mapping[str, float]


@dataclass(frozen=True)
class Codec(ABC):
    """The device's half of a method. Its fields must be JSON values: the server sends them."""

    length: int
    reports: ClassVar[tuple[str, ...]] = ("energy",)
    """The names in a report. Every value is finite and at least 0."""

    def report(
        self, gradient: Vector, reference: Vector | None, key: Key
    ) -> tuple[Values, Numbers]:
        """The array to keep for the upload, and the scalars that the allocator needs."""
        return gradient, {"energy": energy(gradient)}

    @abstractmethod
    def encode(self, kept: Values, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """The first and second packet. The second may be empty."""

    @abstractmethod
    def decode(self, first: bytes, second: bytes | None, order: Numbers, key: Key) -> Vector:
        """The gradient as the server sees it. `second` is None if it was lost or not sent."""

    def check(self, first: bytes, second: bytes, report: Numbers) -> None:  # noqa: B027
        """Raise `BadReply` if packets of the right size hold impossible values."""

    def describe(self) -> str:
        """The class and its fields, as JSON."""
        kind = type(self)
        return json.dumps({"class": f"{kind.__module__}.{kind.__name__}", "fields": asdict(self)})


def check_magnitudes(packet: bytes, count: int, limit: float) -> None:
    """Require the `count` floats that head a packet to lie between 0 and `limit`."""
    values = unpack_floats(packet, count)
    # The slack covers rounding, and energies so small that their squares underflow.
    if values.min() < 0 or values.max() > np.float64(limit) * 1.01 + 1e-18:
        raise BadReply("a packet holds a magnitude that is negative or beyond the reported norm")
