"""Put an existing Flower app's updates on the uplink."""

import json
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable

from spfl.channel import protocol
from spfl.client_app import simulation, uplink
from spfl.codecs.layout import Layout, flatten

_USUAL_KEYS = json.dumps([protocol.ARRAYS, protocol.CONFIG, protocol.EXAMPLES])
simulation.use_private_ray()  # Flower loads the ClientApp just before it starts Ray.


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
    arrays_key, config_key, weight_key = json.loads(asked.get("keys", _USUAL_KEYS))
    # The app sees what FedAvg would have sent, in records of its own that it may change.
    original = message.content
    model, config = sent.copy(), original.config_records[protocol.CONFIG].copy()
    if asked.get("legacy"):
        message.content = _as_fit_instructions(model, config)
    else:
        message.content = RecordDict({arrays_key: model, config_key: config})
    try:
        answer = call_next(message, context)
    finally:
        message.content = original
    if answer.has_error():
        return answer
    content = _from_fit_result(answer.content) if asked.get("legacy") else answer.content

    models = list(content.array_records.values())
    if len(models) != 1 or _shapes(models[0]) != _shapes(sent):
        raise ValueError("uplink_mod needs one ArrayRecord back, with the arrays that were sent")
    after = flatten(models[0], layout.parameters.arrays)
    # A mask of −inf is as unchanged as any other constant.
    update = np.subtract(before, after, out=np.zeros_like(before), where=before != after)
    buffers = flatten(models[0], layout.buffers.arrays)
    report = uplink.report(message, context, update, buffers, _facts(content, weight_key))
    for name, held in content.items():
        if not isinstance(held, ArrayRecord):
            report.content[protocol.APP + name] = held
    return report


def _facts(content: RecordDict, weight_key: str) -> dict[str, float]:
    metrics: dict[str, Any] = {}
    held: list[Any] = [*content.config_records.values(), *content.metric_records.values()]
    for record in held:
        metrics |= record
    if not isinstance(metrics.get(weight_key), int | float):
        raise ValueError(f"uplink_mod needs the metric '{weight_key}', as FedAvg does")
    facts = {"examples": metrics[weight_key]}
    if isinstance(loss := metrics.get("train_loss", metrics.get("loss")), int | float):
        facts["loss"] = loss
    return facts


def _shapes(arrays: Any) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in arrays.items()}


def _as_fit_instructions(model: ArrayRecord, config: Any) -> RecordDict:
    """What a `NumPyClient` is sent, by Flower's own adapters."""
    from flwr.common import FitIns, ndarrays_to_parameters
    from flwr.compat.common.recorddict_compat import fitins_to_recorddict

    arrays = [model[str(place)].numpy() for place in range(len(model))]
    return fitins_to_recorddict(FitIns(ndarrays_to_parameters(arrays), config), keep_input=False)


def _from_fit_result(content: RecordDict) -> RecordDict:
    from flwr.common import Code, parameters_to_ndarrays
    from flwr.compat.common.recorddict_compat import recorddict_to_fitres

    result = recorddict_to_fitres(content, keep_input=False)
    if result.status.code != Code.OK:
        raise ValueError(f"the client's fit failed: {result.status.message}")
    return RecordDict(
        {
            "arrays": ArrayRecord(parameters_to_ndarrays(result.parameters)),
            "weight": MetricRecord({protocol.EXAMPLES: result.num_examples}),
            "metrics": ConfigRecord({**result.metrics}),
        }
    )
