"""The values that pass from one stage of a round to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.sounding import success_given
from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.codecs.base import Numbers

Model = dict[str, Values]
"""Parameters and buffers by name."""


@dataclass(frozen=True)
class Round:
    """What a method knows of a round. Each array has an entry for each device that reported."""

    number: int
    """Counted from 1."""
    devices: Values
    """The devices' numbers."""
    weights: Values
    """Shares of the examples, summing to 1."""
    reports: dict[str, Values]
    """The scalars that the codec reported, by name."""
    link: Link
    """Their radio: `need(bits, band)` is the fade that a packet needs; `capacity` inverts it."""
    fade: Values | None = None
    """The estimate of each base packet's fade. Only a method that assumes it is told."""

    @property
    def known_fade(self) -> Values:
        """`fade`, for a method that cannot do without it."""
        if self.fade is None:
            raise ValueError('only a method with assumes = ("fade",) is told the fade')
        return self.fade

    def success(self, plan: Plan) -> tuple[Values, Values]:
        """q and p under a plan, given all that the method knows."""
        if plan.analog:
            return plan.analog.chance, np.zeros(len(self.link))
        if self.fade is None:
            return self.link.success(plan)
        return success_given(self.link, self.fade, plan)

    def without(self, gone: Values) -> "Round":
        """The round with the weight of the `gone` devices shared among the others."""
        weights = self.weights * ~gone
        return replace(self, weights=weights / weights.sum())


@dataclass(frozen=True)
class Arrival:
    """A device whose base packet got through. An analog plan gives one arrival: the noisy sum."""

    index: int
    """Its place in the round's arrays. The sum has none, and gives −1."""
    key: Key
    """Its `seed`, `round` and `device`."""
    order: Numbers
    """What the plan told it."""
    base: bytes
    """The base packet."""
    refinement: bytes | None
    """None if it was lost or not sent."""
    weight: float
    """Its share of the examples."""
    q: float
    """The chance that it had of arriving."""

    @property
    def first(self) -> bytes:
        """The released name of `base`."""
        return self.base

    @property
    def second(self) -> bytes | None:
        """The released name of `refinement`."""
        return self.refinement


@dataclass(frozen=True)
class Outcome:
    """A finished round, for the records and for the next round."""

    summary: dict[str, float]
    devices: list[dict[str, float | str]]
    faults: dict[int, str]
    """Why each absent device was absent."""
    model: Model
    estimate: Values | None = None
    moments: dict[str, Values] = field(default_factory=dict)
    """The state of the server's optimiser."""
    arrived: dict[int, bool] = field(default_factory=dict)
    """The devices whose base packet got through, and whether their refinement did."""
