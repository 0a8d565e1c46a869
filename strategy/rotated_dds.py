"""DDS with the rotated codec, at one rate for all devices, which may be far below a bit a value."""

from typing import Any, Literal

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.vectors import Values
from spfl.codecs.joined import JoinedCodec
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.strategy.allocation.coding_noise import coding_variance
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.one_packet import OnePacketStrategy, weighted
from spfl.strategy.round import Round


class RotatedDDSStrategy(OnePacketStrategy):
    """Rival: DDS with rotated values, in the longest packet that is seldom enough lost."""

    codec: Any

    class Options(schema.Options):
        """The settings of rotated DDS."""

        outage: float = setting(0.35, "The most that the devices lose on average", gt=0, lt=1)
        weighting: Literal["received", "inverse_q"] = setting(
            "received", "Divide by those received, or by K·q"
        )

    def make_codec(self) -> Any:
        """Rotated values, in one packet of any size."""
        return JoinedCodec(self.length)

    def survey(self, link: Link) -> None:
        """The longest packet that keeps to the outage, or else the shortest of all."""
        ways, share = self.codec.ways(self.extra_bits), np.array(1 / self.senders)
        need = link.need(ways[0][:, None], share)
        q = np.exp(link.quick_log_success(need))[:, self.admitted].mean(axis=1)
        self._way = ways[:, max(int((q >= 1 - self.options.outage).sum()) - 1, 0)]

    def relative_variance(self, link: Link, share: float) -> Values:
        """A weak device sends only some of its signs, each of which adds π/2 times its energy."""
        return coding_variance(link, share, np.pi / 2 * self.length, self.extra_bits)

    def best_chance(self, link: Link, share: float) -> Values:
        """That of the shortest packet."""
        return UplinkStrategy.best_chance(self, link, share)

    def allocate(self, this_round: Round) -> Plan:
        """Even shares, and the same packet from all."""
        size, _, signs, bits = np.outer(self._way, np.ones(len(this_round.devices)))
        return Plan(np.full(len(size), 1 / len(size)), size, orders={"signs": signs, "bits": bits})

    def coefficients(self, this_round: Round, plan: Plan, arrived: Values) -> Values:
        """As `weighting` says."""
        return weighted(self.options.weighting, this_round, plan, arrived)
