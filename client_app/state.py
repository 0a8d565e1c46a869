"""A device's state from round to round, for a codec that keeps one.

It lives in the node's context, with the packets last sent: the next acknowledgement is for those.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import Context, Message
from safetensors.numpy import load, save

from spfl.channel import protocol
from spfl.channel.streams import Key
from spfl.channel.vectors import Vector
from spfl.codecs.base import Acknowledgement, Codec, Numbers, State
from spfl.records import raw

_SENT = "uplink-sent"


def recalled(
    codec: Codec,
    gradient: Vector,
    reference: Vector | None,
    message: Message,
    context: Context,
    key: Key,
) -> tuple[Vector, State, bool]:
    """The vector to code, the state now held, and whether the device had lost its state."""
    content: Any = message.content
    held: Any = context.state
    if protocol.STATE in content:
        _take_back(context, content[protocol.STATE]["copy"].data)
    ack = content[protocol.UPLINK].get("ack")
    restarted = ack is not None and protocol.STATE not in held
    heard = replace(_heard(codec, held.get(_SENT), ack, key), reference=reference)
    vector, state = codec.recall(gradient, arrays(context), heard)
    if not np.isfinite(gradient).all():  # It will be rejected, and must not spoil later rounds.
        return gradient, {}, restarted
    state = {name: np.asarray(array, order="C") for name, array in state.items()}
    held[protocol.STATE] = raw(arrays=save(state))
    held.pop(_SENT, None)
    return np.asarray(vector, np.float32), state, restarted


def arrays(context: Context) -> State:
    """The codec's state."""
    record: Any = context.state.get(protocol.STATE)
    return load(record["arrays"].data) if record else {}


def note_sent(context: Context, packets: tuple[bytes, bytes], order: Numbers, key: Key) -> None:
    """Keep the packets until they are acknowledged."""
    told = json.dumps([key.round, dict(order)]).encode()
    context.state[_SENT] = raw(base=packets[0], refinement=packets[1], order=told)


def copy_of(context: Context) -> bytes:
    """All that the device holds, for a checkpoint. It is empty if there is nothing."""
    held: Any = context.state
    parts = {
        f"{record}/{name}": np.frombuffer(array.data, np.uint8)
        for record in (protocol.STATE, _SENT)
        for name, array in held.get(record, {}).items()
    }
    return save(parts) if parts else b""


def _take_back(context: Context, copy: bytes) -> None:
    records: dict[str, dict[str, bytes]] = {}
    for path, array in load(copy).items():
        record, name = path.split("/")
        records.setdefault(record, {})[name] = array.tobytes()
    context.state.update({record: raw(**parts) for record, parts in records.items()})


def _heard(codec: Codec, sent: Any, ack: Any, key: Key) -> Acknowledgement:
    sent_in, order = json.loads(sent["order"].data) if sent else (None, {})
    if ack is None or ack[0] != sent_in:
        return Acknowledgement(False, False, np.zeros(codec.length, np.float32))
    refinement = sent["refinement"].data if ack[1] else None
    received = codec.decode(sent["base"].data, refinement, order, key._replace(round=sent_in))
    return Acknowledgement(True, bool(ack[1]), received)
