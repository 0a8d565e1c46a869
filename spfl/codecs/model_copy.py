"""The devices' copy of the model under a coded downlink, and the packets that move it.

With w the server's model and v the copy, a packet holds the largest coordinates of w − v, and both
ends add those to v. What was not sent is still in w − v, so it comes later. This is EF21-P
(Gruntkowska, Tyurin and Richtárik, arXiv 2209.15218) in a learnt basis. See docs/downlink.md.
"""

import zlib
from typing import NamedTuple

import numpy as np

from spfl.channel.vectors import Vector, squared_norm
from spfl.codecs import shared_basis, sparse, uncoded
from spfl.codecs.basis import Basis, Shapes, sides_of
from spfl.codecs.layout import Layout
from spfl.protocol import wire
from spfl.protocol.messages import Model, News

FRAMING = 20
"""The bytes of a packet beside its code and its exact arrays."""
ARRAY_FRAMING = 14
"""The bytes of an exact array beside its values."""
_LEAST_CODE, _PLACE_BYTES = sparse.HEAD + 4, 3
LEAST_PACKET = FRAMING + _LEAST_CODE

_FIRST_EDITIONS, _EDITION_EVERY = (1, 2, 4), 8


class Packet(NamedTuple):
    """One step of a copy."""

    code: bytes
    """A sparse packet of coordinates. It is empty if only exact arrays are sent."""
    arrays: dict[int, tuple[int, bytes]]
    """The arrays that are sent exactly, by place: where their new bytes start, and those."""
    floored: list[int]
    """The arrays that have no negative value on the server, and must get none by coding."""
    uncoded: list[int] | None = None
    """With this, the copy only starts to learn afresh, with these arrays uncoded."""


class Copy(NamedTuple):
    """What the server and its devices hold alike, bit for bit."""

    packets: int
    """How many packets have gone into it."""
    age: int
    """How many moves its basis has learnt from."""
    model: Model
    uncoded: list[int]
    basis: Vector
    moments: Vector

    @classmethod
    def of(cls, model: Model, uncoded_arrays: list[int], packets: int = 0) -> "Copy":
        """A copy of this model that has learnt nothing yet."""
        layout = Layout(model, uncoded_arrays)
        nothing = shared_basis.unlearnt(sides_of(layout.shapes))
        return cls(packets, 0, {**model}, layout.uncoded, nothing, nothing)

    @classmethod
    def read(cls, packed: bytes) -> "Copy":
        """The inverse of `packed`."""
        fields = wire.unpack(packed)
        return cls(*fields) if len(fields) == len(cls._fields) else cls.of(*fields)

    def packed(self) -> bytes:
        """The whole copy. That of a copy which has not moved yet is hardly more than the model."""
        return wire.pack(self if self.age else (self.model, self.uncoded, self.packets))

    def checksum(self) -> int:
        """A CRC-32 of all that the copy holds."""
        found = zlib.crc32(wire.pack((self.packets, self.age, self.uncoded, list(self.model))))
        for array in (*self.model.values(), self.basis, self.moments):
            found = zlib.crc32(array.tobytes(), found)
        return found

    def packet_towards(self, model: Model, size: int) -> bytes:
        """The packet of at most `size` bytes that brings the copy nearest to this model.

        Uncoded arrays are sent exactly. If they leave no room, the packet is longer by their size.
        """
        layout, arrays = Layout(self.model, self.uncoded), list(self.model.values())
        wanted = [np.asarray(model[name], held.dtype) for name, held in self.model.items()]

        def exactly(places: list[int]) -> tuple[dict[int, tuple[int, bytes]], int]:
            changed = (p for p in places if uncoded.differs(arrays[p], wanted[p]))
            found = {p: uncoded.changed_part(arrays[p], wanted[p]) for p in changed}
            return found, size - FRAMING - sum(
                len(new) + ARRAY_FRAMING for _, new in found.values()
            )

        behind = layout.join(model) - layout.join(self.model)
        everything, room = exactly(list(range(len(arrays))))
        if room >= 0 or not np.isfinite(behind).all():
            return wire.pack(Packet(b"", everything, []))
        found, room = exactly(layout.uncoded)
        if not behind.any():  # The coded arrays differ at most in what a 32-bit float drops.
            return wire.pack(Packet(b"", found, []))
        floored = [
            place
            for place, where in zip(layout.coded, layout.slices, strict=True)
            if 0 <= wanted[place].min() < 2 * squared_norm(behind[where]) ** 0.5
        ]
        room = room if room >= _LEAST_CODE else size - FRAMING
        floored = floored[: (room - _LEAST_CODE) // _PLACE_BYTES]
        room -= _PLACE_BYTES * len(floored)
        coordinates = sparse.significant(self._basis(layout)[1].forward(behind))
        return wire.pack(Packet(sparse.encode(coordinates, room), found, floored))

    def after(self, packed: bytes) -> "Copy":
        """The copy after one more packet."""
        packet = Packet(*wire.unpack(packed))
        if packet.uncoded is not None:
            return Copy.of(self.model, packet.uncoded, self.packets + 1)
        layout, model = Layout(self.model, self.uncoded), {**self.model}
        for place, part in packet.arrays.items():
            old = model[name := layout.names[place]]
            model[name] = np.frombuffer(uncoded.spliced(old, *part), old.dtype).reshape(old.shape)
        (shapes, basis), before = self._basis(layout), layout.join(self.model)
        if packet.code:
            places, values = sparse.decode(packet.code, layout.length)
            coordinates = np.zeros(layout.length, np.float32)
            coordinates[places] = values
            model |= layout.split(before + basis.inverse(coordinates))
            for name in (layout.names[place] for place in packet.floored):
                model[name] = np.where(model[name] < 0, np.zeros_like(model[name]), model[name])
        else:
            move = layout.join(model) - before
            coordinates = basis.forward(move if np.isfinite(move).all() else np.zeros_like(move))
        moved = self._replace(packets=self.packets + 1, model=model)
        if not coordinates.any():
            return moved
        moments = shared_basis.observed(shapes, self.moments, basis.unranked(coordinates))
        moved = moved._replace(age=self.age + 1, moments=moments)
        if moved.age not in _FIRST_EDITIONS and moved.age % _EDITION_EVERY:
            return moved
        renewed, moments = shared_basis.renewed(shapes, basis, moments)
        return moved._replace(basis=renewed, moments=moments)

    def _basis(self, layout: Layout) -> tuple[Shapes, Basis]:
        shapes = sides_of(layout.shapes)
        return shapes, shared_basis.read(shapes, self.basis.tobytes())


def caught_up(copy: Copy | None, news: News) -> Copy | None:
    """A device's copy after the server's news, or None if it is not the one that the server has."""
    copy = copy if news.start is None else Copy.read(news.start)
    if copy is None or copy.packets < news.first:
        return None
    # It may have got some of the packets before, in a round in which the server did not hear it.
    for packet in news.packets[copy.packets - news.first :]:
        copy = copy.after(packet)
    return copy if copy.checksum() == news.checksum else None


def same_model(one: Model, other: Model) -> bool:
    """Whether two models have the same arrays, bit for bit."""
    return one is other or (
        one.keys() == other.keys() and not any(uncoded.differs(one[n], other[n]) for n in one)
    )
