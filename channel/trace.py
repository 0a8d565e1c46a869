"""Measured gains in place of a law. The law that methods are given is drawn from their past."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.model import ChannelModel
from spfl.channel.streams import Key
from spfl.channel.vectors import Values

# The law forgets, since links drift, and is renewed only now and then, since methods tabulate it.
WINDOW, RENEWED_EVERY = 100, 10


@dataclass(frozen=True, eq=False)
class Trace(ChannelModel):
    """A row of gains in dB for each round. Both of a device's packets meet its one gain.

    Of n past gains, the next exceeds the i-th lowest with chance 1 − i/(n + 1). That is exact if
    they all come from one law, whichever it is. With no past, every packet is expected to arrive.
    """

    gain_db: Values
    seen: int = 0
    """The rounds that the law may draw on."""
    shared = True
    redraws = False

    def in_round(self, number: int) -> "Trace":
        """The trace as it is known before that round."""
        seen = number - 1 if number <= RENEWED_EVERY else number - 1 - (number - 1) % RENEWED_EVERY
        return self if seen == self.seen else replace(self, seen=seen)

    def path_gain_db(self, cell: Cell, seed: int) -> Values:
        """The mean of the past, in dB."""
        return self._level_db

    def draw(self, rng: np.random.Generator, count: int, key: Key) -> Values:
        """The measured gain, over the path gain."""
        if key.round > len(self.gain_db):
            raise ValueError(f"the trace ends before round {key.round}")
        fade_db = self.gain_db[key.round - 1, key.device] - self._level_db[key.device]
        return np.full(count, 10 ** (fade_db / 10))

    def success(self, threshold: Values, devices: Values) -> Values:
        """Straight lines between the past's ranks, and a tail that falls as 1/threshold."""
        if not self.seen:
            return np.isfinite(threshold).astype(float)
        chance, count = np.empty(threshold.shape), len(self._past_db)
        ranks = 1 - np.arange(count + 1) / (count + 1)
        for place, device in enumerate(devices):
            where = (..., place) if len(devices) > 1 else (...,)
            fades, asked = self._sorted_fades[device], threshold[where]
            chance[where] = (
                np.interp(asked, fades, ranks) * fades[-1] / np.maximum(asked, fades[-1])
            )
        return chance

    @property
    def log_reach(self) -> float:
        """A little above the best fade so far."""
        return float(np.log(self._sorted_fades.max(initial=1))) + 2

    @property
    def _past_db(self) -> Values:
        return self.gain_db[max(self.seen - WINDOW, 0) : self.seen]

    @cached_property
    def _level_db(self) -> Values:
        return self._past_db.mean(axis=0) if self.seen else np.zeros(self.gain_db.shape[1])

    @cached_property
    def _sorted_fades(self) -> Values:
        """A row for each device, which begins with 0."""
        fades = np.sort(10 ** ((self._past_db - self._level_db) / 10), axis=0).T
        return np.pad(fades, ((0, 0), (1, 0)))
