"""The server's side of a coded downlink: which copy each device holds, and what it is sent."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spfl.channel.vectors import Values
from spfl.codecs import model_copy
from spfl.codecs.model_copy import Copy, Packet, same_model
from spfl.errors import SettingError
from spfl.protocol import wire
from spfl.protocol.messages import Model, News
from spfl.strategy.round.stream import Stream, model_bytes

_FRAMING = 80
"""The most bytes of a round's messages to a device, but for packets, reference and order."""
_ORDER_NUMBER, _REFERENCE_NUMBER = 9, 4
# Before a method has planned, it is taken to need this many numbers of each kind.
_USUAL_ORDER, _USUAL_REFERENCE = 5, 8
_NO_LIMIT = 2**62
# Each stream costs the server a copy, so budgets within this factor share that of the smallest.
_ALIKE = 1.25


class Cost(NamedTuple):
    """The bytes that went down to one device in a round."""

    own: int
    """What was for this device alone: its acknowledgement, reference and order."""
    model: int
    """The model, or as much of its news as the budget holds."""
    catch_up: int = 0
    """What it was sent beyond its budget, to catch up or to mend its copy."""
    first_model: int = 0


@dataclass
class _Unbilled:
    """What a device has been sent since the last round's record."""

    held_before: tuple[int, int] | None
    packets: int = 0
    copies: int = 0


class Downlink:
    """A stream for each size of budget, and the server's view of the devices' copies."""

    def __init__(self, budgets: Values, from_seed: bool) -> None:
        """`from_seed` says that the devices can make the first round's model themselves."""
        self._from_seed = from_seed
        self._aim: Model | None = None
        """The model that this round's packets were made for, once they are made."""
        self._streams: dict[int, Stream] = {}
        self._held: dict[int, tuple[int, int]] = {}
        """For each device that has been sent a copy: the stream's budget, and its packets."""
        self._unbilled: dict[int, _Unbilled] = {}
        self._order = self._reference = 0
        """The most numbers in any order, and in any reference, so far."""
        self.share_out(budgets)

    def share_out(self, budgets: Values) -> None:
        """Give each device the stream that its budget holds."""
        self._budgets = np.minimum(budgets, _NO_LIMIT).astype(np.int64)
        sizes: list[int] = []
        for budget in np.unique(self._budgets).tolist():
            sizes += [budget] * (not sizes or budget > _ALIKE * sizes[-1])
        self._sizes = sizes
        self._size_of = np.array(sizes)[np.searchsorted(sizes, self._budgets, "right") - 1]

    def make_room(self, order: int = 0, reference: int = 0) -> None:
        """Leave room from now on for an order, and a reference, of so many numbers."""
        self._order, self._reference = max(self._order, order), max(self._reference, reference)

    def refuse_unfit(self, budgets: Values, exact: int) -> None:
        """Raise an error if a budget cannot hold the shortest packet beside `exact` bytes."""
        reference = max(self._reference, _USUAL_REFERENCE)
        needed = (
            _header(max(self._order, _USUAL_ORDER), reference) + model_copy.LEAST_PACKET + exact
        )
        if (budget := budgets.min()) >= needed:
            return
        whose = "channel." if budget == budgets.max() else f"device {budgets.argmin()}'s "
        parts = [f"{exact} are for uncoded arrays"] * bool(exact)
        long = [f"{_REFERENCE_NUMBER * reference} are for the method's reference"]
        parts += long * (reference > _USUAL_REFERENCE)
        raise SettingError(
            f"A header and the shortest packet do not fit {whose}downlink_bytes={budget:.0f}. "
            f"The smallest budget that works is {needed} bytes"
            + f", of which {' and '.join(parts)}" * bool(parts)
            + "."
        )

    def advance(self, number: int, model: Model, uncoded: list[int]) -> None:
        """Make this round's packets, once for a model. After that, only follow what is coded."""
        streams, fresh = {}, self._aim is None or not same_model(self._aim, model)
        self._aim = model
        for size in self._sizes:
            if (stream := self._streams.get(size)) is None:
                copy = Copy.of(model, uncoded)
                stream = Stream(copy, copy, self._from_seed and number == 1)
            elif stream.copy.uncoded != uncoded:
                stream.append(wire.pack(Packet(b"", {}, [], uncoded)))
            if fresh and size in self._streams:
                stream.append(stream.copy.packet_towards(model, size - self._own_bytes))
            streams[size] = stream
        self._streams = streams

    def start_over(self) -> None:
        """Forget all copies, so that the next model goes down whole, as a first one does."""
        self._streams, self._held = {}, {}

    def copy_of(self, device: int) -> Copy:
        """The copy that a device holds once it has this round's news."""
        return self._streams[int(self._size_of[device])].copy

    def news(self, device: int) -> News:
        """What brings a device up to date, if it got all that it was sent."""
        stream, held = self._streams[size := int(self._size_of[device])], self._held.get(device)
        packets = held[1] if held and held[0] == size else 0 if stream.seeded else None
        return self._sent(device, stream.news(packets))

    def news_again(self, device: int, packets: int | None, whole: bool = False) -> News:
        """The same, for a device which says that its copy has had so many packets, or is lost.

        With `whole` it is left nothing to work out, for its arithmetic may be at fault.
        """
        stream = self._streams[int(self._size_of[device])]
        return self._sent(device, stream.whole() if whole else stream.news(packets))

    def bill(self, offline: Collection[int]) -> dict[int, Cost]:
        """End the round: what each device has been sent. Those `offline` have got none of it."""
        costs, own = {}, self._own_bytes
        for device, bill in self._unbilled.items():
            within = min(bill.packets, int(self._budgets[device]) - own)
            first = min(bill.copies, model_bytes(self.copy_of(device))) * (not bill.held_before)
            costs[device] = Cost(own, within, bill.packets - within + bill.copies - first, first)
            if device in offline:
                costs[device] = Cost(own, within)
                self._held.pop(device, None)
                self._held |= {device: bill.held_before} if bill.held_before else {}
        self._unbilled, self._aim = {}, None
        return costs

    def state(self) -> dict[str, Values]:
        """All that a checkpoint needs of the downlink."""
        state = {"counts": np.array([self._order, self._reference])}
        state["held"] = np.array([[d, *held] for d, held in self._held.items()]).reshape(-1, 3)
        for size, stream in self._streams.items():
            state |= {f"{size}/{name}": array for name, array in stream.state().items()}
        return state

    def restore(self, state: Mapping[str, Values], names: list[str]) -> None:
        """The inverse of `state`, for a model whose arrays have these names."""
        self._order, self._reference = state["counts"].tolist()
        self._held = {device: (size, packets) for device, size, packets in state["held"].tolist()}
        parts: dict[int, dict[str, Values]] = {}
        for size, _, name in (name.partition("/") for name in state if "/" in name):
            parts.setdefault(int(size), {})[name] = state[f"{size}/{name}"]
        self._streams = {size: Stream.restored(part, names) for size, part in parts.items()}

    def _sent(self, device: int, news: News) -> News:
        bill = self._unbilled.setdefault(device, _Unbilled(self._held.get(device)))
        bill.packets += sum(map(len, news.packets))
        bill.copies += len(news.start or b"")
        self._held[device] = int(self._size_of[device]), self.copy_of(device).packets
        return news

    @property
    def _own_bytes(self) -> int:
        return _header(self._order, self._reference)


def _header(order: int, reference: int) -> int:
    return _FRAMING + _ORDER_NUMBER * order + _REFERENCE_NUMBER * reference


USUAL_HEADER = _header(_USUAL_ORDER, _USUAL_REFERENCE)
