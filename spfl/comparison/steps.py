"""Trials that differ in the step alone, and where along it to look next."""

import math
from dataclasses import dataclass
from itertools import combinations

from spfl.comparison.space import Point, Space

STRIDE = 2.15
"""The usual factor between two steps that are tried: two places among the round numbers."""
# Scores fall steeply above the best step, so a bracket first looks only one place higher.
_FIRST_RISE = 1.5
# A longer stride could jump over all the steps that learn.
_LONGEST_STRIDE = 10.0
_SHORTER, _LONGER = -1, 1


@dataclass(frozen=True)
class Trial:
    """A point that was tried. A higher merit is better, and −∞ means that it blew up."""

    stage: str
    point: Point
    merit: float


def best(trials: list[Trial]) -> Trial:
    """The trial with the highest merit, and the earliest of equals."""
    return max(trials, key=lambda trial: trial.merit)


class Line:
    """A `leader` among `trials`, and those that differ from it only in the step.

    Merits that lie within `noise` of each other are level.
    """

    def __init__(self, space: Space, trials: list[Trial], noise: float, leader: Trial) -> None:
        self._space, self._noise, self._best = space, noise, leader
        self._name, self._point = name, point = space.step, leader.point
        alike = [trial for trial in trials if trial.point | {name: point[name]} == point]
        self._trials = sorted(alike, key=lambda trial: trial.point[name])
        place = self._trials.index(self._best)
        self._sides = {_SHORTER: self._trials[:place][::-1], _LONGER: self._trials[place + 1 :]}
        """The trials on each side of the best, nearest first."""

    @property
    def is_hill(self) -> bool:
        """Whether the best trial has learnt, and is not just the luckiest of those at chance.

        Below a true best step the score falls by degrees, since a shorter one only learns more
        slowly.
        """
        pairs = combinations(self._sides[_SHORTER], 2)
        slopes = any(near.merit > far.merit + self._noise / 2 for near, far in pairs)
        return slopes and all(map(self._is_closed, self._sides))

    @property
    def has_both_sides(self) -> bool:
        """Whether both a shorter and a longer step than the best have been tried."""
        return all(self._sides.values())

    @property
    def peak(self) -> float:
        """The step at the top of the parabola through the best trial and its two neighbours."""
        step, nearest = self._point[self._name], [side[0] for side in self._sides.values() if side]
        if len(nearest) < 2 or any(trial.merit == -math.inf for trial in nearest):
            return float(step)
        (low, high), top = (math.log(t.point[self._name] / step) for t in nearest), self._best.merit
        below, above = (top - trial.merit for trial in nearest)
        weight = below * high - above * low
        return float(step * math.exp((below * high**2 - above * low**2) / (2 * weight or 1)))

    def widened(self) -> Point | None:
        """The next step in a look for the hill: on a side that is not yet worse, if any."""
        if self._falls(self._sides[_SHORTER]) and (middle := self._between(_SHORTER, 3)):
            return middle
        sides = [_SHORTER, _LONGER] if self._trials[-1].merit > -math.inf else [_SHORTER]
        found = {side: point for side in sides if (point := self._beyond(side))}
        if unsettled := [side for side in found if not self._is_closed(side)]:
            return found[min(unsettled, key=lambda side: len(self._sides[side]))]
        return next(iter(found.values()), None)

    def narrowed(self, gap: float) -> Point | None:
        """The next step to try, until the best has a worse one within `gap` times on each side."""
        if self._best.merit == -math.inf:
            return self._beyond(_SHORTER)
        for side, trials in self._sides.items():
            if point := self._between(side, gap) if trials else self._beyond(side):
                return point
        return None

    def bracketing(self, gap: float) -> Point | None:
        """As `narrowed`, but from the best outwards, which costs least if it is near the peak."""
        if self._best.merit == -math.inf:
            return self._beyond(_SHORTER)
        return self.raised(gap) or self._beside(_SHORTER, 1 / STRIDE, gap)

    def raised(self, gap: float) -> Point | None:
        """A longer step than the best, unless one within `gap` times has been tried."""
        return self._beside(_LONGER, STRIDE if self._sides[_SHORTER] else _FIRST_RISE, gap)

    def _beside(self, side: int, factor: float, gap: float) -> Point | None:
        step, end = self._point[self._name], 0 if side == _SHORTER else math.inf
        low, high = sorted([step, next((t.point[self._name] for t in self._sides[side]), end)])
        if high <= gap * low:
            return None
        return self._space.near(self._point, self._name, step * factor, (low, high))

    def _is_closed(self, side: int) -> bool:
        """Whether no better step is to be expected on one side of the best.

        Scores near chance go up and down. So a small fall above the best counts only once a much
        longer step has been tried.
        """
        trials, far = self._sides[side], _LONGEST_STRIDE * self._point[self._name]
        sure = side == _SHORTER or any(trial.point[self._name] >= far for trial in trials)
        return self._falls(trials, 1 if sure else 2)

    def _falls(self, trials: list[Trial], noises: int = 1) -> bool:
        return any(self._best.merit > trial.merit + noises * self._noise for trial in trials)

    def _between(self, side: int, gap: float) -> Point | None:
        """The step midway to the best's neighbour, if that is more than `gap` times away."""
        low, high = sorted([self._point[self._name], self._sides[side][0].point[self._name]])
        if high <= gap * low:
            return None
        return self._space.near(self._point, self._name, math.sqrt(low * high), (low, high))

    def _beyond(self, side: int) -> Point | None:
        """The next step past one end. The stride grows while the scores give no direction."""
        step = self._trials[0 if side == _SHORTER else -1].point[self._name]
        count = len(self._trials)
        if self._best.merit == -math.inf:
            strides = 2.0 + count // 3
        elif self._falls(self._trials) and count < 5:
            strides = 1
        elif self._falls(self._trials) and not self._sides[side]:  # It is still climbing.
            strides = 1.5
        else:
            strides = (count + 1) // 2
        wanted = step * min(STRIDE**strides, _LONGEST_STRIDE) ** side
        between = (0, step) if side == _SHORTER else (step, math.inf)
        return self._space.near(self._point, self._name, wanted, between)
