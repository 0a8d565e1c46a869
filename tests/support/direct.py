"""Rounds straight through a method's codec, allocator and estimator, with no messages."""

from types import SimpleNamespace

import numpy as np

from spfl import Arrival, Round
from spfl.channel.streams import Key
from spfl.channel.transmission import draw_fade, transmit
from spfl.strategy.round.server import Server


class Bench:
    """One method on fixed gradients. Every round starts from the same `state`."""

    def __init__(self, kind, gradients, examples=None, state=None, buffers=0, **settings):
        self.gradients, self._state = np.asarray(gradients, np.float32), state or {}
        devices, length = self.gradients.shape
        self.weights = np.divide(examples or [1] * devices, sum(examples or [1] * devices))
        self.method = kind(workers=1, **settings)
        sizes = {"w": length, "running_mean": buffers}
        model = {name: np.zeros(size, np.float32) for name, size in sizes.items()}
        Server(self.method, model, devices, buffers=["running_mean"]).survey(1, 32 * buffers)
        self._report(1)
        self._allocate()

    def estimate(self, bases, refinements):
        """ĝ in the latest round if these packets get through."""
        arrivals, plan = [], self.plan
        columns = {"alpha": plan.alpha, "beta": plan.beta, **plan.orders}
        for k in np.flatnonzero(bases).tolist():
            key, order = self._keys[k], {name: float(c[k]) for name, c in columns.items()}
            base, refinement = self.method.codec.encode(self._kept[k], order, key)
            assert 8 * len(base) + self.method.extra_bits == plan.base_bits[k]
            assert 8 * len(refinement) == plan.refinement_bits[k]
            packets = base, refinement if refinements[k] else None
            arrivals.append(Arrival(k, key, order, *packets, self.weights[k], float(self.q[k])))
        self.method.state = dict(self._state)
        return self.method.estimate(self.round, plan, arrivals)

    def sample(self, count):
        """Many rounds. A method that is not told the fade keeps its first plan."""
        rounds = []
        for number in range(1, count + 1):
            self._report(number)
            if self.method.assumes:
                self._allocate()
            sent = transmit(self.method.link, self.plan, self._fade)
            bases, refinements = sent.base_received, sent.refinement_received
            rounds.append((self.estimate(bases, refinements), bases, refinements))
        estimates, bases, refinements = map(np.array, zip(*rounds, strict=True))
        return SimpleNamespace(
            estimates=estimates.astype(float), bases=bases, refinements=refinements
        )

    def expectation(self):
        self.method.state = dict(self._state)
        return self.method.expectation(self.round, self.plan, list(self.gradients))

    def _report(self, number):
        method, link, seed = self.method, self.method.link, self.method.setup.seed
        method.state = dict(self._state)
        self._keys = [Key(seed, number, k) for k in range(len(link))]
        answers = [
            method.codec.report(gradient, method.reference(key.device), key)
            for gradient, key in zip(self.gradients, self._keys, strict=True)
        ]
        self._kept, self._fade = [kept for kept, _ in answers], draw_fade(link, seed, number)
        reports = {name: np.array([n[name] for _, n in answers]) for name in method.codec.reports}
        known = self._fade.base if method.assumes else None
        self.round = Round(number, link.devices, self.weights, reports, link, known)

    def _allocate(self):
        self.plan = self.method.allocate(self.round)
        self.q, self.p = self.method.link.success(self.plan)
