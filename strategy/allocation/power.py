"""Each device's best split of its power, given its bandwidth: the paper's Lemma 3."""

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.allocation.problem import Problem

_SCAN = np.linspace(0, 1, 14)
_WINDOW = np.linspace(-1, 1, 7)
# Beyond these odds, 1 − α has too few digits.
_LOG_ODDS_LIMIT = 30.0


def best_power(problem: Problem, beta: Values, zooms: int = 3) -> tuple[Values, Values]:
    """α and its cost, for any table of β with the devices on its first axis.

    G can have several stationary points in α. A scan of the log-odds finds the deepest, zooms
    and a parabola close in on it, and it is then compared with α = 1.
    """
    sign, modulus = (np.clip(need, 1e-200, 1e200).ravel() for need in problem.needs(beta))
    rows = np.arange(beta.size)

    def costs(log_odds: Values) -> Values:
        odds = np.exp(np.minimum(log_odds, _LOG_ODDS_LIMIT))
        thresholds = sign[:, None] * (1 + 1 / odds), modulus[:, None] * (1 + odds)
        flat = (threshold.reshape(len(beta), -1) for threshold in thresholds)
        return problem.search_costs(*flat).reshape(log_odds.shape)

    # The scan runs from well below an even split of outage to where the moduli never arrive.
    log_modulus = np.log(modulus)
    low = np.clip((np.log(sign) - log_modulus) / 2 - 2.5, -12, -2)
    high = np.clip(1.8 + problem.link.fading.shadowing_db / 2 - log_modulus, 1, _LOG_ODDS_LIMIT)
    tried = low[:, None] + (high - low)[:, None] * _SCAN
    step = (high - low) * _SCAN[1]
    table = costs(tried)
    for _ in range(zooms):
        tried = tried[rows, table.argmin(axis=1)][:, None] + step[:, None] * _WINDOW
        step = step * (_WINDOW[1] - _WINDOW[0])
        table = costs(tried)

    best = table.argmin(axis=1)
    middle = np.clip(best, 1, table.shape[1] - 2)
    left, centre, right = table[rows, middle - 1], table[rows, middle], table[rows, middle + 1]
    bend = left - 2 * centre + right
    shift = np.divide(left - right, 2 * bend, out=np.zeros_like(bend), where=bend > 0)
    vertex = tried[rows, middle] + step * np.clip(shift, -2, 2)
    at_vertex, at_best = costs(vertex[:, None])[:, 0], table[rows, best]
    log_odds = np.minimum(np.where(at_vertex < at_best, vertex, tried[rows, best]), _LOG_ODDS_LIMIT)
    split = np.minimum(at_vertex, at_best).reshape(beta.shape)

    signs_only = problem.search_costs(sign.reshape(beta.shape), np.full(beta.shape, np.inf))
    alpha = np.where(split < signs_only, 1 / (1 + np.exp(-log_odds.reshape(beta.shape))), 1.0)
    return alpha, np.minimum(split, signs_only)
