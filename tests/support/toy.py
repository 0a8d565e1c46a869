"""Real strategies, messages and packets around gradients that a test chooses."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord

from spfl.channel import protocol
from spfl.client_app import uplink
from spfl.engines.local import LocalGrid


class InlineGrid(LocalGrid):
    """Handing each message to a thread would take most of a toy round."""

    def send_and_receive(self, messages, *, timeout=None):
        return [self._app(m, self.contexts[m.metadata.dst_node_id]) for m in messages]


def device_app(gradients, examples):
    def app(message, context):
        asked = uplink.envelope(message)
        if asked["step"] in uplink.STEPS:
            return uplink.STEPS[asked["step"]](message, context)
        k = asked["device"]
        return uplink.report(message, context, gradients[k], np.empty(0), {"examples": examples[k]})

    return app


def replays(kind, gradients, count, examples=None, state=None, **settings):
    """The strategy, and its estimates in `count` rounds that each start from the same state."""
    gradients = np.asarray(gradients, np.float32)
    strategy = kind(workers=1, **settings)
    arrays = ArrayRecord({"w": Array(np.zeros(gradients.shape[1], np.float32))})
    app = device_app(gradients, examples or [1] * len(gradients))
    estimates, strategy.rows = [], []
    with closing(InlineGrid(app, len(gradients), workers=1)) as grid:
        for number in range(1, count + 1):
            strategy.state = dict(state or {})
            requests = strategy.configure_train(number, arrays, ConfigRecord(), grid)
            strategy.aggregate_train(number, grid.send_and_receive(requests))
            estimates.append(strategy.outcome.estimate)
            strategy.rows += strategy.outcome.devices
    strategy.state = dict(state or {})
    return strategy, np.array(estimates, float)


def column(strategy, name):
    """The last round's value for each device."""
    return np.array([row[name] for row in strategy.outcome.devices])


def distance(samples, expected):
    """How far the sample mean is from `expected`, in squared standard errors: about 1 if right."""
    noise = samples.var(axis=0, ddof=1).sum() / len(samples)
    return ((samples.mean(axis=0) - expected) ** 2).sum() / noise


def trained(kind, gradients, length, examples, rounds, **settings):
    """Rounds that follow from one another, on `gradients(model)`. A record of each."""

    def app(message, context):
        arrays = message.content.get(protocol.ARRAYS)
        vectors = arrays and gradients(arrays["w"].numpy()).astype(np.float32)
        return device_app(vectors, examples)(message, context)

    strategy, steps = kind(workers=1, **settings), []
    arrays = ArrayRecord({"w": Array(np.zeros(length, np.float32))})
    with closing(LocalGrid(app, len(examples), workers=1)) as grid:
        for number in range(1, rounds + 1):
            requests = strategy.configure_train(number, arrays, ConfigRecord(), grid)
            arrays = strategy.aggregate_train(number, grid.send_and_receive(requests))[0]
            step = SimpleNamespace(strategy=strategy, outcome=strategy.outcome)
            step.model, step.plan = arrays["w"].numpy(), strategy.exchange.plan
            if hasattr(strategy, "problem"):
                step.problem = strategy.problem(strategy.exchange.round)
            steps.append(step)
    return steps
