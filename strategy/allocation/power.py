"""Each device's best split of its power, given its bandwidth: the paper's Lemma 3.

G can have several stationary points in α. A scan of the log-odds ln(α / (1 − α)) finds the
deepest, a window and a parabola close in on it, and it is then compared with α = 1.
"""

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.allocation.problem import Problem

_SCAN = np.linspace(0, 1, 12)
_WINDOW = np.linspace(-1, 1, 7)
# Beyond these odds, 1 − α has too few digits.
_LOG_ODDS_LIMIT = 30.0


class PowerSearch:
    """The search at each entry of a table of β, with the devices on its last axis."""

    def __init__(self, problem: Problem, beta: Values) -> None:
        self._problem = problem
        self._sign, self._modulus = np.minimum(np.maximum(problem.needs(beta), 1e-200), 1e200)
        self.signs_only = problem.search_costs(self._sign, None)

    def costs(self, log_odds: Values) -> Values:
        """G for log-odds of the table's shape, or for a stack of them."""
        odds = np.exp(np.minimum(log_odds, _LOG_ODDS_LIMIT))
        sign, modulus = self._sign / odds, self._modulus * odds
        return self._problem.search_costs(sign + self._sign, modulus + self._modulus)

    def scan(self) -> tuple[Values, Values]:
        """The best log-odds of a coarse scan, and its spacing."""
        # It runs from well below an even split of outage to where the moduli never arrive.
        log_modulus, tail = np.log(self._modulus), self._problem.link.fading.log_reach
        low = np.minimum(np.maximum((np.log(self._sign) - log_modulus) / 2 - 2.5, -12), -2)
        span = np.minimum(np.maximum(tail - log_modulus, 1), _LOG_ODDS_LIMIT) - low
        best = self.costs(low + np.multiply.outer(_SCAN, span)).argmin(axis=0)
        step = span * _SCAN[1]
        return low + best * step, step

    def refine(self, centre: Values, reach: Values | float) -> tuple[Values, Values]:
        """The best log-odds within `reach` of `centre`, and G there by interpolation."""
        reach = reach + np.zeros_like(centre)
        table = self.costs(centre + np.multiply.outer(_WINDOW, reach))
        middle = np.minimum(np.maximum(table.argmin(axis=0), 1), len(_WINDOW) - 2)
        at = middle * centre.size + np.arange(centre.size).reshape(centre.shape)
        left, mid, right = (table.take(at + step) for step in (-centre.size, 0, centre.size))
        slope, bend = (right - left) / 2, np.maximum(left + right - 2 * mid, 1e-300)
        shift = np.minimum(np.maximum(-slope, -bend), bend) / bend
        found = centre + reach * (_WINDOW[middle] + shift * (_WINDOW[1] - _WINDOW[0]))
        cost = mid + shift * (slope + bend * shift / 2)
        # Where G is too steep for a parabola, only a true value will do.
        if (steep := bend > np.abs(mid) + 1).any():
            found = np.where(steep, centre + reach * _WINDOW[table.argmin(axis=0)], found)
            cost = np.where(steep, table.min(axis=0), cost)
        if self._problem.link.fading.shared:  # G has a corner where both packets need one gain.
            tried = np.array([found, np.log(self._sign) - np.log(self._modulus)])
            costs = self.costs(tried)
            found, cost = np.where(costs[0] < costs[1], *tried), costs.min(axis=0)
        return found, cost

    def settle(self, centre: Values, reach: Values | float, zooms: int) -> tuple[Values, Values]:
        """α after so many refinements, and its true cost."""
        for _ in range(zooms):
            centre, reach = self.refine(centre, reach)[0], reach / 4
        split = self.costs(centre)
        alpha = 1 / (1 + np.exp(-np.minimum(centre, _LOG_ODDS_LIMIT)))
        return np.where(split < self.signs_only, alpha, 1.0), np.minimum(split, self.signs_only)


def best_power(problem: Problem, beta: Values) -> Values:
    """The best α for each device of a problem at unit scale."""
    search = PowerSearch(problem, beta)
    return search.settle(*search.scan(), zooms=3)[0]
