"""The server of a Flower app, which learns from training which of the model's arrays to code."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from spfl.channel.vectors import Vector
from spfl.codecs import statistics
from spfl.protocol.messages import Model, Report
from spfl.strategy.round.method import Method
from spfl.strategy.round.report import Reported
from spfl.strategy.round.server import Server


class AppServer(Server):
    """It codes only the arrays that training moves, and that are no running statistics."""

    def __init__(
        self, method: Method, model: Model, devices: int, buffers: Collection[str], **given: Any
    ) -> None:
        super().__init__(method, model, devices, buffers=with_evident(model, buffers), **given)
        self._statistics = set(self.layout.uncoded)
        self._last_changed: dict[int, int] = {}

    def refits(self, number: int, model: Model, reports: Mapping[int, Report]) -> bool:
        """Sort the arrays anew. A change costs an exchange, and what the method remembered."""
        seen = [report.changes for report in reports.values() if report.changes]
        for changes in seen:
            self._last_changed |= dict.fromkeys(changes.changed, number)
        # A parameter may happen to have no negative value on one device, but hardly on all.
        variances = {
            place
            for place in set[int]().union(*(changes.statistics for changes in seen))
            if all(
                place in c.statistics or place in c.least or place not in c.changed for c in seen
            )
        }
        known = self._statistics | statistics.with_their_means(model, variances)
        # An array is dropped once it has stood still for half of the run, so this seldom changes.
        still = {p for p in range(len(model)) if 2 * self._last_changed.get(p, 0) < number}
        if not seen or len(uncoded := known | still) >= len(model):
            return False
        self._statistics = known
        if refitted := uncoded != set(self.layout.uncoded):
            self.fit(model, uncoded)
        return refitted

    def step(self, reported: Reported, gradient: Vector | None, uncoded: Model) -> Model:
        """As usual, but noise cannot take below zero what is positive on every device."""
        model = dict(super().step(reported, gradient, uncoded))
        seen = [report.changes for report in reported.reports.values() if report.changes]
        for place in set[int]().union(*(changes.least for changes in seen)) & {*self.layout.coded}:
            if all(place in c.least or place not in c.changed for c in seen):
                name = self.layout.names[place]
                least = min(c.least.get(place, np.inf) for c in seen)
                # Halved, so that momentum may still take a parameter past the devices' values.
                floor = min(least, float(reported.model[name].min())) / 2
                model[name] = np.asarray(np.maximum(model[name], floor))
        return model


def with_evident(model: Model, buffers: Collection[str]) -> set[str]:
    """The arrays that the app has named as uncoded, and those that plainly are."""
    evident = statistics.evident(model)
    return {*buffers, *(name for place, name in enumerate(model) if place in evident)}
