"""The allocation problem: minimise Σ G over α in [0, 1] and Σβ ≤ 1."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spfl.channel.link import Link, with_retries
from spfl.channel.plan import Plan
from spfl.channel.vectors import Values

SCA_MAX_DEVICES = 200
"""The most devices for `sca`, whose program grows with the square of their number."""

# Searches see 1/q grow only slowly past e^500, so that hopeless choices stay finite and ordered.
_STEEPEST = 500.0


@dataclass(frozen=True)
class Allocation:
    """An allocator's answer."""

    alpha: Values
    beta: Values
    lower_bound: float | None = None
    price: float | None = None
    """The price of bandwidth, from which the next round's search starts."""
    solver_failures: int = 0
    history: list[float] = field(default_factory=list)
    """An iterative allocator's objective after each step."""


@dataclass(frozen=True)
class Problem:
    """One round's problem. G is linear in the four per-device energies."""

    link: Link
    sign_bits: int
    modulus_bits: int
    gradient_energy: Values
    compensation_energy: Values
    overlap: Values
    quantization_error: Values
    smoothness: float = 1.0
    retransmissions: int = 0

    def __len__(self) -> int:
        return len(self.link)

    @cached_property
    def coefficients(self) -> Values:
        """A, B, C and D of the paper's G, a row each."""
        own, fill, overlap = self.gradient_energy, self.compensation_energy, self.overlap
        return np.array(
            [
                2 * (3 * overlap - 2 * own - fill),
                np.maximum(own + fill - 2 * overlap, 0),
                self.smoothness * (own - fill + self.quantization_error),
                self.smoothness * fill,
            ]
        )

    @property
    def size(self) -> float:
        """The sum of the gradients' energies, by which the problem is brought to unit scale."""
        return float(self.gradient_energy.sum() or self.compensation_energy.sum() or 1.0)

    def weighted(self, factor: Values | float, devices: slice = slice(None)) -> "Problem":
        """The problem of some of the devices, with each G multiplied by `factor`."""
        return replace(
            self,
            link=self.link.only(devices),
            gradient_energy=self.gradient_energy[devices] * factor,
            compensation_energy=self.compensation_energy[devices] * factor,
            overlap=self.overlap[devices] * factor,
            quantization_error=self.quantization_error[devices] * factor,
        )

    def plan(self, alpha: Values, beta: Values) -> Plan:
        """The `Plan` for an allocation. Each packet takes half of its device's band."""
        return Plan(
            beta=beta,
            alpha=alpha,
            base_bits=np.where(beta > 0, self.sign_bits, 0),
            refinement_bits=np.where((beta > 0) & (alpha < 1), self.modulus_bits, 0),
            halved=True,
            retransmissions=self.retransmissions,
        )

    def needs(self, beta: Values) -> Values:
        """The gain that the signs and the moduli need at full power, stacked."""
        bits = np.array([self.sign_bits, self.modulus_bits]).reshape((2,) + (1,) * beta.ndim)
        return self.link.need(bits, beta / 2)

    def costs(self, alpha: Values, beta: Values) -> Values:
        """Each device's G = A·p + B·p² + C·p/q + D/q, exactly; infinite where 1/q overflows.

        p is the chance of the moduli given the signs, which under shared fading is not their own.
        """
        log_q, log_p = map(self.link.log_success, self.link.thresholds(self.plan(alpha, beta)))
        log_p = self.link.log_refinement(log_q, log_p, self.retransmissions)
        log_q, p = with_retries(log_q, self.retransmissions), np.exp(log_p)
        a, b, c, d = self.coefficients
        with np.errstate(all="ignore"):
            log_moment = np.logaddexp(np.log(np.maximum(c + d, 0)) + log_p, np.log(d * (1 - p)))
            return p * (a + b * p) + np.where(log_moment > -np.inf, np.exp(log_moment - log_q), 0)

    def objective(self, alpha: Values, beta: Values) -> float:
        """Σ G."""
        with np.errstate(over="ignore"):
            return float(self.costs(alpha, beta).sum())

    def search_costs(self, sign_threshold: Values, modulus_threshold: Values | None) -> Values:
        """G for tables of thresholds, fast and always finite. None means that no moduli go."""
        a, b, c, d = self.coefficients
        log_once = self.link.quick_log_success(sign_threshold)
        inverse_q = tempered_inverse(with_retries(log_once, self.retransmissions))
        if modulus_threshold is None:
            return d * inverse_q
        log_p = self.link.quick_log_success(modulus_threshold)
        log_p = self.link.log_refinement(log_once, log_p, self.retransmissions)
        # Smaller values of p change nothing, and arithmetic on them is slow.
        p = np.exp(np.maximum(log_p, -700))
        return p * (a + b * p) + (p * c + d) * inverse_q


def tempered_inverse(log_q: Values) -> Values:
    """1/q, bent so that it stays below e^570 and still falls as q rises."""
    exponent = -log_q
    if (steep := exponent > _STEEPEST).any():
        exponent[steep] = _STEEPEST + np.log1p(np.minimum(exponent[steep] - _STEEPEST, 1e300)) / 10
    return np.exp(exponent)
