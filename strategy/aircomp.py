"""Over-the-air computation with truncated channel inversion.

After Zhu, Wang and Huang (arXiv 1812.11494) and Cao et al. (arXiv 1906.06858).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spfl.channel.analog import energy_budget, real_uses
from spfl.channel.link import Link
from spfl.channel.plan import Analog, Plan
from spfl.channel.sounding import chance_of_estimate
from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector, squared_norm
from spfl.codecs.base import Codec, Numbers
from spfl.codecs.packets import BadReply, comb, pack_floats, unpack_floats
from spfl.conf import schema
from spfl.errors import SettingError
from spfl.strategy.allocation.coding_noise import HARM
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.round import Arrival, Round
from spfl.strategy.round.budgets import methods_that_fit

_THRESHOLDS = np.geomspace(1e-7, 10, 130)[:, None]
_ETAS = 80
# The most that threshold · q² comes to under Rayleigh fading.
_BEST_REACH = 0.18
# Noise averages out over the rounds, and the absence of a device does not. So the bias of leaving
# one out for good counts this many times as much.
_PERSISTENCE = 100


@dataclass(frozen=True)
class SignalCodec(Codec):
    """The gradient as an analog signal. If it is too long, all devices send the same part."""

    symbols: int

    def report(
        self, gradient: Vector, reference: Vector | None, key: Key
    ) -> tuple[Values, Numbers]:
        """The signal, and its squared norm, from which its power follows."""
        return super().report(gradient[self._part(key)], reference, key)

    def encode(self, kept: Values, order: Numbers, key: Key) -> tuple[bytes, bytes]:
        """An empty base packet, and the signal in place of a refinement."""
        return b"", pack_floats(kept)

    def decode(self, base: bytes, refinement: bytes | None, order: Numbers, key: Key) -> Vector:
        """The gradient in a signal. A part of it is scaled up to leave no bias."""
        gradient = np.zeros(self.length, np.float32)
        gradient[self._part(key)] = np.frombuffer(refinement or b"", np.float32)
        return gradient * np.float32(self.length / self.symbols)

    def check(self, base: bytes, refinement: bytes, report: Numbers) -> None:
        """Reject a signal beyond the reported norm, which would exceed the device's power."""
        if squared_norm(unpack_floats(refinement, self.symbols)) > report["squared-norm"] * 1.0001:
            raise BadReply("its signal is beyond the reported norm")

    def _part(self, key: Key) -> Values | slice:
        if self.symbols == self.length:
            return slice(None)
        return comb(self.length, self.symbols, key._replace(device=0).stream("part"))


