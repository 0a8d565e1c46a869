"""Read what devices send, and trust none of it until it is checked."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord

from spfl.channel import protocol
from spfl.channel.released import Reported, report_name
from spfl.codecs.packets import BadReply

_MAX_EXAMPLES = 10**12


@dataclass(frozen=True)
class Report:
    """A device's answer to the first exchange."""

    numbers: dict[str, float]
    examples: float
    processed: float
    """The examples that it computed on in this round, with repeats."""
    loss: float | None
    idle: frozenset[int]
    """The tensors whose gradient is zero throughout."""
    holds_state: bool
    restarted: bool
    """Whether it has lost the state that it held."""
    reply: Message
    """As it came, for diagnostics and for an app's own metrics."""


def read_report(reply: Message, server_round: int, names: Iterable[str]) -> Report:
    """The checked scalars of a report."""
    envelope = _envelope(reply, server_round, protocol.TRAIN)
    record = _scalars(reply)
    numbers = Reported({name: _number(record, name) for name in map(report_name, names)})
    if negative := [name for name, value in numbers.items() if value < 0]:
        raise BadReply(f"its {negative[0]} is negative")
    examples = _number(record, "examples")
    if not 0 < examples <= _MAX_EXAMPLES:
        raise BadReply(f"it counts {examples:g} examples")
    processed = _number(record, "processed") if "processed" in record else examples
    if not 0 <= processed <= _MAX_EXAMPLES:
        raise BadReply(f"it processed {processed:g} examples")
    idle = envelope.get("idle", [])
    if not isinstance(idle, list):
        raise BadReply("its idle tensors are not a list")
    loss = _number(record, "loss") if "loss" in record else None
    unused, restarted = frozenset(i for i in idle if type(i) is int), envelope.get("restarted")
    holds, lost = restarted is not None, restarted is True
    return Report(numbers, examples, processed, loss, unused, holds, lost, reply)


def read_packets(reply: Message, server_round: int, bits: tuple[int, int]) -> tuple[bytes, bytes]:
    """The two packets of an upload, which must be exactly as large as the plan was charged."""
    _envelope(reply, server_round, protocol.UPLOAD)
    base, refinement = (_data(reply, protocol.VECTORS, name) for name in protocol.PACKETS)
    for name, packet, size in (("base packet", base, bits[0]), ("refinement", refinement, bits[1])):
        if 8 * len(packet) != size:
            raise BadReply(f"its {name} has {8 * len(packet)} bits, not {size}")
    return base, refinement


def read_state(reply: Message) -> bytes:
    """A copy of a device's state. The server never looks inside it."""
    if not (copy := _data(reply, protocol.STATE, "copy")):
        raise BadReply("it holds no state")
    return copy


def read_loss(reply: Message) -> float:
    """The loss that diagnostics asked for."""
    return _number(_scalars(reply), "loss")


def _data(reply: Message, record_name: str, name: str) -> bytes:
    record = reply.content.get(record_name)
    array = record.get(name) if isinstance(record, ArrayRecord) else None
    return array.data if isinstance(array, Array) else b""


def _scalars(reply: Message) -> Mapping[str, object]:
    record = reply.content.get(protocol.REPORT)
    if not isinstance(record, MetricRecord):
        raise BadReply("it holds no report")
    return Reported(record)


def _envelope(reply: Message, server_round: int, step: str) -> ConfigRecord:
    envelope = reply.content.get(protocol.UPLINK)
    if not isinstance(envelope, ConfigRecord) or envelope.get("step") != step:
        raise BadReply(f"it is no answer to '{step}'")
    if envelope.get("round") != server_round:
        raise BadReply(f"it is for round {str(envelope.get('round'))[:20]}")
    return envelope


def _number(record: Mapping[str, object], name: str) -> float:
    value = record.get(name)
    if not isinstance(value, int | float):
        raise BadReply(f"its {name} is missing")
    # Gradients are 32-bit floats, so anything larger is an overflow too.
    if not math.isfinite(value) or abs(value) > 1e39:
        raise BadReply(f"its {name} is not finite")
    return float(value)
