"""The two exchanges of one round, and what became of each device in them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from flwr.app import Message

from spfl.channel.link import Plan
from spfl.channel.packets import BadReply
from spfl.strategy.replies import Report
from spfl.strategy.roster import Roster
from spfl.strategy.round import Round

T = TypeVar("T")


@dataclass
class Exchange:
    """A round in progress. Nothing outside it changes until the round is aggregated."""

    number: int
    sampled: list[int]
    roster: Roster
    reports: dict[int, Report] = field(default_factory=dict)
    replies: dict[int, Message] = field(default_factory=dict)
    """The first replies as they came, for diagnostics."""
    faults: dict[int, tuple[str, str]] = field(default_factory=dict)
    """The status and reason of each absent device: `timeout`, `error` or `rejected`."""
    round: Round | None = None
    plan: Plan | None = None
    allocation_s: float = 0.0

    def read(
        self, asked: list[int], replies: Iterable[Message], reader: Callable[[int, Message], T]
    ) -> Iterator[tuple[int, T]]:
        """Each asked device's checked answer, in device order. The others become faults."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        for device in asked:
            reply = by_node.get(self.roster.nodes[device])
            self.roster.heard(device, reply is not None)
            if reply is None:
                self.faults[device] = "timeout", "it did not answer in time"
            elif reply.has_error():
                self.faults[device] = "error", (reply.error.reason or "it failed").strip()
            else:
                try:
                    yield device, reader(device, reply)
                except BadReply as error:
                    self.faults[device] = "rejected", f"its reply was rejected: {error}"
