"""SP-FL: Algorithm 2 of Yue et al., "Prioritizing Gradient Sign Over Modulus"."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from spfl.channel.plan import Plan
from spfl.channel.streams import Key
from spfl.channel.vectors import Vector
from spfl.codecs.packets import unpack_signs
from spfl.codecs.sign_modulus import SignModulusCodec
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.errors import SettingError
from spfl.strategy.allocation import allocator
from spfl.strategy.allocation.problem import SCA_MAX_DEVICES, Problem
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.round import Arrival, Round


class SPFLStrategy(UplinkStrategy):
    """Signs and moduli travel apart, and signs whose moduli were lost are still used."""

    codec: SignModulusCodec

    class Options(schema.Options):
        """SP-FL's settings."""

        compensation: Literal["global", "local", "seed", "none"] = setting(
            "global", "ḡ: the last global gradient, the device's last moduli, seeded moduli, or 0"
        )
        normalized: bool = setting(False, "Scale the weights w/q of those that arrive to sum to 1")
        sign_retransmissions: int = setting(0, "Further tries of a lost sign packet", ge=0, le=100)

    def allocate(self, this_round: Round) -> Plan:
        """Step 5: minimise Σ G. An ideal channel leaves nothing to decide."""
        problem = self.problem(this_round)
        solve = allocator("uniform" if this_round.link.ideal else self.setup.allocator.name)
        found = solve(problem, float(self.state.get("price", 0)) or None)
        notes = {"objective": problem.objective(found.alpha, found.beta)}
        notes["solver_failures"] = found.solver_failures
        if found.lower_bound is not None and found.price is not None:
            gap = notes["objective"] - found.lower_bound
            notes |= {"lower_bound": found.lower_bound, "optimality_gap": gap, "price": found.price}
        return replace(problem.plan(found.alpha, found.beta), notes=notes)

    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """Step 7: ĝ = Σ w · C · s ⊙ (the moduli, or ḡ if they were lost) / q."""
        total_weight = 1.0
        if self.options.normalized:
            total_weight = sum(arrival.weight / arrival.q for arrival in arrivals)

        def term(arrival: Arrival) -> Vector:
            if arrival.refinement is None:
                moduli = self._compensation(this_round, arrival.index)
            else:
                moduli = self.codec.moduli(arrival.refinement)
                if self.options.compensation == "local":
                    self.state[f"moduli/{arrival.key.device}"] = moduli
            signs = unpack_signs(arrival.base, self.length)
            signs *= moduli
            signs *= arrival.weight / arrival.q / total_weight
            return signs

        estimate = self.total(term, arrivals)
        # A round in which nothing arrived says nothing about the moduli.
        if self.options.compensation in ("global", "local") and estimate.any():
            self.state["moduli"] = np.abs(estimate)
        self.state["price"] = np.array(plan.notes.get("price", 0.0))
        return estimate

    def reference(self, device: int) -> Vector | None:
        """ḡ. A device whose moduli never arrived gets the global one."""
        if self.options.compensation == "none":
            return self._zeros
        return self.state.get(f"moduli/{device}", self.state.get("moduli"))

    def make_codec(self) -> SignModulusCodec:
        """Signs, and stochastically quantized moduli."""
        seeded = self.options.compensation == "seed"
        return SignModulusCodec(self.length, self.setup.quantizer.bits, self.segments, seeded)

    def problem(self, this_round: Round) -> Problem:
        """The round's allocation problem, with each G weighted by its device's examples."""
        own, fill = (
            this_round.reports["squared-norm"],
            this_round.reports["compensation-squared-norm"],
        )
        return Problem(
            this_round.link,
            self.codec.sign_bits + self.extra_bits,
            self.codec.modulus_bits,
            own,
            fill,
            np.minimum(this_round.reports["overlap"], np.sqrt(own * fill)),
            this_round.reports["quantization-error"],
            self.setup.allocator.smoothness,
            self.options.sign_retransmissions,
        ).weighted(this_round.weights * len(this_round.devices))

    def expectation(self, this_round: Round, plan: Plan, gradients: list[Vector]) -> Vector | None:
        """Σ w · s ⊙ (p·|g| + (1 − p)·ḡ), over the devices whose signs can arrive."""
        if self.options.normalized:  # A ratio's mean has no closed form.
            return None
        weights = this_round.weights * (this_round.link.success(plan)[0] > 0)
        mean = np.zeros(self.length, np.float32)
        for index, (g, p) in enumerate(
            zip(gradients, this_round.link.refinement(plan), strict=True)
        ):
            mean += weights[index] * (
                p * g + (1 - p) * np.sign(g) * self._compensation(this_round, index)
            )
        return mean

    @classmethod
    def assumptions(cls, options: Any) -> tuple[str, ...]:
        """The server remembers ḡ."""
        return (*cls.assumes, *["server_memory"] * (options.compensation in ("global", "local")))

    @classmethod
    def refuse(cls, setup: schema.Setup, options: Any) -> None:
        """Retries rest on independent fades, and `sca` on q = exp(−need / α)."""
        if options.sign_retransmissions and not setup.channel.law().redraws:
            raise SettingError(
                "method.sign_retransmissions needs a new fade for each try, which neither "
                "channel.doppler_hz nor channel.trace_file gives."
            )
        if setup.allocator.name != "sca":
            return
        if not setup.channel.law().is_rayleigh:
            raise SettingError(
                "allocator=sca models only channel.distribution=rayleigh with "
                "channel.shadowing_db=0 and one antenna. Use dual or barrier."
            )
        if options.sign_retransmissions:
            raise SettingError(
                "allocator=sca cannot model method.sign_retransmissions. Use dual or barrier."
            )
        if (setup.devices or 0) * setup.server.fraction > SCA_MAX_DEVICES:
            raise SettingError(f"allocator=sca is limited to {SCA_MAX_DEVICES} devices. Use dual.")

    @cached_property
    def _zeros(self) -> Vector:
        return np.zeros(self.length, np.float32)

    def _compensation(self, this_round: Round, index: int) -> Vector:
        key = Key(self.setup.seed, this_round.number, int(this_round.devices[index]))
        squared_norm = float(this_round.reports["squared-norm"][index])
        return self.codec.compensation(self.reference(key.device), squared_norm, key)
