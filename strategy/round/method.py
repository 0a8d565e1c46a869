"""What a method supplies to the round, and what it may rely on. It knows nothing of messages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.protocol import MAX_PARAMETERS
from spfl.channel.released import keep_keywords
from spfl.channel.vectors import Values, Vector
from spfl.codecs.base import Codec
from spfl.codecs.layout import Layout
from spfl.conf import schema
from spfl.errors import SettingError
from spfl.strategy.round.values import Arrival, Round
from spfl.strategy.threads import in_order

ASSUMPTIONS = {
    "fade": "current fade",
    "synchronised": "synchronised devices",
    "device_state": "state on the device",
    "server_memory": "memory on the server",
}

# Shorter models decode so fast that threads only wait for each other.
_THREADS_FROM = 500_000
# Adam's step does not scale with the gradient, so the devices' step size says nothing about it.
_ADAM_STEP = 0.003


@keep_keywords
class Method(ABC):
    """A codec for the devices, an allocation, and an estimator.

    A method keeps whatever must outlive a round in `state`, and writes there only in `estimate`;
    checkpoints then need no more code.
    """

    Options: ClassVar[type[schema.Options]] = schema.Options
    assumes: ClassVar[tuple[str, ...]] = ()
    """"fade", to be told the fade; also "synchronised", "device_state" or "server_memory"."""
    version: ClassVar[int] = 1
    """Raise it when the same settings give another result. Stored runs are then made again."""
    whole_packet: ClassVar[bool] = False
    """Whether the base packet holds the moduli too."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        keep_keywords(cls)

    def __init__(self, step: float, settings: Mapping[str, Any]) -> None:
        own = self.Options.model_fields
        self.setup = schema.Setup.checked({n: v for n, v in settings.items() if n not in own})
        self.options: Any = self.Options.checked({n: v for n, v in settings.items() if n in own})
        self.vet(self.setup, self.options)
        self.step = float(step)
        self.state: dict[str, Values] = {}

    @classmethod
    def assumptions(cls, options: Any) -> tuple[str, ...]:
        """`assumes`, for a method in which that depends on the options."""
        return cls.assumes

    @classmethod
    def vet(cls, setup: schema.Setup, options: Any) -> None:
        """Refuse what no method can combine, and then what this one cannot."""
        channel, assumed = setup.channel, cls.assumptions(options)
        if unknown := set(assumed) - ASSUMPTIONS.keys():
            raise SettingError(f"A method may assume {', '.join(ASSUMPTIONS)}; not {min(unknown)}.")
        other_law = channel.distribution != "rayleigh" or channel.shadowing_db
        if (
            "fade" in assumed
            and channel.csi_error
            and (other_law or channel.trace_file or channel.target)
        ):
            raise SettingError(
                "channel.csi_error is modelled only for Rayleigh fading with no shadowing_db, "
                "and this method uses the fade."
            )
        cls.refuse(setup, options)

    @classmethod  # noqa: B027 (most methods refuse nothing)
    def refuse(cls, setup: schema.Setup, options: Any) -> None:
        """Raise `SettingError` for settings that this method cannot combine."""

    @abstractmethod
    def make_codec(self) -> Codec:
        """The devices' codec, for `length` parameters in `segments`."""

    def reference(self, device: int) -> Vector | None:
        """A vector that goes down to the device's codec with the model."""
        return None

    def downlink_values(self, devices: list[int]) -> int:
        """The floats in these devices' references. What they share goes down once."""
        vectors = {id(v): v for v in map(self.reference, devices) if v is not None and v.any()}
        return sum(vector.size for vector in vectors.values())

    @abstractmethod
    def allocate(self, this_round: Round) -> Plan:
        """Share out the band and the power. The base packet must have room for `extra_bits`."""

    @abstractmethod
    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """ĝ from what got through, which may be nothing."""

    def expectation(self, this_round: Round, plan: Plan, gradients: list[Vector]) -> Vector | None:
        """E[ĝ] before this round's estimate, if it is known. Only diagnostics ask."""
        return None

    def survey(self, link: Link) -> None:  # noqa: B027 (most methods keep no tables)
        """Tabulate what depends on the cell's law. It is called again whenever the law changes."""

    def warnings(self) -> list[str]:
        """What the run's summary should say about this method."""
        return []

    def make_link(self, devices: int) -> Link:
        """The uplink of the whole cell."""
        return self.setup.channel.link(devices, self.setup.seed)

    def sample_size(self, devices: int) -> int:
        """How many of the devices take part in a round."""
        return max(round(self.setup.server.fraction * devices), 1)

    def step_at(self, server_round: int) -> float:
        """The server's step size after the decays so far."""
        server = self.setup.server
        step = server.learning_rate or (_ADAM_STEP if server.optimizer == "adam" else self.step)
        return step * server.decay ** ((server_round - 1) // server.decay_every)

    def decode(self, arrival: Arrival) -> Vector:
        """One device's gradient, as its codec reads it."""
        return self.codec.decode(arrival.base, arrival.refinement, arrival.order, arrival.key)

    def total(self, term: Callable[[Arrival], Vector], arrivals: list[Arrival]) -> Vector:
        """Σ term(arrival), added in device order."""
        total = np.zeros(self.length, np.float32)
        workers = self.setup.workers if self.length >= _THREADS_FROM else 1
        for vector in in_order(term, arrivals, workers):
            total += vector
        return total

    def fit(self, layout: Layout, devices: int) -> None:
        """Take on a model's layout and a cell, before the first round."""
        self.layout, sizes = layout, layout.parameters.sizes
        self.length, self.extra_bits = sum(sizes), 32 * sum(layout.buffers.sizes)
        if not 0 < self.length <= MAX_PARAMETERS:
            raise SettingError(f"A model needs 1 to {MAX_PARAMETERS:,} parameters to train.")
        self.segments = sizes if self.setup.quantizer.range == "tensor" else [self.length]
        self.link = self.make_link(devices)
        self.codec = self.make_codec()
        self.survey(self.link)

    def link_in(self, number: int) -> Link:
        """The cell's link as it is known before a round."""
        if (link := self.link.in_round(number)) is not self.link:
            self.link = link
            self.survey(link)
        return link

    def assumed(self) -> list[str]:
        """What it assumes, in words. A codec's state counts even if it was not declared."""
        names = {*self.assumptions(self.options), *["device_state"] * self.codec.keeps_state}
        return [words for name, words in ASSUMPTIONS.items() if name in names]
