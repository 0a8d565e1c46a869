"""One coded broadcast: the copy of the model that it leads to, and its latest packets."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from spfl.channel.vectors import Values
from spfl.codecs.model_copy import Copy
from spfl.protocol.messages import News

_MOST_PACKETS = 1000


@dataclass
class Stream:
    """The server's side of a copy. It keeps packets for as long as they are cheaper than that."""

    copy: Copy
    first: Copy | None
    """The copy before any packet, while all packets are kept."""
    seeded: bool
    """Whether a device can make `first` from the seed."""
    kept: list[bytes] = field(default_factory=list)
    _checksum: int | None = None

    def append(self, packet: bytes) -> None:
        """Move the copy by a packet."""
        self.copy, self._checksum = self.copy.after(packet), None
        self.kept = [*self.kept, packet]
        while len(self.kept) > _MOST_PACKETS or sum(map(len, self.kept[:-1])) > self._copy_bytes:
            self.kept, self.first = self.kept[1:], None

    def news(self, held: int | None) -> News:
        """The shortest news for a device whose copy is of `held` packets, or that has none."""
        oldest = self.copy.packets - len(self.kept)
        if held is not None and held >= oldest:
            return News(None, held, self.kept[held - oldest :], self._sum())
        if self.first and sum(map(len, self.kept)) < self._copy_bytes - model_bytes(self.copy):
            return News(self.first.packed(), oldest, self.kept, self._sum())
        return self.whole()

    def whole(self) -> News:
        """The copy itself, which a device cannot get wrong."""
        return News(self.copy.packed(), self.copy.packets, [], self._sum())

    def state(self) -> dict[str, Values]:
        """The stream as arrays for a checkpoint. They share their memory with it."""
        state = {"seeded": np.array(self.seeded), **_arrays("copy", self.copy)}
        state |= _arrays("first", self.first) if self.first else {}
        return state | {f"kept/{k}": np.frombuffer(p, np.uint8) for k, p in enumerate(self.kept)}

    @classmethod
    def restored(cls, state: Mapping[str, Values], names: list[str]) -> "Stream":
        """The inverse of `state`, for a model whose arrays have these names."""
        count = sum(name.startswith("kept/") for name in state)
        kept = [state[f"kept/{place}"].tobytes() for place in range(count)]
        first = _copy("first", state, names) if "first/counts" in state else None
        return cls(_copy("copy", state, names), first, bool(state["seeded"]), kept)

    def _sum(self) -> int:
        if self._checksum is None:
            self._checksum = self.copy.checksum()
        return self._checksum

    @property
    def _copy_bytes(self) -> int:
        return model_bytes(self.copy) + self.copy.basis.nbytes + self.copy.moments.nbytes


def model_bytes(copy: Copy) -> int:
    """The size of the model itself."""
    return sum(array.nbytes for array in copy.model.values())


def _arrays(prefix: str, copy: Copy) -> dict[str, Values]:
    arrays = {"counts": np.array([copy.packets, copy.age, *copy.uncoded])}
    arrays |= {"basis": copy.basis, "moments": copy.moments}
    arrays |= {f"model/{name}": array for name, array in copy.model.items()}
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def _copy(prefix: str, state: Mapping[str, Values], names: list[str]) -> Copy:
    packets, age, *uncoded = state[f"{prefix}/counts"].tolist()
    model = {name: state[f"{prefix}/model/{name}"] for name in names}
    return Copy(packets, age, model, uncoded, state[f"{prefix}/basis"], state[f"{prefix}/moments"])
