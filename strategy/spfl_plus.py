"""SP-FL+: rotated signs, as many as the link carries, with no bias. See docs/spfl-plus.md.

The memory of each device follows FedVARP (Jhunjhunwala et al., arXiv 2207.14130).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.vectors import Values, Vector
from spfl.codecs.rotated import RotatedCodec
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.errors import SettingError
from spfl.strategy.allocation.coding_noise import rotated_variance
from spfl.strategy.allocation.least_error import LeastError
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.round import Arrival, Round

# An estimate that inflates energy by κ enters the memory with at most this weight over κ, so that
# the memory holds less noise than it removes.
STEADY = 0.25


class SPFLPlusStrategy(UplinkStrategy):
    """Our SP-FL+: each device sends as many rotated signs as its link carries, with no bias.

    ĝ = Σ w · (M + C · decoded(g − M) / q), where M is the server's memory of a device, or 0.
    """

    codec: RotatedCodec

    class Options(schema.Options):
        """SP-FL+'s settings. Each switches one part."""

        rotation: bool = setting(True, "Rotate before coding; without it ĝ is biased")
        fewer_signs: bool = setting(True, "Let a weak device send only some of its signs")
        modulus_bits: int = setting(3, "Most bits for a modulus; 0 for none", "bit", ge=0, le=8)
        memory: bool = setting(True, "Keep a running mean of each device, at K·l floats")
        memory_weight: float = setting(0.1, "Weight of a new estimate in that mean", gt=0, le=1)

    def make_codec(self) -> RotatedCodec:
        """Rotated signs, and Lloyd-Max moduli."""
        return RotatedCodec(self.length, self.options.rotation)

    def survey(self, link: Link) -> None:
        """Tabulate each device's best use of the codec."""
        self.choices = LeastError.tabulate(
            link, self.codec, self.extra_bits, self.options.modulus_bits, self.options.fewer_signs
        )

    def reference(self, device: int) -> Vector | None:
        """M, the server's memory of a device, which subtracts it if that leaves less to send."""
        return self.state.get(f"spfl_plus/memory/{device}")

    def allocate(self, this_round: Round) -> Plan:
        """Minimise the mean squared error of ĝ, from the statistics of the channel alone."""
        importance = this_round.weights**2 * this_round.reports["squared-norm"]
        even = self.setup.allocator.name == "uniform" or this_round.link.ideal
        plan = self.choices.plan(this_round.devices, importance, even)
        errors = self.choices.relative_error(this_round.link, plan)[importance > 0]
        with np.errstate(over="ignore"):
            predicted = float((importance[importance > 0] * errors).sum())
        return replace(plan, notes={"objective": predicted})

    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """ĝ: the memory of the devices, corrected by what arrived."""
        subtracted = np.flatnonzero(this_round.reports["subtracted"] * this_round.weights)
        anchors = {
            index: memory
            for index in subtracted.tolist()
            if (memory := self.reference(this_round.devices[index])) is not None
        }
        remembered = np.zeros(self.length, np.float32)
        for index, memory in anchors.items():
            remembered += float(this_round.weights[index]) * memory
        inflation = self.choices.inflation(this_round.link, plan)

        def term(arrival: Arrival) -> Vector:
            decoded = self.decode(arrival)
            if self.options.memory:
                weight = min(self.options.memory_weight, STEADY / float(inflation[arrival.index]))
                updated = weight * decoded
                if (memory := self.reference(arrival.key.device)) is not None:
                    updated += memory if arrival.index in anchors else (1 - weight) * memory
                self.state[f"spfl_plus/memory/{arrival.key.device}"] = updated
            decoded *= arrival.weight / arrival.q
            return decoded

        return remembered + self.total(term, arrivals)

    def relative_variance(self, link: Link, share: float) -> Values:
        """The noise of a device that sends only as many signs as its link carries."""
        return rotated_variance(link, share, self.length, self.extra_bits)

    def expectation(self, this_round: Round, plan: Plan, gradients: list[Vector]) -> Vector | None:
        """E[ĝ], which is the true mean gradient. Without the rotation it is unknown."""
        if not self.options.rotation:
            return None
        return np.average(gradients, axis=0, weights=this_round.weights).astype(np.float32)

    @classmethod
    def assumptions(cls, options: Any) -> tuple[str, ...]:
        """Memory on the server, if it keeps a running mean of each device."""
        return (*cls.assumes, *["server_memory"] * options.memory)

    @classmethod
    def refuse(cls, setup: schema.Setup, options: Any) -> None:
        """Refuse the paper's allocators, which minimise another objective."""
        if setup.allocator.name not in ("dual", "uniform"):
            raise SettingError(
                f"allocator={setup.allocator.name} cannot serve method=spfl_plus. "
                "Use dual, or uniform for even shares of the band."
            )
