"""Put an existing Flower app's updates on the uplink."""

import json
from typing import Any

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable

from spfl.channel import protocol
from spfl.channel.layout import Layout, flatten
from spfl.client_app import uplink


def uplink_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """A client mod for any of spfl's strategies: `ClientApp(mods=[uplink_mod])`.

    The app trains as before. The model that it was sent, less the model that it returns, is kept
    on the device and travels as packets. Other messages pass through untouched.
    """
    if protocol.UPLINK not in message.content:
        return call_next(message, context)
    asked = uplink.envelope(message)
    if asked["step"] in uplink.STEPS:
        return uplink.STEPS[asked["step"]](message, context)

    sent: Any = message.content[protocol.ARRAYS]
    layout = Layout.of(sent, json.loads(asked["buffers"]))
    before = flatten(sent, layout.parameters.arrays)
    # The app sees what FedAvg would have sent, in records of its own that it may change.
    original = message.content
    ours = (protocol.UPLINK, protocol.VECTORS)
    message.content = type(original)({n: r.copy() for n, r in original.items() if n not in ours})
    try:
        answer = call_next(message, context)
    finally:
        message.content = original
    if answer.has_error():
        return answer

    models = list(answer.content.array_records.values())
    if len(models) != 1 or _shapes(models[0]) != _shapes(sent):
        raise ValueError("uplink_mod needs one ArrayRecord back, with the arrays that were sent")
    metrics: dict[str, Any] = {}
    for record in answer.content.metric_records.values():
        metrics |= record
    if "num-examples" not in metrics:
        raise ValueError("uplink_mod needs the metric 'num-examples', as FedAvg does")
    facts = {"examples": metrics["num-examples"]}
    if isinstance(loss := metrics.get("train_loss", metrics.get("loss")), int | float):
        facts["loss"] = loss
    after = flatten(models[0], layout.parameters.arrays)
    # A mask of −inf is as unchanged as any other constant.
    update = np.subtract(before, after, out=np.zeros_like(before), where=before != after)
    return uplink.report(message, context, update, flatten(models[0], layout.buffers.arrays), facts)


def _shapes(arrays: Any) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in arrays.items()}
