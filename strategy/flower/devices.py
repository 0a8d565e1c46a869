"""The devices as one round sees them: ask them something, and get checked answers or faults."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from spfl.channel import protocol
from spfl.channel.vectors import Values, Vector
from spfl.codecs.packets import BadReply
from spfl.records import record, saved
from spfl.strategy.flower import replies
from spfl.strategy.flower.device_states import DeviceStates
from spfl.strategy.flower.roster import Roster

T = TypeVar("T")


class Fault(NamedTuple):
    """Why a device was absent."""

    status: str
    """`timeout`, `error` or `rejected`."""
    reason: str
    """Its last line says it in short. An error's traceback stands before that."""


@dataclass(frozen=True)
class Answers(Generic[T]):
    """Each device that was asked has an answer or a fault. Both are in device order."""

    asked: list[int]
    answers: dict[int, T]
    faults: dict[int, Fault]

    @property
    def devices(self) -> Values:
        """Those that answered."""
        return np.array(list(self.answers))


@dataclass(frozen=True)
class Devices:
    """The exchanges of one round."""

    grid: Grid
    roster: Roster
    states: DeviceStates
    seed: int
    round: int
    timeout_s: float
    broadcast: dict[str, Any]
    """The records that go to every device that trains: the model and the app's config."""
    brief: dict[str, str]
    """What a device must know to code its gradient."""
    available: list[int]
    """The devices to sample from."""

    def train(
        self, sampled: list[int], reference: Callable[[int], Vector | None], names: Iterable[str]
    ) -> Answers[replies.Report]:
        """The first exchange. A report holds the scalars in `names`."""

        def requests() -> Iterator[Message]:
            last, wrapped = None, ArrayRecord()
            for device in filter(self.roster.online, sampled):
                records = self.broadcast | self.states.records(device)
                if (vector := reference(device)) is not None:
                    if vector is not last:  # Devices that share a vector share one copy.
                        last, wrapped = vector, record(ArrayRecord, {"reference": saved(vector)})
                    records[protocol.VECTORS] = wrapped
                fields = self.brief | self.states.fields(device)
                yield self._message(protocol.TRAIN, device, records, fields)

        # A list, since Flower's real grid walks its messages twice.
        answered = self.grid.send_and_receive(list(requests()), timeout=self.timeout_s)
        reports = self.read(
            sampled, answered, lambda _, r: replies.read_report(r, self.round, names)
        )
        self.states.note_holding(d for d, r in reports.answers.items() if r.holds_state)
        return reports

    def upload_requests(self, orders: Mapping[int, Mapping[str, float]]) -> list[Message]:
        """The messages of the second exchange, which Flower sends."""
        return [
            self._message(
                protocol.UPLOAD, device, {protocol.ORDER: record(MetricRecord, order)}, {}
            )
            for device, order in orders.items()
        ]

    def ask(
        self, step: str, asked: list[int], records: dict[str, Any], reader: Callable[[Message], T]
    ) -> dict[int, T]:
        """An exchange outside the round proper. Devices that fail it are left out."""
        requests = [self._message(step, d, records, {}) for d in asked if self.roster.online(d)]
        answered = self.grid.send_and_receive(requests, timeout=self.timeout_s)
        return self.read(asked, answered, lambda _, reply: reader(reply)).answers

    def read(
        self, asked: list[int], answered: Iterable[Message], reader: Callable[[int, Message], T]
    ) -> Answers[T]:
        """Sort replies into answers and faults. `reader` raises `BadReply` to reject one."""
        by_node = {reply.metadata.src_node_id: reply for reply in answered}
        answers, faults = {}, {}
        for device in asked:
            reply = by_node.get(self.roster.nodes[device])
            self.roster.heard(device, reply is not None)
            if reply is None:
                faults[device] = Fault("timeout", "it did not answer in time")
            elif reply.has_error():
                faults[device] = Fault("error", (reply.error.reason or "").strip() or "it failed")
            else:
                try:
                    answers[device] = reader(device, reply)
                except BadReply as error:
                    faults[device] = Fault("rejected", f"its reply was rejected: {error}")
        return Answers(asked, answers, faults)

    def _message(
        self, step: str, device: int, records: dict[str, Any], fields: dict[str, Any]
    ) -> Message:
        head = {"seed": self.seed, "step": step, "round": self.round, "device": device}
        envelope = record(ConfigRecord, head | fields)
        content = record(RecordDict, {protocol.UPLINK: envelope, **records})
        node = self.roster.nodes[device]
        return Message(content, node, protocol.MESSAGE_TYPE, group_id=str(self.round))
