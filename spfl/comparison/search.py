"""Choose each trial from the scores of those before it.

The step matters most, so the first trials walk along it until the best is hemmed in. The others
are Bayesian optimisation over the whole space.

Nothing is random, and a trial never depends on how many follow. So a search that is run again
asks for the same trials, and a longer one begins with those of a shorter one.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from spfl.channel.vectors import Values
from spfl.comparison.space import (
    ADAM_MOMENTUM,
    ADAM_STEP,
    MOMENTUM,
    SERVER_STEP,
    STEP,
    Point,
    Space,
    is_ordered,
)

# A handful of trials cannot fit a kernel, so its scales are set here. A distance of 1 is:
_STEP_OCTAVES = 2.0  # this many doublings of the effective step,
_MEMORY_OCTAVES = 4.0  # this many of 1 / (1 − momentum),
_LIST_SHARE = 0.7  # this share of any other list of numbers,
_CHOICES = 1.5  # or this many changes of a named choice.
_NOISE = 0.05
# Far above the best step lies divergence, which teaches little. Trials stay within this factor.
_REACH = 4.1
# Likewise they stay within this share of any other list of numbers, whose ends are seldom good.
_LIST_REACH = 0.1
# Most tasks are served well by this momentum. The walk uses it, and the optimisation expects a
# score to fall by _FALL standard deviations at one octave of 1 / (1 − momentum) from it.
_USUAL_MOMENTUM, _FALL = 0.8, 0.15
_STRIDE, _LONGEST_WALK = 3.0, 6
# Momentum lengthens a steady step by 1 / (1 − momentum). In a short run it builds up only in part.
_BUILD_UP = 0.85
# Scores this near the best, as a share of it, are ties.
_TIE = 0.01


@dataclass(frozen=True)
class Trial:
    """A point that was tried. A higher merit is better, and −∞ means that it blew up."""

    point: Point
    merit: float


class Search:
    """A search of `space` that begins at the settings in `start`."""

    def __init__(self, space: Space, start: dict[str, Any]) -> None:
        self._adam = start.get("server.optimizer") == "adam"
        own_step = self._adam or start.get(SERVER_STEP) or SERVER_STEP in space
        self.step = SERVER_STEP if own_step else STEP
        """The setting that scales the server's move."""
        usual = {SERVER_STEP: start[STEP]}
        if self._adam:
            usual = {SERVER_STEP: ADAM_STEP, MOMENTUM: ADAM_MOMENTUM}
        self._start = start | {name: start.get(name) or value for name, value in usual.items()}
        self._space = space
        self._points = [
            dict(zip(space, values, strict=True)) for values in product(*space.values())
        ]
        self._places = np.array([self._place(point) for point in self._points])

    def __len__(self) -> int:
        """The number of points, or 0 if there is nothing to choose."""
        return len(self._points) if len(self._points) > 1 else 0

    def effective_step(self, point: Point) -> float:
        """About η / (1 − momentum): how far a steady gradient moves the model in a round."""
        values = self._start | point
        return float(values[self.step] / self._damping(values[MOMENTUM]))

    def propose(self, trials: list[Trial]) -> Point:
        """The point to try next. There must be one that has not been tried."""
        tried = [self._points.index(trial.point) for trial in trials]
        if not trials:  # The settings as they are, so that tuning can always fall back on them.
            worth = self._nearness({})
        elif all(trial.merit == -math.inf for trial in trials):
            shortest = min(self.effective_step(trial.point) for trial in trials)
            worth = self._nearness({self.step: shortest / _REACH**2, MOMENTUM: 0})
        elif stride := self._stride(trials):
            leader = best(trials).point
            momentum = _USUAL_MOMENTUM if MOMENTUM in self._space else self._start[MOMENTUM]
            step = stride * self.effective_step(leader) * self._damping(momentum)
            worth = self._nearness(leader | {self.step: step, MOMENTUM: momentum})
        else:
            worth = self._improvement(trials, tried)
        worth[tried] = -np.inf
        # Rounding lets equal points tie on every processor, and the first of them wins.
        return self._points[int(np.argmax(worth.round(8)))]

    def choose(self, trials: list[Trial]) -> Trial:
        """The winning trial: of the near-best, that with the shortest step, which is the safest."""
        top = best(trials).merit
        tied = [trial for trial in trials if trial.merit >= top - _TIE * abs(top)]

        def risk(trial: Trial) -> tuple[float, float]:
            # Curvature limits the step itself, and noise limits the effective one.
            step = (self._start | trial.point)[self.step]
            return step * self.effective_step(trial.point), -trial.merit

        return min(tied, key=risk)

    def _stride(self, trials: list[Trial]) -> float | None:
        """The factor on the best step so far, while no trial lies beyond that."""
        if self.step not in self._space or len(trials) >= _LONGEST_WALK:
            return None
        steps = [self.effective_step(trial.point) for trial in trials]
        ends = {min(steps): 1 / _STRIDE, max(steps): _STRIDE}
        return ends.get(self.effective_step(best(trials).point))

    def _damping(self, momentum: float) -> float:
        """Adam averages its gradients, where the heavy ball adds them up."""
        return 1.0 if self._adam else (1 - momentum) ** _BUILD_UP

    def _nearness(self, point: Point) -> Values:
        return -np.linalg.norm(self._places - self._place(point), axis=1)

    def _improvement(self, trials: list[Trial], tried: list[int]) -> Values:
        """The expected improvement. It is of ranks, so that one collapse cannot hide the rest."""
        ranks = stats.rankdata([trial.merit for trial in trials])
        merits = stats.norm.ppf((ranks - 0.5) / len(trials))
        model = GaussianProcessRegressor(Matern(nu=2.5), alpha=_NOISE, optimizer=None)
        memory = _MEMORY_OCTAVES * self._places[:, 1] + math.log2(1 - _USUAL_MOMENTUM)
        prior = -_FALL * memory**2 if MOMENTUM in self._space else 0 * memory
        model.fit(self._places[tried], merits - prior[tried])
        mean, spread = model.predict(self._places, return_std=True)
        gain = (prior + mean - merits.max()) / spread
        expected = spread * (gain * stats.norm.cdf(gain) + stats.norm.pdf(gain))
        octaves = _STEP_OCTAVES * (self._places[:, 0] - self._places[tried[np.argmax(merits)], 0])
        beyond = np.maximum(np.abs(octaves) - math.log2(_REACH), 0)
        for name, listed in self._space.items():
            if name not in (self.step, MOMENTUM) and is_ordered(listed):
                moves = np.array([listed.index(point[name]) for point in self._points])
                moves = np.abs(moves - listed.index(best(trials).point[name]))
                beyond += moves > math.ceil(_LIST_REACH * len(listed))
        return expected - 10 * beyond

    def _place(self, point: Point) -> list[float]:
        values = self._start | point
        place = [math.log2(self.effective_step(point)) / _STEP_OCTAVES]
        place.append(-math.log2(1 - values[MOMENTUM]) / _MEMORY_OCTAVES)
        for name, listed in self._space.items():
            if name in (self.step, MOMENTUM):
                continue
            value: Any = values.get(name)
            if is_ordered(listed):
                shares = np.linspace(0, 1 / _LIST_SHARE, len(listed))
                place.append(float(np.interp(value, listed, shares)) if is_ordered([value]) else 0)
            else:
                place += [(value == choice) / math.sqrt(2 * _CHOICES) for choice in listed]
        return place


def best(trials: list[Trial]) -> Trial:
    """The trial with the highest merit, and the earliest of equals."""
    return max(trials, key=lambda trial: trial.merit)
