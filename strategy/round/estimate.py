"""Estimate: the method makes ĝ of what arrived."""

import numpy as np

from spfl.channel.plan import Plan
from spfl.channel.vectors import Vector
from spfl.strategy.flower.devices import Answers
from spfl.strategy.flower.replies import Report
from spfl.strategy.round.fade import Delivery
from spfl.strategy.round.method import Method


def estimate(
    method: Method, plan: Plan, reports: Answers[Report], delivery: Delivery
) -> Vector | None:
    """ĝ, or None if no device uploaded. An overflow shows as a model that has diverged."""
    if delivery.arrivals is None:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        gradient = method.estimate(delivery.round, plan, delivery.arrivals)
    # Compensation and rotation would otherwise move tensors that no device uses.
    idle = frozenset.intersection(*(report.idle for report in reports.answers.values()))
    slices = method.layout.parameters.slices
    for index in idle.intersection(range(len(slices))):
        gradient[slices[index]] = 0
    return gradient
