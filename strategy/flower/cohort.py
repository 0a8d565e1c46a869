"""The cohort that reaches its devices through a Flower grid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid
from pydantic import TypeAdapter

from spfl.codecs.packets import BadReply
from spfl.protocol import flower, wire
from spfl.protocol.messages import LOSS, RECODE, SAVE, TRAIN, UPLOAD, Model, Packets, Report
from spfl.strategy.flower.roster import Roster
from spfl.strategy.round.cohort import TIMED_OUT, Answers, Cohort, Fault, rejected

_KINDS = {TRAIN: Report, RECODE: Report, UPLOAD: Packets, SAVE: bytes, LOSS: float}
_READERS: dict[str, TypeAdapter[Any]] = {step: TypeAdapter(kind) for step, kind in _KINDS.items()}


@dataclass
class FlowerCohort(Cohort):
    """The devices behind a Flower grid. No reply is trusted until its form is checked."""

    grid: Grid
    roster: Roster
    timeout_s: float
    with_model: dict[str, ConfigRecord]
    """The records that go wherever the model does, such as the app's config."""
    only_connected: bool = False
    """Whether to sample as FedAvg does. Otherwise a device that is offline counts as absent."""
    number: int = 0
    """The round under way."""
    app_records: dict[int, RecordDict] = field(default_factory=dict)
    """What each device's app answered beside its model, in the last training."""

    def available(self) -> Sequence[int]:
        """The devices that a round may sample: those connected, or all."""
        return self.roster.connected() if self.only_connected else range(self.roster.size)

    def ask(
        self, step: str, messages: Mapping[int, Any], model: Model | None = None
    ) -> Answers[Any]:
        """Send each device its message through the grid, and wait for the answers."""
        sent = self.messages(step, messages, model)
        return self.read(step, messages, self.grid.send_and_receive(sent, timeout=self.timeout_s))

    def messages(
        self, step: str, bodies: Mapping[int, Any], model: Model | None = None
    ) -> list[Message]:
        """Flower's messages for one exchange. They are a list, as its grid walks them twice."""
        shared: dict[str, Any] = (
            {} if model is None else {flower.ARRAYS: flower.as_record(model), **self.with_model}
        )
        return [
            Message(
                RecordDict({flower.UPLINK: flower.envelope(step, self.number, body), **shared}),
                self.roster.nodes[device],
                flower.MESSAGE_TYPE,
                group_id=str(self.number),
            )
            for device, body in bodies.items()
            if self.roster.online(device)
        ]

    def read(self, step: str, asked: Iterable[int], replies: Iterable[Message]) -> Answers[Any]:
        """Each asked device's answer, or why there is none."""
        by_node, results = {r.metadata.src_node_id: r for r in replies}, dict[int, Any]()
        if step == TRAIN:
            self.app_records = {}
        for device in asked:
            reply = by_node.get(self.roster.nodes[device])
            self.roster.heard(device, reply is not None)
            if reply is None:
                results[device] = TIMED_OUT
            elif reply.has_error():
                results[device] = Fault("error", (reply.error.reason or "").strip() or "it failed")
            else:
                try:
                    results[device] = self._opened(step, reply.content)
                except BadReply as error:
                    results[device] = rejected(error)
                if step == TRAIN:
                    self.app_records[device] = _app_records(reply.content)
        return Answers.of(results)

    def _opened(self, step: str, content: RecordDict) -> Any:
        envelope: Any = content.config_records.get(flower.UPLINK) or {}
        if envelope.get("step") != step:
            raise BadReply(f"it is no answer to '{step}'")
        if envelope.get("round") != self.number:
            raise BadReply(f"it is for round {str(envelope.get('round'))[:20]}")
        try:
            return _READERS[step].validate_python(wire.unpack(envelope["body"]))
        except Exception as error:  # Bytes from outside can fail to parse in any number of ways.
            raise BadReply(f"it has not the form of an answer to '{step}'") from error


def _app_records(content: RecordDict) -> RecordDict:
    records: dict[str, Any] = {**content.metric_records, **content.config_records}
    own = {name: held for name, held in records.items() if name.startswith(flower.APP)}
    return RecordDict({name.removeprefix(flower.APP): held for name, held in own.items()})
