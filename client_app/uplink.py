"""A device's side of the protocol, whatever computed its gradient. It needs no torch."""

import json
import pkgutil
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict

from spfl.channel import protocol
from spfl.channel.released import Reported
from spfl.channel.streams import Key
from spfl.channel.vectors import Vector
from spfl.client_app import state
from spfl.codecs.base import Codec, State
from spfl.codecs.layout import view
from spfl.codecs.packets import pack_floats
from spfl.records import raw, record

# Flower may start a new process for each message, so the gradient waits in the node's state.
_KEPT = "uplink-kept"


def envelope(message: Message) -> Any:
    """The protocol's fields of a message."""
    return message.content[protocol.UPLINK]


def key_of(message: Message) -> Key:
    """The key of this device's random streams in this round."""
    fields = envelope(message)
    return Key(fields["seed"], fields["round"], fields["device"])


def reply(message: Message, records: dict[str, Any], **fields: Any) -> Message:
    """An answer that names the step and the round that it is for."""
    asked = envelope(message)
    answer = record(ConfigRecord, {"step": asked["step"], "round": asked.get("round", 0), **fields})
    return Message(record(RecordDict, {protocol.UPLINK: answer, **records}), reply_to=message)


def introduce(message: Message, context: Context) -> Message:
    """Say which device this node is."""
    if protocol.PARTITION_ID not in context.node_config:
        raise ValueError("start this node with --node-config 'partition-id=N'")
    names = (protocol.PARTITION_ID, protocol.NUM_PARTITIONS)
    identity = {name: context.node_config[name] for name in names if name in context.node_config}
    return reply(message, {}, version=protocol.VERSION, **identity)


def report(
    message: Message, context: Context, gradient: Vector, buffers: Vector, facts: dict[str, float]
) -> Message:
    """Keep the gradient, and answer with scalars: the codec's, and `facts`."""
    asked, key, fields = envelope(message), key_of(message), dict[str, Any]()
    vectors: Any = message.content.get(protocol.VECTORS)
    reference = None if vectors is None else view(vectors["reference"])
    codec, idle = _codec(asked["codec"]), _idle_tensors(gradient, asked["sizes"])
    held: State = {}
    if codec.keeps_state:
        recalled = state.recalled(codec, gradient, reference, message, context, key)
        gradient, held, fields["restarted"] = recalled
        idle = sorted({*idle} & {*_idle_tensors(gradient, asked["sizes"])})
    kept, numbers = codec.report(gradient, reference, key)
    # With error feedback, what is kept is the state itself, and need not be held twice.
    alias = next((name for name, array in held.items() if array is kept), None)
    purpose = json.dumps([key.round, asked["codec"], alias]).encode()
    vector = kept if alias is None else b""
    context.state[_KEPT] = raw(vector=vector, buffers=pack_floats(buffers), purpose=purpose)
    scalars = {name: float(value) for name, value in (Reported(numbers) | facts).items()}
    fields |= {"idle": idle} if idle else {}  # Flower's size mods cannot count an empty list.
    return reply(message, {protocol.REPORT: record(MetricRecord, scalars)}, **fields)


def upload(message: Message, context: Context) -> Message:
    """Answer the server's order with packets. The buffers ride at the end of the base packet."""
    kept: Any = context.state.get(_KEPT)
    key = key_of(message)
    kept_in, described, alias = json.loads(kept["purpose"].data) if kept else (None, "", None)
    if kept_in != key.round:
        raise ValueError("this node holds no gradient for the round; was it restarted?")
    del context.state[_KEPT]
    order: Any = message.content[protocol.ORDER]
    codec, vector = _codec(described), np.frombuffer(kept["vector"].data, kept["vector"].dtype)
    if alias is not None:
        vector = state.arrays(context)[alias]
    base, refinement = codec.encode(vector, order, key)
    if codec.keeps_state:
        state.note_sent(context, (base, refinement), order, key)
    packets = zip(protocol.PACKETS, (base + kept["buffers"].data, refinement), strict=True)
    return reply(message, {protocol.VECTORS: raw(**{name: p for name, p in packets if p})})


def save(message: Message, context: Context) -> Message:
    """Answer with a copy of the device's state, for a checkpoint."""
    return reply(message, {protocol.STATE: raw(copy=state.copy_of(context))})


STEPS = {protocol.HELLO: introduce, protocol.UPLOAD: upload, protocol.SAVE: save}
"""The steps that need no training."""


def _idle_tensors(gradient: Vector, sizes: str) -> list[int]:
    idle, start = [], 0
    for index, size in enumerate(json.loads(sizes)):
        if not gradient[start] and not gradient[start : start + size].any():
            idle.append(index)
        start += size
    return idle


@lru_cache(maxsize=8)
def _codec(description: str) -> Codec:
    described = json.loads(description)
    kind = pkgutil.resolve_name(described["class"])
    if not (isinstance(kind, type) and issubclass(kind, Codec)):
        raise TypeError(f"{described['class']} is not a Codec")
    return kind(**described["fields"])
