"""How good was ĝ? These use the raw gradients, which no method ever sees."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from flwr.app import ArrayRecord

from spfl.channel import protocol
from spfl.channel.vectors import inner, squared_norm
from spfl.codecs.layout import view
from spfl.strategy.allocation.bound import one_step_bound
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.spfl import SPFLStrategy


class Diagnosis:
    """Begun between the two exchanges of a round, and finished after its step."""

    def __init__(self, strategy: UplinkStrategy, theorem: bool) -> None:
        """`theorem` asks for both sides of Theorem 1, which need all of the training data."""
        self._strategy, self._theorem, self._row = strategy, theorem, dict[str, float]()
        this_round, plan = strategy.exchange.round, strategy.exchange.plan
        if this_round is None or plan is None:
            return
        with suppress(KeyError, ValueError, TypeError):  # A bad reply leaves the columns blank.
            replies: Any = [report.reply.content for report in strategy.exchange.reports.values()]
            vectors = [reply[protocol.VECTORS] for reply in replies]
            gradients, weights = [view(sent["gradient"]) for sent in vectors], this_round.weights
            self._losses = np.array([reply[protocol.REPORT]["full-loss"] for reply in replies])
            self._mean = mean = np.average(gradients, axis=0, weights=weights)
            self._row["gradient_energy"] = squared_norm(mean)
            if (expected := strategy.expectation(this_round, plan, gradients)) is not None:
                self._row["estimate_bias"] = squared_norm(expected - mean)
            if theorem and isinstance(strategy, SPFLStrategy) and expected is not None:
                # g is the gradient of the whole training loss, so a batch's noise is part of ε.
                whole = [view(sent.get("full-gradient") or sent["gradient"]) for sent in vectors]
                true = np.average(whole, axis=0, weights=weights)
                spread = inner(weights, np.array([squared_norm(g - true) for g in gradients]))
                problem, step = strategy.problem(this_round), strategy.step_at(this_round.number)
                self._row["bound"] = one_step_bound(problem, plan, step, squared_norm(true), spread)

    def finish(self, arrays: ArrayRecord) -> dict[str, float]:
        """The round's columns. The devices measure the left side of Theorem 1."""
        strategy, row = self._strategy, self._row
        this_round, outcome = strategy.exchange.round, strategy.outcome
        if not row or this_round is None or outcome is None or outcome.estimate is None:
            return row
        row["estimate_error"] = squared_norm(outcome.estimate - self._mean)
        if norms := math.sqrt(squared_norm(outcome.estimate) * row["gradient_energy"]):
            row["estimate_cosine"] = inner(outcome.estimate, self._mean) / norms
        if self._theorem and outcome.faults.keys().isdisjoint(strategy.exchange.reports):
            after = strategy.measure_losses(this_round.devices.tolist(), arrays)
            if len(after) == len(self._losses):
                change = np.array(list(after.values())) - self._losses
                row["loss_change"] = inner(this_round.weights, change)
        return row
