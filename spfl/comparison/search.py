"""The search for a method's best settings: which trial to run next, and which one wins.

1. Short runs find the step, and then try the method's own options and the momentum.
2. What they suggest runs in full, and so does the untuned setting. Further full runs move the
   better one's step until it is bracketed: a shorter and a longer one have done worse.
3. The best two run again on another seed, and the better mean wins.

Nothing is random, so a search that is run again asks for the same trials.
"""

import math
from collections.abc import Iterator
from itertools import dropwhile
from statistics import fmean
from typing import Any

from spfl.comparison.space import MOMENTUM, STEP, Point, Space, is_ordered
from spfl.comparison.steps import STRIDE, Line, Trial, best

SHORT, FULL, CONFIRM = STAGES = "short", "full", "confirm"
BUDGET = 8
"""What a search plans to spend, in full runs, on the step, the momentum and one more option."""
Requests = Iterator[tuple[str, Point]]
"""The stage and the point of each trial to run."""

_SHORT_PART = 3 / 8
"""The part of the budget that short runs may take."""
_FINALISTS = 2
# With a smaller budget, short runs or a confirmation would leave too few full runs to choose from.
_LEAST_TO_SHORTEN, _LEAST_TO_CONFIRM = 4, 6
# The widest factor between the best step and its neighbours: at first, and once options are set.
_WIDE_GAP, _NARROW_GAP = 5.0, 2.6
# The best step of a short run is about this many times that of a full one.
_SHORT_BIAS = 1.3
# Between two level values, the choice leans by this many places towards the untuned one. For the
# momentum it leans upwards: that takes rounds to build up, so short runs favour too little of it.
_LEAN = 0.25
# Scores must differ by this much to be more than noise: in accuracy, or as a share of a loss.
_NOISE = 0.02
# A list with more values than this is first searched by every second one.
_LONG_LIST = 6
# The factors on the devices' step that are tried under a step of the server's.
_LEAPS = 5, 25, 125


