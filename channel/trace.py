"""A channel of measured gains. Methods are given a law estimated from the gains so far."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.model import ChannelModel
from spfl.channel.streams import Key
from spfl.channel.vectors import Values

# The law forgets, since links drift, and is renewed only now and then, since methods tabulate it.
WINDOW, RENEWED_EVERY = 100, 10
# A link's level has shifted, as when a blockage begins or ends, if the mean of its last gains is
# this many decibels and standard errors off. A shift needs that many gains on each side.
_SHIFT_DB, _SHIFT_ERRORS, _SHIFT_GAINS = 6.0, 5.0, 3
_SHIFT_SPANS = (10, 15, 20, 25, 30, 40, 55, 75, WINDOW)


@dataclass(frozen=True, eq=False)
class Trace(ChannelModel):
    """A row of gains in dB for each round. Both of a device's packets meet its one gain.

    Of n past gains, the next exceeds the i-th lowest with chance 1 − i/(n + 1). That is exact if
    they all come from one law, whichever it is. With no past, every packet is expected to arrive.
    With `follows_shifts`, gains from before a device's last shift of level do not count.
    """

    gain_db: Values
    seen: int = 0
    """The rounds that the law may draw on."""
    follows_shifts: bool = True
    shared = True
    redraws = False

    def in_round(self, number: int) -> "Trace":
        """The trace as it is known before that round."""
        latest, since_renewal = replace(self, seen=number - 1), (number - 1) % RENEWED_EVERY
        # A young law is renewed in each round.
        if min(map(len, latest._past_db)) - since_renewal >= RENEWED_EVERY:
            latest = replace(self, seen=latest.seen - since_renewal)
        return self if latest.seen == self.seen else latest

    def path_gain_db(self, cell: Cell, seed: int) -> Values:
        """Each device's mean gain so far, in dB."""
        return self._level_db

    def draw(self, rng: np.random.Generator, count: int, key: Key) -> Values:
        """The round's fade: the measured gain over the path gain."""
        if key.round > len(self.gain_db):
            raise ValueError(f"the trace ends before round {key.round}")
        fade_db = self.gain_db[key.round - 1, key.device] - self._level_db[key.device]
        return np.full(count, 10 ** (fade_db / 10))

    def success(self, threshold: Values, devices: Values) -> Values:
        """P(fade ≥ threshold), interpolated between past fades, with a tail of 1/threshold."""
        if not self.seen:
            return np.isfinite(threshold).astype(float)
        chance = np.empty(threshold.shape)
        for place, device in enumerate(devices):
            where = (..., place) if len(devices) > 1 else (...,)
            fades, asked = self._sorted_fades[device], threshold[where]
            ranks = 1 - np.arange(len(fades)) / len(fades)
            chance[where] = (
                np.interp(asked, fades, ranks) * fades[-1] / np.maximum(asked, fades[-1])
            )
        return chance

    @property
    def log_reach(self) -> float:
        """ln of a fade that is all but never exceeded: a little above the best so far."""
        return float(np.log(max(fades.max(initial=1) for fades in self._sorted_fades))) + 2

    @cached_property
    def _past_db(self) -> list[Values]:
        """Each device's past gains from which its law is estimated."""
        window = self.gain_db[max(self.seen - WINDOW, 0) : self.seen]
        return [_since_last_shift(gains) if self.follows_shifts else gains for gains in window.T]

    @cached_property
    def _level_db(self) -> Values:
        return np.array([sum(past.tolist()) / max(len(past), 1) for past in self._past_db])

    @cached_property
    def _sorted_fades(self) -> list[Values]:
        """Each device's past fades, after a 0."""
        pairs = zip(self._past_db, self._level_db, strict=True)
        return [np.append(0, np.sort(10 ** ((past - level) / 10))) for past, level in pairs]


def _since_last_shift(gains_db: Values) -> Values:
    """The gains since the last shift of level. It is sought among the latest ones first.

    In a long past, the spread that earlier blockages leave would hide it.
    """
    for span in _SHIFT_SPANS:
        if len(kept := _cut_at_shifts(gains_db[-span:])) < len(gains_db[-span:]):
            return kept
    return gains_db


def _cut_at_shifts(gains_db: Values) -> Values:
    """The gains after the cut at which Student's t is largest, again until none stands out."""
    while (count := len(gains_db)) >= 2 * _SHIFT_GAINS:
        before = np.arange(_SHIFT_GAINS, count - _SHIFT_GAINS + 1)
        sizes, centred = before * (count - before) / count, gains_db - gains_db.mean()
        shifts = np.abs(np.cumsum(centred)[before - 1]) / sizes
        between = sizes * shifts**2
        cut = int(between.argmax())
        within = ((centred**2).sum() - between[cut]) / (count - 2)
        if shifts[cut] < _SHIFT_DB or between[cut] < _SHIFT_ERRORS**2 * within:
            break
        gains_db = gains_db[before[cut] :]
    return gains_db
