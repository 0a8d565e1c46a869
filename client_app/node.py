"""A device behind Flower: its messages in envelopes, and its memory in the node's context."""

from collections.abc import Callable
from typing import Any

from flwr.app import ConfigRecord, Context, Message, RecordDict

from spfl.client_app import device
from spfl.client_app.device import Memory
from spfl.protocol import flower, wire
from spfl.protocol.messages import SAVE, UPLOAD

Step = Callable[[Memory, Any], tuple[Any, Memory]]
"""One of a device's functions."""
WITHOUT_MODEL: dict[str, Step] = {UPLOAD: device.upload, SAVE: device.save}

# Flower may start a new process for each message, so nothing can be held in this one.
_MEMORY = "uplink-memory"


def step_of(message: Message) -> str:
    """What a message asks for."""
    return str(message.content[flower.UPLINK]["step"])


def body_of(message: Message) -> Any:
    """The spfl message that a Flower message carries."""
    envelope: Any = message.content[flower.UPLINK]
    return wire.unpack(envelope["body"])


def introduce(message: Message, context: Context) -> Message:
    """The answer to a greeting: which device this node is."""
    if flower.PARTITION_ID not in context.node_config:
        raise ValueError("start this node with --node-config 'partition-id=N'")
    names = (flower.PARTITION_ID, flower.NUM_PARTITIONS)
    identity = {name: context.node_config[name] for name in names if name in context.node_config}
    answer = ConfigRecord({"step": flower.HELLO, "version": flower.VERSION, **identity})
    return Message(RecordDict({flower.UPLINK: answer}), reply_to=message)


def answer(message: Message, context: Context, step: Step) -> Message:
    """Call one of the device's functions with the node's memory, and reply with its result."""
    asked: Any = message.content[flower.UPLINK]
    held: Any = context.state.get(_MEMORY)
    found, memory = step(
        Memory(*wire.unpack(held["packed"])) if held else Memory(), body_of(message)
    )
    context.state[_MEMORY] = ConfigRecord({"packed": wire.pack(memory)})
    envelope = flower.envelope(asked["step"], asked["round"], found)
    return Message(RecordDict({flower.UPLINK: envelope}), reply_to=message)
