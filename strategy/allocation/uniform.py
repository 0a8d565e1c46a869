"""No optimisation: α = 0.5 and β = 1/K."""

import numpy as np

from spfl.strategy.allocation.problem import Allocation, Problem


def solve(problem: Problem, price: float | None = None) -> Allocation:
    """The even split."""
    return Allocation(np.full(len(problem), 0.5), np.full(len(problem), 1 / len(problem)))