class Search:
    """A search of `space`. The caller runs each of its `requests`, and appends to `trials`.

    `short` is a short run's share of a full one, or 1 where runs are too brief to shorten.
    `limit` is the most that it may spend, in full runs. Without one it plans for `BUDGET`, and one
    more run's worth of short ones for each further option. It goes beyond that only to find and
    bracket the step, to try the momentum and every option, and to confirm its choice.
    `by_loss` says that merits are negated losses, and not accuracies.
    """

    def __init__(self, space: Space, short: float, limit: int | None, by_loss: bool) -> None:
        self._space, self._short, self._limit, self._by_loss = space, short, limit, by_loss
        self._further = 0 if limit or short == 1 else len(space.options[2:])
        self._planned = (limit or BUDGET) + self._further
        self.trials: list[Trial] = []

    def cost(self, stage: str) -> float:
        """What a trial costs, in full runs."""
        return self._short if stage == SHORT else 1.0

    @property
    def winner(self) -> Trial:
        """Of the confirmed points, that with the best mean. Failing those, the best trial."""
        if confirmed := [trial for trial in self._of(CONFIRM) if trial.merit > -math.inf]:
            return max(confirmed, key=lambda trial: trial.merit + self._in_full(trial).merit)
        return best(self._of(FULL) or self.trials)

    @property
    def bracketed(self) -> bool:
        """Whether full runs had a step on each side of the winner's, or no step is tuned."""
        return not self._tunes_step or self._winners_line.has_both_sides

    def requests(self) -> Requests:
        """The trials, one at a time. Each depends on the merits of those before it."""
        planned, most = self._planned, self._limit or math.inf
        finals = _FINALISTS * (planned >= _LEAST_TO_CONFIRM)
        if self._short < 1 and planned >= _LEAST_TO_SHORTEN:
            for_short = _SHORT_PART * (planned - self._further) + self._further
            yield from self._explore(for_short, most - planned + for_short)
        if self._short_runs_tell:
            yield from self._within(self._start(), most)
        else:
            # If short runs have looked everywhere in vain, full ones keep to the plan.
            reach = planned if self.trials else most
            yield FULL, self._space.untuned
            yield from self._within(self._find(FULL), reach - finals)
            yield from self._within(self._vary(FULL, coarse=True), reach - finals)
        yield from self._within(self._bracket(), most)
        # What is left goes to the nearest values, but for two runs to bracket a better one.
        yield from self._within(self._improve(FULL), planned - finals - 2)
        yield from self._within(self._bracket(), most)
        if finals:
            yield from self._within(self._confirm(), most)

    def _within(self, requests: Requests, limit: float) -> Requests:
        """The requests that are new, for as long as the whole cost stays within `limit`."""
        for stage, point in requests:
            if all(trial.point != point for trial in self._of(stage)):
                if round(self._spent + self.cost(stage) - limit, 9) > 0:
                    return
                yield stage, point

    def _explore(self, planned: float, most: float) -> Requests:
        """In short runs: find the step, try the other settings, and find the step again."""
        yield from self._within(self._find(SHORT), most)
        for_step = 2 * self.cost(SHORT)  # The other settings move the best step.
        # Even if the plan is spent: an option's bad value may be why the step was hard to find.
        yield from self._within(self._vary(SHORT, coarse=True), most - for_step)
        limit = min(max(planned, self._spent + for_step), most)
        yield from self._within(self._improve(SHORT), limit)

    def _find(self, stage: str) -> Requests:
        """From the untuned setting, find where the step learns, and bracket it roughly."""
        yield stage, self._space.untuned
        if best(self._of(stage)).merit == -math.inf:
            yield from self._leap(stage)
        if self._tunes_step:
            while not (line := self._line(stage)).is_hill and (point := line.widened()):
                yield stage, point
            while point := self._line(stage).narrowed(_WIDE_GAP):
                yield stage, point
        yield from self._leap(stage)

    def _leap(self, stage: str) -> Requests:
        """Under a step of the server's, move the devices' step for as long as that clearly pays.

        It has no peak to bracket: all that are short enough score alike.
        """
        space, start = self._space, best(self._of(stage))
        if space.step == STEP or STEP not in space.steps(start.point):
            return
        for side in (-1, 1):
            for leap in _LEAPS:
                before, wanted = best(self._of(stage)), start.point[STEP] * leap**side
                yield stage, space.near(start.point, STEP, wanted) or start.point
                merit = best(self._of(stage)).merit
                if -math.inf < merit < before.merit + self._noise(stage) / 2:
                    break
            if merit == -math.inf or merit > start.merit + self._noise(stage) / 2:
                return

    def _improve(self, stage: str) -> Requests:
        """Bracket the step closely and try the options' nearest values, until the best stays."""
        while True:
            before = self._best(stage)
            while self._tunes_step and (point := self._line(stage).narrowed(_NARROW_GAP)):
                yield stage, point
            yield from self._vary(stage, coarse=False)
            for name in self._space.steps(before) if stage == FULL else ():
                yield from self._climb(stage, name, coarse=False)
            if self._best(stage) == before:
                return

    def _vary(self, stage: str, coarse: bool) -> Requests:
        """Try other values of each setting but the steps, one setting at a time."""
        for name in self._space.options:
            # How much momentum pays depends on the options, so once it is on, it waits for them.
            if not (name == MOMENTUM and stage == SHORT and coarse and self._best(stage)[name]):
                yield from self._climb(stage, name, coarse)

    def _climb(self, stage: str, name: str, coarse: bool) -> Requests:
        """Try each choice of a setting, or move along its numbers for as long as that pays."""
        space = self._space
        listed = near = space.values[name]
        seen: list[Any] = []
        while True:
            leader = self._best(stage)
            seen.append(leader[name])
            first_momentum = coarse and name == MOMENTUM and not leader[name]
            if is_ordered(listed):
                place = listed.index(leader[name])
                leaps = first_momentum or (coarse and len(listed) > _LONG_LIST)
                moves = (2, -2) if leaps else (1, -1)
                if name == MOMENTUM and stage == SHORT and not leaps:
                    moves = (-2, 1)  # Scores change slowly below the best, and fast above it.
                near = [listed[min(max(place + move, 0), len(listed) - 1)] for move in moves]
                near = [value for value in near if not min(seen) < value < max(seen)]
            if not (untried := [value for value in near if value not in seen]):
                return
            seen.append(untried[0])
            yield stage, (point := space.changed(leader, {name: untried[0]}))
            if first_momentum and self._tunes_step:
                # Momentum often pays only by the longer step that it keeps stable.
                yield stage, space.near(point, space.step, STRIDE * point[space.step]) or point
            elif coarse and self._tunes_step and self._trial(stage, point).merit == -math.inf:
                # The value may merely lengthen each move, so it gets a shorter step too.
                yield stage, space.near(point, space.step, point[space.step] / STRIDE**2) or point

    def _start(self) -> Requests:
        """The first full runs: what the short ones suggest, and the settings that it must beat."""
        space, suggested = self._space, self._suggested()
        yield FULL, suggested
        if self.trials[0].merit > -math.inf or self.winner.merit == -math.inf:
            yield FULL, space.untuned  # Unless it blew up even in a short run.
        # Its step was cut for the longer run, so it has not lost until a longer one has too.
        if self._tunes_step and (first := self._of(FULL)[0]).merit > -math.inf:
            yield FULL, self._through(first).raised(_NARROW_GAP) or suggested
        # A named choice can win on one seed and fail on most, so it must win again.
        choices = [name for name in space.options if not is_ordered(space.values[name])]
        yield FULL, space.changed(suggested, {name: space.untuned[name] for name in choices})
        yield from self._leap(FULL)

    def _suggested(self) -> Point:
        """The best short run, with each number moved to where its scores seem to peak."""
        space, point = self._space, self._best(SHORT)
        if self._tunes_step:
            point = space.near(point, space.step, self._line(SHORT).peak / _SHORT_BIAS) or point
        numbers = [name for name in space.options if is_ordered(space.values[name])]
        return space.changed(point, {name: self._middle(name) for name in numbers})

    def _middle(self, name: str) -> Any:
        """The middle of a setting's good values. The best alone may owe its lead to noise."""
        listed = self._space.values[name]
        trials = [*dropwhile(lambda trial: trial.merit == -math.inf, self._of(SHORT))]
        # Other settings moved meanwhile, so a value is measured against the leader that it met.
        gains = {listed.index(trials[0].point[name]): 0.0}
        for count, trial in enumerate(trials[1:], 1):
            leader = best(trials[:count])
            place, its_place = listed.index(trial.point[name]), listed.index(leader.point[name])
            if place != its_place:
                gains[place] = gains[its_place] + trial.merit - leader.merit
        top, width = max(gains.values()), self._noise(SHORT) / 2 or 1
        middle = fmean(gains, [math.exp((gain - top) / width) for gain in gains.values()])
        leans_up = name == MOMENTUM or middle < listed.index(self._space.untuned[name])
        return listed[round(middle + (_LEAN if leans_up else -_LEAN))]

    def _bracket(self) -> Requests:
        """Make full runs until the winner has a worse step close by on each side."""
        while self._tunes_step and (point := self._winners_line.bracketing(_NARROW_GAP)):
            yield FULL, point

    def _confirm(self) -> Requests:
        """Run the best two on another seed, and further ones if both blow up there.

        The second is spared if the best has clearly beaten its score on both seeds. If the plan has
        no room for it, it is enough that the best has not fallen far below that.
        """
        ranked = sorted(self._of(FULL), key=lambda trial: -trial.merit)
        for rank, trial in enumerate(ranked):
            again = max((other.merit for other in self._of(CONFIRM)), default=-math.inf)
            to_bracket = bool(self._tunes_step and self._through(trial).bracketing(_NARROW_GAP))
            # It wins, and so needs that bracket, about half of the time.
            is_spent = round(self._spent + 1 + to_bracket / 2, 9) > self._planned
            lead = self._noise(FULL) * (-2 if is_spent else 0.5)
            beaten = trial.merit + lead < min(ranked[0].merit, again)
            if trial.merit == -math.inf or beaten or (rank >= _FINALISTS and again > -math.inf):
                break
            yield CONFIRM, trial.point
        if self._of(CONFIRM):
            yield from self._retreat()
        # If another has won, it needs a bracket too. A step that beats it there is confirmed.
        for stage, point in self._bracket():
            yield stage, point
            if self.trials[-1].merit > self._in_full(self.winner).merit:
                yield CONFIRM, point

    def _retreat(self) -> Requests:
        """If the best lie so near a cliff that they fail on the second seed, try safer points."""
        while self._tunes_step and best(self._of(CONFIRM)).merit == -math.inf:
            if not (shorter := self._line(CONFIRM).bracketing(_NARROW_GAP)):
                break
            yield FULL, shorter
            yield CONFIRM, shorter
        for trial in self._of(FULL):
            far_ahead = trial.merit > self.winner.merit + 2 * self._noise(FULL)
            if far_ahead and trial.point == self._space.untuned:
                yield CONFIRM, trial.point

    @property
    def _short_runs_tell(self) -> bool:
        """Whether short runs differ by more than noise. A model that starts slowly may not."""
        merits = [trial.merit for trial in self._of(SHORT) if trial.merit > -math.inf]
        return bool(merits) and max(merits) > min(merits) + self._noise(SHORT)

    @property
    def _tunes_step(self) -> bool:
        return self._space.step in self._space.steps(self._space.untuned)

    @property
    def _spent(self) -> float:
        return sum(self.cost(trial.stage) for trial in self.trials)

    @property
    def _winners_line(self) -> Line:
        return self._through(self._in_full(self.winner))

    def _through(self, trial: Trial) -> Line:
        """A trial, and those of its stage that differ from it only in the step."""
        return Line(self._space, self._of(trial.stage), self._noise(trial.stage), trial)

    def _in_full(self, trial: Trial) -> Trial:
        return self._trial(FULL, trial.point)

    def _trial(self, stage: str, point: Point) -> Trial:
        return next(trial for trial in self._of(stage) if trial.point == point)

    def _of(self, stage: str) -> list[Trial]:
        return [trial for trial in self.trials if trial.stage == stage]

    def _best(self, stage: str) -> Point:
        return best(self._of(stage)).point

    def _line(self, stage: str) -> Line:
        return self._through(best(self._of(stage)))

    def _noise(self, stage: str) -> float:
        top = best(self._of(stage)).merit
        return _NOISE * (abs(top) if self._by_loss and top > -math.inf else 1)
