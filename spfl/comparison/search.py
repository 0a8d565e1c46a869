"""Choose each trial from the scores of those before it: Bayesian optimisation on a lattice.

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
# The second trial tests at once the two changes that most often pay.
_SECOND_MOMENTUM, _SECOND_FACTOR = 0.8, 3.0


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
        """η / (1 − momentum): how far a steady gradient moves the model in a round."""
        values = self._start | point
        return float(values[self.step] / self._damping(values[MOMENTUM]))

    def propose(self, trials: list[Trial]) -> Point:
        """The next point. There must be one that has not been tried."""
        tried = [self._points.index(trial.point) for trial in trials]
        if not trials:  # The settings as they are, so that tuning cannot end below them.
            worth = self._nearness({})
        elif all(trial.merit == -math.inf for trial in trials):
            shortest = min(self.effective_step(trial.point) for trial in trials)
            worth = self._nearness({self.step: shortest / _REACH**2, MOMENTUM: 0})
        elif len(trials) == 1:
            momentum = _SECOND_MOMENTUM if MOMENTUM in self._space else self._start[MOMENTUM]
            step = _SECOND_FACTOR * self.effective_step(trials[0].point) * self._damping(momentum)
            worth = self._nearness({self.step: step, MOMENTUM: momentum})
        else:
            worth = self._improvement(trials, tried)
        worth[tried] = -np.inf
        # Rounding lets equal points tie on every processor, and the first of them wins.
        return self._points[int(np.argmax(worth.round(8)))]

    def _damping(self, momentum: float) -> float:
        """Adam averages its gradients, where the heavy ball adds them up."""
        return 1.0 if self._adam else 1 - momentum

    def _nearness(self, point: Point) -> Values:
        return -np.linalg.norm(self._places - self._place(point), axis=1)

    def _improvement(self, trials: list[Trial], tried: list[int]) -> Values:
        """The expected improvement. It is of ranks, so that one collapse cannot hide the rest."""
        ranks = stats.rankdata([trial.merit for trial in trials])
        merits = stats.norm.ppf((ranks - 0.5) / len(trials))
        model = GaussianProcessRegressor(Matern(nu=2.5), alpha=_NOISE, optimizer=None)
        mean, spread = model.fit(self._places[tried], merits).predict(self._places, return_std=True)
        gain = (mean - merits.max()) / spread
        expected = spread * (gain * stats.norm.cdf(gain) + stats.norm.pdf(gain))
        octaves = _STEP_OCTAVES * (self._places[:, 0] - self._places[tried[np.argmax(merits)], 0])
        return expected - np.maximum(np.abs(octaves) - math.log2(_REACH), 0) * 10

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
