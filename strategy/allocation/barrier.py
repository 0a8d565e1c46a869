"""The paper's low-complexity allocator, `b_simple`: descent on Σ G with logarithmic barriers."""

from collections.abc import Iterator

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.allocation.alternation import TOLERANCE, alternate
from spfl.strategy.allocation.problem import Allocation, Problem

_PROBES = np.array([1 - 1e-4, 1, 1 + 1e-4])
_LENGTHS = 0.5 ** np.arange(-2, 12)
_MAX_STEPS = 40
_MAX_STAGES = 120


def solve(problem: Problem, price: float | None = None) -> Allocation:
    """An allocation that is a stationary point. Each step costs O(K)."""
    return alternate(problem, _follow_path)


def _follow_path(problem: Problem, alpha: Values, start: Values) -> Iterator[Values]:
    """Lower the barrier's weight 1/μ tenfold at a time, until the barrier no longer matters."""
    before = problem.objective(alpha, start)
    beta, barriers = start * 0.999, 2 * len(start) + 1
    weight = 0.01 * max(abs(before), 1) / barriers
    for _ in range(_MAX_STAGES):
        beta = _descend(problem, alpha, beta, weight)
        allowed = TOLERANCE * max(abs(problem.objective(alpha, beta)), 1) / barriers
        if weight <= 1.5 * allowed:
            break
        weight = min(weight / 10, 100 * allowed)
    candidates = [beta, beta / beta.sum()]
    values = [problem.objective(alpha, candidate) for candidate in candidates]
    if min(values) < before:
        yield candidates[int(np.argmin(values))]


def _descend(problem: Problem, alpha: Values, beta: Values, weight: float) -> Values:
    """Gradient descent, scaled by the curvature: plain steps crawl along the wall Σβ = 1."""

    def costs(table: Values) -> Values:
        sign, modulus = problem.needs(table)
        with np.errstate(divide="ignore", over="ignore"):
            modulus = np.maximum(modulus, 1e-200) / (1 - alpha)
            return problem.search_costs(sign / alpha, modulus) / weight

    for _ in range(_MAX_STEPS):
        below, here, above = costs(_PROBES[:, None] * beta)
        nudge, slack = beta * (_PROBES[2] - 1), 1 - beta.sum()
        slope = (above - below) / (2 * nudge) - 1 / beta + 1 / (1 - beta) + 1 / slack
        ease = 1 / (np.abs(above - 2 * here + below) / nudge**2 + beta**-2 + (1 - beta) ** -2)
        # The wall's curvature has rank one, so Sherman and Morrison's formula inverts the sum.
        direction = -ease * (slope - (ease * slope).sum() / (slack**2 + ease.sum()))
        if -(slope * direction).sum() < 0.01:
            break
        trials = beta + np.append(0, _LENGTHS)[:, None] * direction
        trials = trials[(trials > 0).all(axis=1) & (trials.sum(axis=1) < 1)]
        walls = np.log(trials * (1 - trials)).sum(axis=1) + np.log(1 - trials.sum(axis=1))
        best = (costs(trials).sum(axis=1) - walls).argmin()
        if best == 0:
            break
        beta = trials[best]
    return beta
