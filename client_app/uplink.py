"""A device's side of the protocol, whatever computed its gradient. It needs no torch."""

import json
import pkgutil
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict

from spfl.channel import protocol
from spfl.channel.codecs.base import Codec
from spfl.channel.layout import view
from spfl.channel.packets import pack_floats
from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector

# Flower may start a new process for each message, so the gradient waits in the node's state.
_KEPT, _KEPT_FOR = "uplink-kept", "uplink-kept-for"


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
    answer = ConfigRecord({"step": asked["step"], "round": asked.get("round", 0), **fields})
    return Message(RecordDict({protocol.UPLINK: answer, **records}), reply_to=message)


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
    asked, content = envelope(message), message.content
    reference = None
    if isinstance(vectors := content.get(protocol.VECTORS), ArrayRecord):
        reference = view(vectors["reference"])
    kept, numbers = _codec(asked["codec"]).report(gradient, reference, key_of(message))
    context.state[_KEPT] = ArrayRecord(
        {"vector": _raw(kept), "buffers": _raw(pack_floats(buffers))}
    )
    context.state[_KEPT_FOR] = ConfigRecord({"round": asked["round"], "codec": asked["codec"]})
    return reply(
        message,
        {protocol.REPORT: MetricRecord({**numbers, **facts})},
        idle=_idle_tensors(gradient, json.loads(asked["sizes"])),
    )


def upload(message: Message, context: Context) -> Message:
    """Answer the server's order with packets. The buffers ride at the end of the first."""
    state: Any = context.state
    if _KEPT not in state or state[_KEPT_FOR]["round"] != envelope(message)["round"]:
        raise ValueError("this node holds no gradient for the round; was it restarted?")
    kept, codec = state.pop(_KEPT), _codec(state[_KEPT_FOR]["codec"])
    order: Any = message.content[protocol.ORDER]
    vector = np.frombuffer(kept["vector"].data, kept["vector"].dtype)
    first, second = codec.encode(vector, order, key_of(message))
    packets = {"first": _raw(first + kept["buffers"].data), "second": _raw(second)}
    return reply(
        message, {protocol.VECTORS: ArrayRecord({n: a for n, a in packets.items() if a.data})}
    )


def _raw(content: bytes | Values) -> Array:
    """Bytes as they are, with no header, so that what is charged is what is sent."""
    if isinstance(content, bytes):
        return Array("uint8", (len(content),), "spfl.bytes", content)
    return Array(content.dtype.str, (content.size,), "spfl.bytes", content.tobytes())


def _idle_tensors(gradient: Vector, sizes: list[int]) -> list[int]:
    idle, start = [], 0
    for index, size in enumerate(sizes):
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
