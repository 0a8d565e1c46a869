"""Share the band among devices whose costs are tabulated, by putting a price on it.

At a price, each device picks its cheapest entry. The price that fills the band solves the problem
with each device's costs made convex. At most one device is then left between two of its entries,
and if its true cost there is higher, branch and bound splits its table.
"""

import heapq
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import numpy as np

from spfl.channel.vectors import Values

_MAX_BRANCHINGS = 40
_PRICES = (1e-250, 1e280)


@dataclass(frozen=True)
class Shares:
    """A division of the band, and its cost by interpolation in the tables."""

    beta: Values
    cost: float
    price: float


@dataclass(frozen=True)
class _Relaxed:
    shares: Shares
    bound: float
    device: int = 0
    cut: int = 0


def share_grid(devices: int, points: int, tiny_points: int) -> Values:
    """Shares worth tabulating: 0, some tiny ones, and `points` around the even share."""
    tiny = np.geomspace(0.001, 0.1, tiny_points, endpoint=False) / devices
    return np.concatenate([[0], tiny, np.geomspace(0.1 / devices, min(1, 300 / devices), points)])


@lru_cache(maxsize=64)
def band_grid(devices: int) -> Values:
    """Shares above 0 for `least_cost_shares`, with the even share among them."""
    return np.union1d(share_grid(devices, 56, 8)[1:], [1 / devices])


def least_cost_shares(grid: Values, costs: Values) -> Values:
    """Shares that fill the band. `costs` has a row for each share and a column for each device."""
    even = np.full(costs.shape[1], 1 / costs.shape[1])
    costs = np.minimum.accumulate(costs).T
    if not (scale := costs[:, np.searchsorted(grid, even[0])].sum()) > 0:
        return even
    beta = divide_band(np.broadcast_to(grid, costs.shape), costs / scale, 1.0, 0.0, 1e-2).beta
    # Costs fall in steps, so a share between two of the grid's is only worth the lower one.
    columns = np.searchsorted(grid, beta * (1 + 1e-9)) - 1
    if costs[np.arange(len(beta)), columns].sum() > scale:
        return even
    return beta / min(beta.sum(), 1)


def divide_band(grid: Values, costs: Values, price: float, scale: float, gap: float) -> Shares:
    """The cheapest division, to within `gap` × max(|cost|, `scale`).

    `grid` and `costs` have a row for each device, with shares ascending. The costs are finite and
    do not rise. The search for the price starts from `price`.
    """
    root = _relax(grid, costs, costs, price)
    if root is None:
        raise ValueError("the least shares in the grid exceed the band")
    best, order = root.shares, count()
    frontier = [(root.bound, next(order), root, costs)]
    for _ in range(_MAX_BRANCHINGS):
        if not frontier or best.cost - frontier[0][0] <= gap * max(abs(best.cost), scale):
            break
        _, _, node, allowed = heapq.heappop(frontier)
        for barred in (slice(node.cut + 1, None), slice(node.cut)):
            narrowed = allowed.copy()
            narrowed[node.device, barred] = np.inf
            if child := _relax(grid, narrowed, costs, node.shares.price):
                best = min(best, child.shares, key=lambda shares: shares.cost)
                if child.cut:
                    heapq.heappush(frontier, (child.bound, next(order), child, narrowed))
    return best


def _relax(grid: Values, allowed: Values, costs: Values, price: float) -> _Relaxed | None:
    """Solve the convex relaxation over the finite entries of `allowed`; None if none fits."""
    rows = np.arange(len(grid))
    if grid[rows, np.isfinite(allowed).argmax(axis=1)].sum() > 1:
        return None
    free = allowed.argmin(axis=1)
    if grid[rows, free].sum() <= 1:
        total = float(costs[rows, free].sum())
        return _Relaxed(Shares(grid[rows, free], total, 0.0), total)

    price, fits, overfills = _find_price(grid, allowed, price or 1.0, free)
    growth = np.cumsum(grid[rows, overfills] - grid[rows, fits])
    room = 1 - grid[rows, fits].sum()
    device = min(int(np.searchsorted(growth, room, side="right")), len(grid) - 1)
    chosen = np.where(rows < device, overfills, fits)
    beta, spent = grid[rows, chosen], costs[rows, chosen]
    ends = [fits[device], overfills[device]]
    beta[device] += max(1 - beta.sum(), 0)
    spent[device] = np.interp(beta[device], grid[device, ends], costs[device, ends])
    bound = float(spent.sum())
    spent[device] = np.interp(beta[device], grid[device], costs[device])
    cut = 0
    if ends[1] - ends[0] > 1:
        cut = int(min(max(np.searchsorted(grid[device], beta[device]), ends[0] + 1), ends[1] - 1))
    return _Relaxed(Shares(beta, float(spent.sum()), price), bound if cut else np.inf, device, cut)


def _find_price(
    grid: Values, costs: Values, price: float, free: Values
) -> tuple[float, Values, Values]:
    """The price at which demand crosses the band, and the choices just above and below it."""
    rows = np.arange(len(grid))
    low, overfills, high, fits = 0.0, free, np.inf, np.isfinite(costs).argmax(axis=1)
    most, least = grid[rows, overfills].sum(), grid[rows, fits].sum()
    stride = 1.25
    for _ in range(200):
        exact = high < 4 * low
        if exact:  # The dual is piecewise linear: go to where the two known pieces meet.
            price = float((costs[rows, fits] - costs[rows, overfills]).sum() / (most - least))
            price = min(max(price, low), high)
        choice = (costs + price * grid).argmin(axis=1)
        used = grid[rows, choice].sum()
        if exact and not least < used < most:
            break
        if used > 1:
            low, overfills, most = price, choice, used
        else:
            high, fits, least = price, choice, used
        if high <= _PRICES[0] or low >= _PRICES[1]:
            break
        if low and high < np.inf:
            price = float(np.sqrt(low) * np.sqrt(high))
        else:
            price = min(max(price * stride if low else price / stride, _PRICES[0]), _PRICES[1])
            stride = min(stride**2, 1e20)
    return price, fits, overfills
