"""Knowing the fade, fill each link with the rotated codec of DRIVE and EDEN.

After Vargaftik et al. (arXiv 2105.08339 and 2108.08842).
"""

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.sounding import chance_given, chance_of_estimate
from spfl.channel.vectors import Values, Vector
from spfl.codecs.filled import FilledCodec
from spfl.codecs.joined import MOST_BITS, JoinedCodec
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.strategy.allocation.coding_noise import rotated_variance
from spfl.strategy.allocation.filling import filling_plan
from spfl.strategy.allocation.search import band_grid, least_cost_shares
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.round import Arrival, Round

# With an uncertain fade, a packet is sized for one of these shares of its expected value.
_BACK_OFFS = np.geomspace(0.02, 1.2, 14)


class RateAdaptiveStrategy(UplinkStrategy):
    """Rival: knowing the fade, each device sends as many rotated values as its link carries.

    ĝ = Σ w · decoded / (the chance of sending and arriving), which has no bias. A packet's error
    grows as 1/fade, whose mean is infinite. So a weak device is silent in its deepest fades, and
    counts for more in the others.
    """

    codec: JoinedCodec | FilledCodec
    assumes = ("fade",)
    whole_packet = sizes_packets = True

    class Options(schema.Options):
        """The settings of the rate-adaptive method."""

        silence: float = setting(0.2, "Share of its fades in which a weak device waits", ge=0, lt=1)

    def make_codec(self) -> JoinedCodec | FilledCodec:
        """Rotated values, in one packet of any size."""
        return FilledCodec(self.length) if self.link.metered else JoinedCodec(self.length)

    def least_bits(self) -> int:
        """A scale, and a byte of signs."""
        return int(self.codec.sign_bits(1))

    def survey(self, link: Link) -> None:
        """Tabulate the packets, and the estimate below which a device is in a deep fade."""
        if isinstance(self.codec, FilledCodec):
            return
        self.__sizes, self.__inflation, self.__signs, self.__bits = self.codec.ways(self.extra_bits)
        self.__deep = np.zeros(len(link))
        if self.options.silence:
            self.__deep = link.quantile(1 - self.options.silence) * (1 - link.csi_error)

    def allocate(self, this_round: Round) -> Plan:
        """Share the band among those that send, for the least error at this round's fades."""
        if isinstance(self.codec, FilledCodec):
            most = self.codec.packet_bytes(self.codec.coordinates, MOST_BITS)
            return filling_plan(this_round.link, self.extra_bits, most)
        link, sending = this_round.link, this_round.known_fade >= self.__floors(this_round)
        beta, ways = np.zeros(len(link)), np.zeros(len(link), int)
        if link.ideal:
            beta[:], ways[:] = 1 / len(link), len(self.__sizes) - 1
        elif sending.any():
            weights = (
                this_round.weights / np.maximum(self.__chance_of_sending(this_round), 1e-100)
            )[sending]
            loads = weights**2 * this_round.reports["squared-norm"][sending]
            senders, fades = link.only(sending), this_round.known_fade[sending]
            grid = band_grid(len(senders))
            beta[sending] = least_cost_shares(
                grid, loads * self.__best(senders, fades, grid[:, None])[0]
            )
            ways[sending] = self.__best(senders, fades, beta[None, sending])[1][0]
        orders = {"signs": self.__signs[ways], "bits": self.__bits[ways]}
        return Plan(beta, sending * self.__sizes[ways], orders=orders)

    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """ĝ: the sum of the arrivals, each over its chance of both sending and arriving."""
        chances, arrived = (
            self.__chance_of_sending(this_round),
            np.zeros(len(this_round.devices), bool),
        )
        for arrival in arrivals:
            chances[arrival.index] *= arrival.q
            arrived[arrival.index] = True
        divisors = this_round.bounded(chances, arrived).tolist()
        return self.total(lambda a: a.weight / divisors[a.index] * self.decode(a), arrivals)

    def relative_variance(self, link: Link, share: float) -> Values:
        """The noise of a device that sends only as many signs as its link carries."""
        return rotated_variance(link, share, self.length, self.extra_bits)

    def expectation(self, this_round: Round, plan: Plan, gradients: list[Vector]) -> Vector:
        """E[ĝ] given the fades: the weighted sum over those that send."""
        factors = (
            this_round.weights
            * plan.senders
            / np.maximum(self.__chance_of_sending(this_round), 1e-100)
        )
        return (factors @ np.asarray(gradients)).astype(np.float32)

    def __floors(self, this_round: Round) -> Values:
        """The least estimate at which a device sends. One that can send every sign never waits."""
        link, even = this_round.link, np.array(1 / len(this_round.link))
        if link.ideal:
            return np.zeros(len(link))
        every_sign = self.codec.sign_bits(self.codec.coordinates) + self.extra_bits
        floors = np.minimum(self.__deep[this_round.devices], link.need(every_sign, even))
        return np.maximum(floors, link.need(self.__sizes[0] + 1, even))

    def __chance_of_sending(self, this_round: Round) -> Values:
        """The chance that each device sends."""
        return chance_of_estimate(this_round.link, self.__floors(this_round))

    def __best(self, link: Link, fades: Values, beta: Values) -> tuple[Values, Values]:
        """For rows of shares: the least relative error κ/q − 1, and the packet that gives it."""
        assumed = fades[None]
        if link.csi_error and not link.ideal:
            assumed = _BACK_OFFS[:, None] * (fades + link.fading.antennas * link.csi_error)
        q = np.maximum(chance_given(link, fades, assumed), 1e-9)[:, None]
        ways = np.searchsorted(self.__sizes, link.capacity(assumed[:, None], beta), "right") - 1
        # A share on which nothing fits counts as far worse than the shortest packet.
        errors = np.where(ways < 0, 1e3 * self.__inflation[0], self.__inflation[ways]) / q - 1
        best = errors.argmin(axis=0)[None]
        return errors.min(axis=0), np.maximum(np.take_along_axis(ways, best, axis=0)[0], 0)
