"""A Flower app whose training is a function of a device's number and the model."""

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from grid import InProcess


def record(model):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in model.items()})


def models_of(strategy, train, start, rounds, mods, devices=4, examples=lambda k: 1):
    """The model before the first round, and after each. `train(k, number, model)` gives changes."""
    app, models = ClientApp(mods=mods), []

    @app.train()
    def answer(message, context):
        k, number = context.node_config["partition-id"], message.content["config"]["server-round"]
        model = {name: array.numpy() for name, array in message.content["arrays"].items()}
        metrics = MetricRecord({"num-examples": examples(k)})
        content = {"arrays": record(model | train(k, number, model)), "metrics": metrics}
        return Message(RecordDict(content), reply_to=message)

    def keep(number, arrays):
        models.append({name: array.numpy() for name, array in arrays.items()})

    result = strategy.start(
        grid := InProcess(app, devices), record(start), rounds, evaluate_fn=keep
    )
    assert not grid.errors, grid.errors[0]
    return models, result.train_metrics_clientapp
