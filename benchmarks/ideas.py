"""Variants that exist only to be measured: spfl_focus less one part, and SP-FL+ with shrinkage."""

from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

import spfl
from spfl.codecs.focused import FocusedCodec


@dataclass(frozen=True)
class Forgetful(FocusedCodec):
    def recall(self, gradient, state, ack):
        return super().recall(gradient, state and state | {"owed": ack.received}, ack)


class Without(spfl.SPFLFocusStrategy):
    class Options(spfl.SPFLFocusStrategy.Options):
        part: Literal["basis", "forecast", "lead", "feedback"] = "basis"

    def make_codec(self):
        part = self.options.part
        self.forecast_gain *= part != "forecast"
        codec = super().make_codec()
        self.lead *= part not in ("lead", "feedback")  # Nothing would pay a lead back.
        return Forgetful(**asdict(codec)) if part == "feedback" else codec

    def shapes(self):
        """A flat vector's coordinates are ranked, but not turned."""
        return [[self.length]] if self.options.part == "basis" else super().shapes()


class Shrunk(spfl.SPFLPlusStrategy):
    """Each estimate is scaled by q/κ, which leaves it the least squared error."""

    def estimate(self, this_round, plan, arrivals):
        inflation = self.choices.inflation(this_round.link, plan)
        shrunk = [replace(a, q=float(np.maximum(inflation[a.index], 1))) for a in arrivals]
        return super().estimate(this_round, plan, shrunk)
