"""A device's state from round to round, for a codec that keeps one.

It lives in the node's context, with the packets last sent: the next acknowledgement is for those.
"""

import json
from typing import Any

import numpy as np
from flwr.app import Context, Message
from safetensors.numpy import load, save

from spfl.channel import protocol
from spfl.channel.codecs.base import Acknowledgement, Codec, Numbers
from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.records import raw

_OWN = "own/"


def recalled(
    codec: Codec, gradient: Vector, message: Message, context: Context, key: Key
) -> tuple[Vector, bool]:
    """The vector to code, and whether the device has lost a state that it should have had."""
    content: Any = message.content
    if protocol.STATE in content:
        context.state[protocol.STATE] = content[protocol.STATE]
    ack = content[protocol.UPLINK].get("ack")
    restarted = ack is not None and protocol.STATE not in context.state
    held = _held(context)
    own = {name.removeprefix(_OWN): a for name, a in held.items() if name.startswith(_OWN)}
    vector, state = codec.recall(gradient, own, _heard(codec, held, ack, key))
    if np.isfinite(gradient).all():  # The server rejects this one. It must not spoil later ones.
        _hold(context, {_OWN + name: np.asarray(a, order="C") for name, a in state.items()})
    return np.asarray(vector, np.float32), restarted


def note_sent(context: Context, packets: tuple[bytes, bytes], order: Numbers, key: Key) -> None:
    """Keep the packets until they are acknowledged."""
    told = json.dumps([key.round, dict(order)]).encode()
    sent = zip(("base", "refinement", "order"), (*packets, told), strict=True)
    _hold(context, _held(context) | {name: np.frombuffer(data, np.uint8) for name, data in sent})


def _heard(codec: Codec, held: dict[str, Values], ack: Any, key: Key) -> Acknowledgement:
    sent_in, order = json.loads(held["order"].tobytes()) if "order" in held else (None, {})
    if ack is None or ack[0] != sent_in:
        return Acknowledgement(False, False, np.zeros(codec.length, np.float32))
    refinement = held["refinement"].tobytes() if ack[1] else None
    received = codec.decode(held["base"].tobytes(), refinement, order, key._replace(round=sent_in))
    return Acknowledgement(True, bool(ack[1]), received)


def _held(context: Context) -> dict[str, Values]:
    record: Any = context.state.get(protocol.STATE)
    return load(record["copy"].data) if record else {}


def _hold(context: Context, arrays: dict[str, Values]) -> None:
    context.state[protocol.STATE] = raw(copy=save(arrays))
