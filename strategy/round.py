"""What a method knows about a round."""

from dataclasses import dataclass, replace

from spfl.channel.codecs.base import Numbers
from spfl.channel.link import Link
from spfl.channel.streams import Key
from spfl.channel.vectors import Values


@dataclass(frozen=True)
class Round:
    """The devices that reported, in device order. Each array has one entry for each."""

    number: int
    devices: Values
    weights: Values
    """Shares of the examples, summing to 1."""
    reports: dict[str, Values]
    link: Link

    def without(self, gone: Values) -> "Round":
        """The round with the weight of the `gone` devices shared among the others."""
        weights = self.weights * ~gone
        return replace(self, weights=weights / weights.sum())


@dataclass(frozen=True)
class Arrival:
    """A device whose first packet got through."""

    index: int
    """Its place in the round's arrays."""
    key: Key
    order: Numbers
    first: bytes
    second: bytes | None
    """None if it was lost or not sent."""
    weight: float
    q: float


@dataclass(frozen=True)
class Outcome:
    """A finished round, for the records."""

    summary: dict[str, float]
    devices: list[dict[str, float | str]]
    faults: dict[int, str]
    """Why each absent device was absent."""
    estimate: Values | None
