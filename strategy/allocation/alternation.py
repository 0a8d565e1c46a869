"""The outer loop of the paper's Algorithm 1: the best α for β, then a better β for α."""

from collections.abc import Callable, Iterator

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.allocation import uniform
from spfl.strategy.allocation.power import best_power
from spfl.strategy.allocation.problem import Allocation, Problem

TOLERANCE = 1e-4
_MAX_ALTERNATIONS = 30

BandSteps = Callable[[Problem, Values, Values], Iterator[Values]]
"""Given the problem at unit scale, α and β: yields values of β, each better than the last."""


def settled(before: float, after: float) -> bool:
    """Whether a step on the problem at unit scale gained too little to take another."""
    return not before - after > TOLERANCE * max(abs(after), 1)


def alternate(problem: Problem, band_steps: BandSteps) -> Allocation:
    """Descend from the even split to a stationary point. The objective never rises."""
    unit = problem.weighted(1 / problem.size)
    even = uniform.solve(problem)
    alpha, beta = even.alpha, even.beta
    history = [unit.objective(alpha, beta)]
    for _ in range(_MAX_ALTERNATIONS):
        before = history[-1]
        proposed = best_power(unit, beta)
        alpha = np.where(unit.costs(proposed, beta) <= unit.costs(alpha, beta), proposed, alpha)
        history.append(unit.objective(alpha, beta))
        if not np.isfinite(history[-1]):  # No slope to follow: 1/q overflows.
            break
        for better in band_steps(unit, alpha, beta):
            beta = better
            history.append(unit.objective(alpha, beta))
        if settled(before, history[-1]):
            break
    return Allocation(alpha, beta, history=[value * problem.size for value in history])
