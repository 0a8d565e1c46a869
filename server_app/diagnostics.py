"""How good was ĝ? These use the raw gradients, which no method ever sees."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from spfl.channel import protocol
from spfl.channel.layout import view
from spfl.channel.vectors import energy, inner
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.bound import one_step_bound
from spfl.strategy.spfl import SPFLStrategy


class Diagnosis:
    """Begun between the two exchanges of a round, and finished after its step."""

    def __init__(self, strategy: UplinkStrategy) -> None:
        self._strategy, self._row = strategy, dict[str, float]()
        now, plan = strategy.exchange.round, strategy.exchange.plan
        if now is None or plan is None:
            return
        with suppress(KeyError, ValueError, TypeError):  # A bad reply leaves the columns blank.
            replies: Any = strategy.exchange.replies
            gradients = [
                view(replies[k].content[protocol.VECTORS]["gradient"]) for k in now.devices
            ]
            self._mean = mean = np.average(gradients, axis=0, weights=now.weights)
            self._row["gradient_energy"] = energy(mean)
            if (expected := strategy.expectation(now, plan, gradients)) is not None:
                self._row["estimate_bias"] = energy(expected - mean)
            if isinstance(strategy, SPFLStrategy):
                spread = inner(now.weights, np.array([energy(g - mean) for g in gradients]))
                step = strategy.step_at(now.number)
                bound = one_step_bound(strategy.problem(now), plan, step, energy(mean), spread)
                self._row["bound"] = bound

    def finish(self, arrays: ArrayRecord, config: ConfigRecord, grid: Grid) -> dict[str, float]:
        """The round's columns. The devices measure the left side of Theorem 1."""
        strategy, row = self._strategy, self._row
        now, outcome = strategy.exchange.round, strategy.outcome
        if not row or now is None or outcome is None or outcome.estimate is None:
            return row
        row["estimate_error"] = energy(outcome.estimate - self._mean)
        if norms := math.sqrt(energy(outcome.estimate) * row["gradient_energy"]):
            row["estimate_cosine"] = inner(outcome.estimate, self._mean) / norms

        weights = {int(k): w for k, w in zip(now.devices, now.weights, strict=True) if w}
        records = {protocol.ARRAYS: arrays, protocol.CONFIG: config}
        asks = [strategy.message(protocol.LOSS, device, records) for device in weights]
        answers = grid.send_and_receive(asks, timeout=strategy.setup.server.timeout_s)
        after: Any = {a.metadata.src_node_id: a.content for a in answers if a.has_content()}
        with suppress(KeyError, TypeError):
            before: Any = strategy.exchange.reports
            row["loss_change"] = sum(
                w * (after[strategy.roster.nodes[k]][protocol.REPORT]["loss"] - before[k].loss)
                for k, w in weights.items()
            )
        return row
