"""The default allocator: a global search on the price of bandwidth.

G is not convex, but it separates by device. So tabulate each device's best cost against β, divide
the band on those tables, and repeat on a finer table around the answer.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.allocation import uniform
from spfl.strategy.allocation.power import PowerSearch
from spfl.strategy.allocation.problem import Allocation, Problem
from spfl.strategy.allocation.search import Shares, divide_band, share_grid

_GAP = 2e-4
_WINDOW = np.linspace(-1.5, 1.5, 11)
_MAX_ZOOMS = 8
# Tables are built for this many devices at a time, which keeps them in the processor's cache.
_BLOCK = 32
# Between neighbouring shares, the best log-odds of α moves by less than this.
_DRIFT = 0.6
_FILL = 3
"""The first table is interpolated to this many times as many shares as are computed."""


class _Table(NamedTuple):
    """A row for each device: shares, their least costs, and the log-odds of α that give them."""

    beta: Values
    costs: Values
    log_odds: Values

    def nearest(self, beta: Values) -> tuple[Values, Values]:
        """The index of the entry closest to each device's share."""
        return np.arange(len(beta)), np.abs(self.beta - beta[:, None]).argmin(axis=1)


def solve(problem: Problem, price: float | None = None) -> Allocation:
    """The best allocation found, and a lower bound that holds on the tabulated points."""
    size = problem.size
    unit = problem.weighted(1 / size)
    # With few devices each one's table matters more, and there is time for a finer one.
    points = min(max(400 // len(problem), 20), 80)
    found, coarse, fine, surprise = _search(unit, points, price / size if price else 1.0)
    if surprise > 3 * _GAP:  # The first table misled, so its choice among rivals may be wrong too.
        again = _search(unit, 4 * points, found.price)
        if again[0].cost < found.cost:
            found, coarse, fine, _ = again

    even = uniform.solve(problem)
    beta = found.beta / found.beta.sum() if found.beta.any() else even.beta
    alpha, costs = PowerSearch(unit, beta).settle(fine.log_odds[fine.nearest(beta)], 0.3, zooms=1)
    objective = float(costs.sum())
    if (fallback := float(unit.search_costs(*(2 * unit.needs(even.beta))).sum())) < objective:
        alpha, beta, objective = even.alpha, even.beta, fallback
    bound = min(_dual_value(coarse, fine, found), objective) * size
    return Allocation(alpha, beta, lower_bound=bound, price=min(found.price * size, 1e300))


def _search(unit: Problem, points: int, price: float) -> tuple[Shares, _Table, _Table, float]:
    """The shares, the first and last table, and how far the first one's cost was out."""
    shares = _shares(len(unit), points)
    coarse = fine = _in_blocks(partial(_survey, shares), unit)
    first = found = divide_band(coarse.beta, coarse.costs, price, 1.0, _GAP)
    step = shares.spacing[coarse.nearest(found.beta)[1]]
    for _ in range(_MAX_ZOOMS):
        grid = np.minimum(found.beta[:, None] * np.exp(step[:, None] * _WINDOW), 1)
        start = fine.log_odds[fine.nearest(found.beta)]
        fine = _in_blocks(_tabulate, unit, grid, start, step)
        before, found = found, divide_band(grid, fine.costs, found.price, 1.0, _GAP)
        # A device that ran to the edge of its window has further to go.
        inside = (found.beta > grid[:, 0]) & (found.beta < grid[:, -1]) | (found.beta % 1 == 0)
        # Otherwise, what is left to gain shrinks with the square of the spacing.
        left = abs(before.cost - found.cost) * (0.1 if inside.all() else 1)
        if left <= _GAP * max(abs(found.cost), 1) and (inside.all() or before is not first):
            break
        step = np.where(inside, step * (_WINDOW[1] - _WINDOW[0]), step)
    return found, coarse, fine, abs(first.cost - found.cost) / max(abs(found.cost), 1)


class _Shares(NamedTuple):
    computed: Values
    filled: Values
    spacing: Values
    """The logarithm of the step up to each filled share."""
    below: Values
    """The computed share at or below each filled one."""
    weights: Values
    """Cubic interpolation from the computed shares to the filled ones, in ln β."""


@lru_cache(maxsize=8)
def _shares(devices: int, points: int) -> _Shares:
    computed = share_grid(devices, points, points // 2 + 2)
    logs = np.log(computed[1:])
    places = np.arange(_FILL * (len(logs) - 1) + 1) / _FILL
    filled = np.interp(places, np.arange(len(logs)), logs)
    weights = np.zeros((1 + len(filled), len(computed)))
    weights[0, 0] = 1
    near = np.clip(places.astype(int) - 1, 0, len(logs) - 4)[:, None] + np.arange(4)
    powers = np.vander((logs[near] - filled[:, None]).ravel(), 4).reshape(-1, 4, 4)
    np.put_along_axis(weights[1:, 1:], near, np.linalg.inv(powers)[:, -1], axis=1)
    spacing = np.concatenate([[0, filled[1] - filled[0]], np.diff(filled)])
    below = np.append(0, 1 + places.astype(int))
    return _Shares(computed, np.append(0, np.minimum(np.exp(filled), 1)), spacing, below, weights)


def _in_blocks(tabulate: Callable[..., _Table], problem: Problem, *arrays: Values) -> _Table:
    if len(problem) <= _BLOCK:
        return tabulate(problem, *arrays)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(problem), _BLOCK)]
    parts = [tabulate(problem.weighted(1, b), *(array[b] for array in arrays)) for b in blocks]
    return _Table(*map(np.concatenate, zip(*parts, strict=True)))


def _survey(shares: _Shares, problem: Problem) -> _Table:
    """The first, coarse table of costs. It is filled by cubics, as lines would misjudge it."""
    search = PowerSearch(problem, shares.computed[:, None].repeat(len(problem), axis=1))
    log_odds, split = search.refine(*search.scan())
    # Each branch is smooth by itself. It is flat and then explodes as β shrinks, so what is
    # interpolated is the logarithm of its height above a level just below the flat part.
    branches = np.array([split, search.signs_only])
    least = branches.min(axis=1, keepdims=True)
    level = least - (branches[:, -4:-3] - least) - 1e-9 * np.abs(least) - 1e-30
    known = np.log(branches - level)
    ends = known[:, shares.below], known[:, np.minimum(shares.below + 1, len(split) - 1)]
    filled = np.minimum(np.maximum(shares.weights @ known, np.minimum(*ends)), np.maximum(*ends))
    grid = np.tile(shares.filled, (len(problem), 1))
    return _table(grid, (np.exp(filled) + level).min(axis=0), log_odds[shares.below])


def _tabulate(problem: Problem, grid: Values, log_odds: Values, step: Values) -> _Table:
    search = PowerSearch(problem, np.ascontiguousarray(grid.T))
    log_odds, split = search.refine(log_odds + np.zeros(grid.T.shape), _DRIFT + 3 * step)
    return _table(grid, np.minimum(split, search.signs_only), log_odds)


def _table(grid: Values, costs: Values, log_odds: Values) -> _Table:
    # More band never hurts, since α can always give the moduli the same chance as before.
    return _Table(grid, np.ascontiguousarray(np.minimum.accumulate(costs).T), log_odds.T)


def _dual_value(coarse: _Table, fine: _Table, found: Shares) -> float:
    """Σ min (cost + price·β) − price, less what a convex cost could dip between fine entries."""
    priced = fine.costs + found.price * fine.beta
    rows, best = np.arange(len(priced)), priced.argmin(axis=1)
    middle = np.minimum(np.maximum(best, 1), len(_WINDOW) - 2)
    bend = priced[rows, middle - 1] + priced[rows, middle + 1] - 2 * priced[rows, middle]
    tilt = priced[rows, middle + 1] - priced[rows, middle - 1]
    dip = tilt / np.maximum(bend, np.abs(tilt) + 1e-300) * tilt / 8
    near = priced[rows, best] - np.where(
        bend > np.abs(tilt), dip + bend / 50, np.maximum(bend, 0) / 6
    )
    far = (coarse.costs + found.price * coarse.beta).min(axis=1)
    return float(np.minimum(near, far).sum()) - found.price
