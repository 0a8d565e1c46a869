"""Student's intervals over seeds, the paired test, and Holm's correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

LEVEL = 0.05
POWER = 0.8
MOST_SEEDS = 1000
# Differences with no spread, or an infinite one, leave only their signs to go by. Equal methods
# agree in sign on this many seeds at most once in 16 times.
_UNANIMOUS = 5
# Scores are stored to eight digits, so a spread below this share of the difference is rounding.
_ROUNDING = 1e-5


def interval(values: Any) -> tuple[Any, Any]:
    """The mean over the first axis, and half the width of its 95% interval (NaN for one value)."""
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore", over="ignore"):  # A diverged run's loss may be infinite.
        mean = values.mean(axis=0)
        error = stats.sem(values) if len(values) > 1 else mean * np.nan
    return mean, stats.t.isf(LEVEL / 2, len(values) - 1) * error


def mean_with_interval(values: Sequence[float], name: str, prefix: str = "") -> dict[str, float]:
    """The mean and the two ends of its 95% interval, as columns. Without values they are NaN."""
    mean, half = map(float, interval(values or [math.nan]))
    return {name: mean, f"{prefix}low": mean - half, f"{prefix}high": mean + half}


@dataclass(frozen=True)
class Paired:
    """The mean of some differences, with Student's 95% interval. What is unknown is NaN."""

    difference: float
    low: float
    high: float
    seeds: int
    p_value: float
    sign: int
    """+1 or −1 if the difference is shown to have that sign, or else 0."""
    seeds_needed: float = math.nan


def paired(ours: Sequence[float], theirs: Sequence[float]) -> Paired:
    """The paired t-test of two lists of scores, seed by seed."""
    gaps = np.array([0.0 if a == b else a - b for a, b in zip(ours, theirs, strict=True)])
    count = len(gaps)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = float(gaps.mean()) if count else math.nan
        spread = float(gaps.std(ddof=1)) if count > 1 else math.nan
    if count < 2:
        return Paired(mean, math.nan, math.nan, count, math.nan, 0)
    if not gaps.any():
        return Paired(0.0, 0.0, 0.0, count, 1.0, 0)
    if not _ROUNDING * abs(mean) < spread < math.inf:
        agree = len(set(np.sign(gaps))) == 1
        sign = int(np.sign(mean)) if agree and count >= _UNANIMOUS else 0
        end = mean if sign and math.isfinite(spread) else math.nan
        needed = _UNANIMOUS if agree and not sign else math.nan
        return Paired(mean, end, end, count, 0.0 if sign else math.nan, sign, needed)
    test = stats.ttest_1samp(gaps, 0)
    low, high = map(float, test.confidence_interval(1 - LEVEL))
    sign = int(np.sign(mean)) if test.pvalue < LEVEL else 0
    needed = math.nan if sign else seeds_needed(abs(mean) / spread, count)
    return Paired(mean, low, high, count, float(test.pvalue), sign, needed)


def seeds_needed(effect: float, have: int) -> float:
    """The fewest seeds that find a true mean of `effect` standard deviations four times in five."""
    counts = np.arange(have + 1, MOST_SEEDS + 1)
    critical = stats.t.ppf(1 - LEVEL / 2, counts - 1)
    enough = counts[stats.nct.sf(critical, counts - 1, effect * np.sqrt(counts)) >= POWER]
    return float(enough[0]) if len(enough) else math.nan


def holm(p_values: Sequence[float]) -> list[bool]:
    """Holm's correction: which p-values stay significant at 5% for the whole family."""
    order = np.argsort(p_values)
    passes = np.take(p_values, order) < LEVEL / np.arange(len(order), 0, -1)
    return np.logical_and.accumulate(passes)[np.argsort(order)].tolist()
