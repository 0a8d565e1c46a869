"""Knowing the fade, fill each link with the rotated codec of DRIVE and EDEN.

After Vargaftik et al. (arXiv 2105.08339 and 2108.08842).
"""

from dataclasses import dataclass

import numpy as np

from spfl.channel.codecs.base import Numbers, check_magnitudes
from spfl.channel.codecs.rotated import SCALE_BITS, RotatedCodec
from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.sounding import chance_given, chance_of_estimate
from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.strategy.allocation.search import band_grid, least_cost_shares
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.round import Arrival, Round

_MOST_BITS = 8
_COUNTS = 1000
# With an uncertain fade, a packet is sized for one of these shares of its expected value.
_BACK_OFFS = np.geomspace(0.02, 1.2, 14)
_SCALE = SCALE_BITS // 8


@dataclass(frozen=True)
class JoinedCodec(RotatedCodec):
    """The rotated codec's two parts in one packet, which needs only the last of their scales."""

    def packet_bits(self, signs: Values, bits: Values | int) -> Values:
        """The size of the packet."""
        return self.sign_bits(signs) + np.maximum(self.modulus_bits(signs, bits) - SCALE_BITS, 0)

    def encode(self, kept: Vector, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """The scale, the signs, and the moduli if there are any."""
        signs, moduli = super().encode(kept, order, key)
        return (moduli or signs)[:_SCALE] + signs[_SCALE:] + moduli[_SCALE:], b""

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """An unbiased estimate of the gradient."""
        cut = int(self.sign_bits(int(order["signs"]))) // 8
        moduli = base[:_SCALE] + base[cut:] if order["bits"] else None
        return super().decode(base[:cut], moduli, order, key)

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """The scale is at most twice the norm."""
        check_magnitudes(base, 1, 2 * np.sqrt(report["squared-norm"]))


class RateAdaptiveStrategy(UplinkStrategy):
    """ĝ = Σ w · decoded / (the chance of sending and arriving), which has no bias.

    A packet's error grows as 1/fade, whose mean is infinite. So a weak device is silent in its
    deepest fades, and counts for more in the others.
    """

    codec: JoinedCodec
    assumes = ("fade",)
    whole_packet = True

    class Options(schema.Options):
        """The settings of the rate-adaptive method."""

        silence: float = setting(0.2, "Share of its fades in which a weak device waits", ge=0, lt=1)

    def make_codec(self) -> JoinedCodec:
        """The codec, and a table of its packets, each longer and better than the last."""
        codec = JoinedCodec(self.length)
        whole_bytes = 8 * np.ceil(np.geomspace(1, max(codec.coordinates / 8, 1), _COUNTS))
        signs = np.unique(np.minimum(whole_bytes, codec.coordinates)).astype(int)
        tables = []
        for bits in range(_MOST_BITS + 1):
            sizes = codec.packet_bits(signs, bits) + self.extra_bits
            tables.append([sizes, codec.inflation(signs, bits), signs, np.full(len(signs), bits)])
        ways = np.hstack(tables)
        ways = ways[:, np.lexsort(ways[1::-1])]
        better = np.diff(np.minimum.accumulate(ways[1]), prepend=np.inf) < 0
        self._sizes, self._inflation, self._signs, self._bits = ways[:, better]
        return codec

    def survey(self, link: Link) -> None:
        """The estimate below which each device is in its deepest fades."""
        self._deep = np.zeros(len(link))
        if self.options.silence:
            self._deep = link.quantile(1 - self.options.silence) * (1 - link.csi_error)

    def allocate(self, this_round: Round) -> Plan:
        """Share the band among those that send, for the least error at this round's fades."""
        link, sending = this_round.link, this_round.known_fade >= self._floors(this_round)
        beta, ways = np.zeros(len(link)), np.zeros(len(link), int)
        if sending.any():
            weights = (this_round.weights / np.maximum(self._turns(this_round), 1e-100))[sending]
            loads = weights**2 * this_round.reports["squared-norm"][sending]
            senders, fades = link.only(sending), this_round.known_fade[sending]
            grid = band_grid(len(senders))
            beta[sending] = least_cost_shares(
                grid, loads * self._best(senders, fades, grid[:, None])[0]
            )
            ways[sending] = self._best(senders, fades, beta[None, sending])[1][0]
        orders = {"signs": self._signs[ways], "bits": self._bits[ways]}
        return Plan(beta, sending * self._sizes[ways], orders=orders)

    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """`q` is 1 unless the fade was uncertain."""
        turns = self._turns(this_round).tolist()
        return self.total(lambda a: a.weight / (turns[a.index] * a.q) * self.decode(a), arrivals)

    def expectation(self, this_round: Round, plan: Plan, gradients: list[Vector]) -> Vector:
        """Given the fades, it is the sum over those that send."""
        factors = this_round.weights * plan.senders / np.maximum(self._turns(this_round), 1e-100)
        return (factors @ np.asarray(gradients)).astype(np.float32)

    def _floors(self, this_round: Round) -> Values:
        """The least estimate at which a device sends. One that can send every sign never waits."""
        link, even = this_round.link, np.array(1 / len(this_round.link))
        every_sign = self.codec.packet_bits(np.array(self.codec.coordinates), 0) + self.extra_bits
        floors = np.minimum(self._deep[this_round.devices], link.need(every_sign, even))
        return np.maximum(floors, link.need(self._sizes[0] + 1, even))

    def _turns(self, this_round: Round) -> Values:
        """The chance that each device sends."""
        return chance_of_estimate(this_round.link, self._floors(this_round))

    def _best(self, link: Link, fades: Values, beta: Values) -> tuple[Values, Values]:
        """For rows of shares: the least relative error κ/q − 1, and the packet that gives it."""
        assumed = fades[None]
        if link.csi_error and not link.ideal:
            assumed = _BACK_OFFS[:, None] * (fades + link.fading.antennas * link.csi_error)
        q = np.maximum(chance_given(link, fades, assumed), 1e-9)[:, None]
        ways = np.searchsorted(self._sizes, link.capacity(assumed[:, None], beta), "right") - 1
        # A share on which nothing fits counts as far worse than the shortest packet.
        errors = np.where(ways < 0, 1e3 * self._inflation[0], self._inflation[ways]) / q - 1
        best = errors.argmin(axis=0)[None]
        return errors.min(axis=0), np.maximum(np.take_along_axis(ways, best, axis=0)[0], 0)