class AirCompStrategy(UplinkStrategy):
    """Rival: all devices send their gradients at once as analog signals, and the air adds them.

    ĝ = Σ (w/q) · g over the devices whose fade passes their threshold, and noise. Uncoded arrays
    would not survive noise, so they go as packets, on a share of the band and the power.
    """

    codec: SignalCodec
    assumes = ("fade", "synchronised")

    def make_codec(self) -> SignalCodec:
        """A signal of as many values as the band carries."""
        self.__most_aside = aside = min(self.extra_bits / (self.extra_bits + self.length), 0.5)
        uses = self.length if self.link.ideal else real_uses(self.link, 1 - aside)
        return SignalCodec(self.length, min(uses, self.length))

    def survey(self, link: Link) -> None:
        """Set aside a share of the band and the power for the uncoded arrays."""
        self.__aside = min(self.extra_bits / (self.extra_bits + self.length), self.__most_aside)

    def allocate(self, this_round: Round) -> Plan:
        """Silence the deep fades, and raise η until the weakest of the others is at full power."""
        link, fade = this_round.link, this_round.known_fade
        loads = this_round.weights**2 * this_round.reports["squared-norm"]
        budget = energy_budget(link) * (1 - self.__aside)
        thresholds, q = np.zeros(len(link)), np.ones(len(link))
        if loads.any() and not link.ideal:
            thresholds = self.__thresholds(this_round, loads, budget)
            q = chance_of_estimate(link, thresholds)
        sending = (fade >= thresholds) & (q > 0)
        divisors = this_round.bounded(q, sending)
        weights = np.divide(this_round.weights, divisors, out=np.zeros(len(q)), where=sending)
        weights /= this_round.weights[q > 0].sum() or 1
        wanted = weights**2 * this_round.reports["squared-norm"]
        eta = float(np.min((budget * fade)[wanted > 0] / wanted[wanted > 0], initial=1e300))
        noise = 0.0 if link.ideal else self.codec.symbols / (2 * eta)
        return Plan(
            beta=sending * self.__aside / max(sending.sum(), 1),
            base_bits=sending * self.extra_bits,
            alpha=self.__aside,
            notes={"objective": noise * (self.length / self.codec.symbols) ** 2},
            analog=Analog(self.codec.symbols, weights, eta, q),
        )

    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """ĝ: the noisy sum that the server heard, or zeros if no device sent."""
        assert plan.analog is not None
        left_out = [(plan.analog.chance == 0).sum(), len(this_round.devices)]
        self.state["aircomp/left out"] = self.state.get("aircomp/left out", 0) + np.array(left_out)
        return self.total(lambda heard: heard.weight * self.decode(heard), arrivals)

    def relative_variance(self, link: Link, share: float) -> Values:
        """The noise beside a device's signal, if that device is the one to limit η."""
        return HARM * self.length / (2 * _BEST_REACH * np.maximum(energy_budget(link), 1e-100))

    def warnings(self) -> list[str]:
        """Say how often devices were left out as too weak."""
        left_out, turns = self.state.get("aircomp/left out", (0, 1))
        share = f"{100 * left_out / turns:.2g}%"
        text = f"In {share} of their turns, devices were too weak to send at any fade"
        return [f"{text}. The others stood in for them, which is a bias."] * bool(left_out)

    def expectation(self, this_round: Round, plan: Plan, gradients: list[Vector]) -> Vector | None:
        """E[ĝ]: the gradients summed with the plan's weights."""
        assert plan.analog is not None
        return (plan.analog.weights @ np.asarray(gradients)).astype(np.float32)

    @classmethod
    def refuse(cls, setup: schema.Setup, options: Any) -> None:
        """Refuse a band too narrow for one symbol, several antennas, and a link with no air."""
        if setup.channel.name == "budget":
            raise SettingError(
                "method=aircomp has the air add its signals, and channel=budget carries only "
                f"packets. {methods_that_fit()}"
            )
        if setup.channel.bandwidth_hz * setup.channel.deadline_s < 1:
            raise SettingError("method=aircomp needs a band and a deadline that carry one symbol.")
        if setup.channel.antennas > 1:
            raise SettingError(
                "method=aircomp needs channel.antennas=1: maximum-ratio combining follows one "
                "device, and here all send at once."
            )

    def __thresholds(self, this_round: Round, loads: Values, budget: Values) -> Values:
        """The fade below which each device is silent.

        They minimise Σ w²‖g‖²·(1/q − 1) + symbols / (2η), at the η that they assure.
        They depend on the reports and not on the fade, so that q is exact.
        """
        from scipy.special import exp1

        link, missed = this_round.link, this_round.link.csi_error
        q = np.maximum(chance_of_estimate(link, _THRESHOLDS + np.zeros(len(link))), 1e-100)
        # Inverting an estimate ĥ leaves an error of ε/|ĥ|², and this is its mean over those sent.
        leak = missed / (1 - missed) * exp1(_THRESHOLDS / (1 - missed)) if missed else 0
        errors = np.vstack([loads * ((q + leak) / q**2 - 1), np.zeros(len(link))])
        floor = 1e-30 * loads.max()
        assured = np.maximum.accumulate(budget * _THRESHOLDS * q**2 / np.maximum(loads, floor))
        best = assured[-1][loads > 0]
        etas = np.union1d(np.geomspace(best.min() * 1e-6, best.min(), _ETAS), np.sort(best)[:_ETAS])
        # For each η and device, the lowest threshold that assures it; past the last if none does.
        picks = np.array([np.searchsorted(column, etas) for column in assured.T]).T
        left_out = np.sqrt(loads) * (picks == len(_THRESHOLDS))
        total = np.take_along_axis(errors, picks, axis=0).sum(axis=1)
        total += self.codec.symbols / (2 * etas) + _PERSISTENCE * left_out.sum(axis=1) ** 2
        if total.min() > _PERSISTENCE * np.sqrt(loads).sum() ** 2:  # Silence is better.
            return np.full(len(link), np.inf)
        return np.append(_THRESHOLDS, np.inf)[picks[total.argmin()]]
