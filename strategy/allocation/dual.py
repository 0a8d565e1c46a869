"""The default allocator: a global search on the price of bandwidth.

G is not convex, but it separates by device. So tabulate each device's best cost against β, divide
the band on those tables, and repeat on ever finer tables around the answer.
"""

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.allocation import uniform
from spfl.strategy.allocation.power import best_power
from spfl.strategy.allocation.problem import Allocation, Problem
from spfl.strategy.allocation.search import divide_band, share_grid

_GAP = 2e-4
_WINDOW = np.linspace(-1.25, 1.25, 9)
_MAX_ZOOMS = 8
# Tables are built this many entries at a time, which keeps them in the processor's cache.
_BLOCK = 1024


def solve(problem: Problem, price: float | None = None) -> Allocation:
    """The best allocation found, and a lower bound that holds on the tabulated points."""
    devices, size = len(problem), problem.size
    unit = problem.weighted(1 / size)
    # With few devices each one's table matters more, and there is time for a finer one.
    shares = share_grid(devices, int(np.clip(640 // devices, 32, 160)))
    grid = np.broadcast_to(shares, (devices, len(shares)))
    tables = [(grid, _tabulate(unit, grid))]
    found = divide_band(*tables[0], price / size if price else 1.0, 1.0, _GAP)

    above = np.clip(np.searchsorted(shares, found.beta), 2, len(shares) - 1)
    step = np.log(shares[above] / shares[above - 1])
    for _ in range(_MAX_ZOOMS):
        grid = np.minimum(found.beta[:, None] * np.exp(step[:, None] * _WINDOW), 1)
        tables.append((grid, _tabulate(unit, grid)))
        before, found = found, divide_band(*tables[-1], found.price, 1.0, _GAP)
        if abs(before.cost - found.cost) <= 5 * _GAP * max(abs(found.cost), 1):
            break
        # A device that ran to the edge of its window has further to go.
        inside = (found.beta > grid[:, 0]) & ((found.beta < grid[:, -1]) | (found.beta == 1))
        step = np.where(inside, step * (_WINDOW[1] - _WINDOW[0]), step)

    even = uniform.solve(problem)
    beta = found.beta / found.beta.sum() if found.beta.any() else even.beta
    alpha, costs = best_power(unit, beta, zooms=2)
    tables.append((beta[:, None], costs[:, None]))
    cheapest = np.min([(cost + found.price * at).min(axis=1) for at, cost in tables], axis=0)
    objective, fallback = problem.objective(alpha, beta), problem.objective(even.alpha, even.beta)
    if fallback < objective:
        alpha, beta, objective = even.alpha, even.beta, fallback
    bound = min((float(cheapest.sum()) - found.price) * size, objective)
    return Allocation(alpha, beta, lower_bound=bound, price=min(found.price * size, 1e300))


def _tabulate(problem: Problem, grid: Values) -> Values:
    rows = max(_BLOCK // grid.shape[1], 1)
    if len(grid) <= rows:
        costs = best_power(problem, grid, zooms=1)[1]
    else:
        blocks = [slice(start, start + rows) for start in range(0, len(grid), rows)]
        costs = np.concatenate(
            [best_power(problem.weighted(1, block), grid[block], zooms=1)[1] for block in blocks]
        )
    # More band never hurts, since α can always give the moduli the same chance as before.
    return np.minimum.accumulate(costs, axis=1)
