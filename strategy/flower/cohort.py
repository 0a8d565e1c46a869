"""The cohort that reaches its devices through a Flower grid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid
from pydantic import TypeAdapter

from spfl.codecs.model_copy import Copy
from spfl.codecs.packets import BadReply
from spfl.protocol import flower, notes, wire
from spfl.protocol.messages import (
    LOSS,
    RECODE,
    SAVE,
    TRAIN,
    UPLOAD,
    Lack,
    Model,
    Packets,
    Report,
    Request,
)
from spfl.strategy.flower.roster import Roster
from spfl.strategy.round.cohort import OFFLINE, TIMED_OUT, Answers, Cohort, Fault, lacking, rejected

_KINDS = {TRAIN: Report, RECODE: Report, UPLOAD: Packets, SAVE: bytes, LOSS: float}
_LACK = TypeAdapter(Lack)
_READERS: dict[str, TypeAdapter[Any]] = {step: TypeAdapter(kind) for step, kind in _KINDS.items()}


@dataclass
class FlowerCohort(Cohort):
    """The devices behind a Flower grid. No reply is trusted until its form is checked."""

    grid: Grid
    roster: Roster
    timeout_s: float
    briefing: notes.Notes
    """What a node needs beside the model in order to train, such as the app's config."""
    only_connected: bool = False
    """Whether to sample as FedAvg does. Otherwise a device that is offline counts as absent."""
    number: int = 0
    """The round under way."""
    _told: dict[int, notes.Notes] = field(default_factory=dict)
    """The notes that each node has been sent."""

    def available(self) -> Sequence[int]:
        """The devices that a round may sample: those connected, or all."""
        return self.roster.connected() if self.only_connected else range(self.roster.size)

    def ask(
        self, step: str, messages: Mapping[int, Any], model: Model | None = None
    ) -> Answers[Any]:
        """Send each device its message through the grid, and wait for the answers."""
        sent = self.messages(step, messages, model)
        return self.read(step, messages, self.grid.send_and_receive(sent, timeout=self.timeout_s))

    def train(
        self, step: str, requests: Mapping[int, Request], model: Model, copies: Mapping[int, Copy]
    ) -> Answers[Report]:
        """Collect the reports. Under a coded downlink, each node follows the news by itself."""
        return self.ask(step, requests, None if copies else model)

    def messages(
        self, step: str, bodies: Mapping[int, Any], model: Model | None = None
    ) -> list[Message]:
        """Flower's messages for one exchange. They are a list, as its grid walks them twice."""
        beside: dict[str, Any] = {}
        if model and sum(array.nbytes for array in model.values()) > flower.LARGE_MODEL_BYTES:
            beside, model = {flower.ARRAYS: flower.as_record(model)}, None
        messages = []
        for device in filter(self.roster.online, bodies):
            node = self.roster.nodes[device]
            letter = self._letter(node, step, bodies[device], model and dict(model))
            content = {flower.UPLINK: flower.envelope(step, self.number, letter), **beside}
            group = str(self.number)
            messages.append(Message(RecordDict(content), node, flower.MESSAGE_TYPE, group_id=group))
        return messages

    def read(self, step: str, asked: Iterable[int], replies: Iterable[Message]) -> Answers[Any]:
        """Each asked device's answer, or why there is none."""
        by_node, results = {r.metadata.src_node_id: r for r in replies}, dict[int, Any]()
        for device in asked:
            reply = by_node.get(node := self.roster.nodes[device])
            self.roster.heard(device, reply is not None)
            if reply is None:
                results[device] = TIMED_OUT if self.roster.online(device) else OFFLINE
            elif reply.has_error():
                results[device] = Fault("error", (reply.error.reason or "").strip() or "it failed")
            else:
                try:
                    results[device] = self._opened(node, step, reply.content)
                except BadReply as error:
                    results[device] = rejected(error)
        return Answers.of(results)

    def _letter(self, node: int, step: str, body: Any, model: Model | None) -> notes.Letter:
        held, (own, rest) = self._told.get(node), notes.split(step, body)
        known = {n: note for n, note in (held or {}).items() if not n.startswith(flower.CONFIG)}
        self._told[node] = known | self.briefing | own
        return notes.written(held, self._told[node], rest, model)

    def _opened(self, node: int, step: str, content: RecordDict) -> Any:
        envelope: Any = content.config_records.get(flower.UPLINK) or {}
        if envelope.get("step") not in (step, flower.LACKING):
            raise BadReply(f"it is no answer to '{step}'")
        if envelope.get("round") != self.number:
            raise BadReply(f"it is for round {str(envelope.get('round'))[:20]}")
        try:
            body = wire.unpack(envelope["body"])
            if envelope["step"] == flower.LACKING:
                if (lack := _LACK.validate_python(body)).notes:
                    self._told.pop(node, None)
                return lacking(lack)
            answer = _READERS[step].validate_python(body)
            if isinstance(answer, Report):
                flower.unpack_metrics(answer.metrics)
            return answer
        except Exception as error:  # Bytes from outside can fail to parse in any number of ways.
            raise BadReply(f"it has not the form of an answer to '{step}'") from error
