"""The link budget: what fade a packet needs, and how likely that is."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.fading import Fading
from spfl.channel.vectors import Values

_LN_PER_DB = np.log(10) / 10


@dataclass(frozen=True)
class Plan:
    """How each device sends in one round. A scalar stands for every device.

    A device with `modulus_bits` sends two packets, each on half of its band. A device without
    sends one, on its whole band unless `halved` holds it to half.
    """

    beta: Values
    """β: share of the band."""
    sign_bits: Any
    """Size of the first packet; 0 keeps the device silent."""
    modulus_bits: Any = 0
    """Size of the second packet; 0 if there is none."""
    alpha: Any = 1.0
    """α: share of the device's power for the first packet."""
    halved: bool = False
    retransmissions: int = 0
    """Further tries of a lost first packet."""
    orders: dict[str, Values] = field(default_factory=dict)
    """Numbers for each device's codec."""
    notes: dict[str, float] = field(default_factory=dict)
    """Figures for the round's metrics. `objective` is also a column of rounds.csv."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", np.asarray(self.beta, float))
        for name, kind in (("sign_bits", int), ("modulus_bits", int), ("alpha", float)):
            spread = np.broadcast_to(np.asarray(getattr(self, name), kind), self.beta.shape)
            object.__setattr__(self, name, spread)
        if not (self.beta.min() >= 0 and self.beta.sum() <= 1 + 1e-9):
            raise ValueError("a plan's shares of the band must be at least 0 and sum to at most 1")
        if not (self.alpha.min() >= 0 and self.alpha.max() <= 1):
            raise ValueError("a plan's shares of power must lie between 0 and 1")


@dataclass(frozen=True)
class Link:
    """The uplink of a set of devices. Per-device arrays have the device on their last axis."""

    cell: Cell
    bandwidth_hz: float
    deadline_s: float
    noise_dbm_per_hz: float
    path_loss_exponent: float
    reference_gain_db: float
    fading: Fading = field(default_factory=Fading)
    ideal: bool = False

    def __len__(self) -> int:
        return len(self.cell.distance_m)

    def only(self, devices: Values | slice) -> "Link":
        """The same radio for some of the devices."""
        return replace(self, cell=Cell(self.cell.distance_m[devices], self.cell.power_dbm[devices]))

    @cached_property
    def log_snr(self) -> Values:
        """ln of each device's mean signal-to-noise ratio at full power over the whole band."""
        budget_db = self.cell.power_dbm + self.reference_gain_db - self.noise_dbm_per_hz
        path_loss = self.path_loss_exponent * np.log(self.cell.distance_m)
        return budget_db * _LN_PER_DB - path_loss - np.log(self.bandwidth_hz)

    def need(self, bits: Values | float, band: Values) -> Values:
        """The least gain that carries `bits` by the deadline at full power.

        On a share `band` of the bandwidth B, Shannon's capacity gives
        band / SNR · (2^(bits / (τ·band·B)) − 1). It is infinite where the share is 0.
        """
        with np.errstate(all="ignore"):
            nats = bits * np.log(2) / (self.deadline_s * self.bandwidth_hz * band)
            need = band * np.exp(nats - self.log_snr) * -np.expm1(-nats)
        return np.where(band > 0, np.zeros_like(need) if self.ideal else need, np.inf)

    def thresholds(self, plan: Plan) -> tuple[Values, Values]:
        """The gain that each device's two packets need; infinite for a packet not sent."""
        band = np.where(plan.halved | (plan.modulus_bits > 0), plan.beta / 2, plan.beta)

        def threshold(bits: Values, power: Values) -> Values:
            with np.errstate(all="ignore"):
                return np.where((bits > 0) & (power > 0), self.need(bits, band) / power, np.inf)

        return threshold(plan.sign_bits, plan.alpha), threshold(plan.modulus_bits, 1 - plan.alpha)

    def success(self, plan: Plan) -> tuple[Values, Values]:
        """q and p: the chance that each packet arrives, retransmissions included."""
        log_q, log_p = (self.fading.log_success(gain) for gain in self.thresholds(plan))
        return np.exp(with_retries(log_q, plan.retransmissions)), np.exp(log_p)

    def refinement(self, plan: Plan) -> Values:
        """The chance that a device's moduli arrived, given that its signs did."""
        q, p = self.success(plan)
        if not self.fading.shared:
            return p
        first = np.exp(self.fading.log_success(self.thresholds(plan)[0]))
        rescued = (q - first) / np.maximum(1 - first, 1e-300)
        both = np.minimum(first, p) + np.maximum(p - first, 0) * rescued
        return np.divide(both, q, out=np.zeros_like(q), where=q > 0)


def with_retries(log_q: Values, retries: int) -> Values:
    """ln(1 − (1 − q)^(retries + 1)), accurate for the smallest q."""
    if not retries:
        return log_q
    with np.errstate(divide="ignore"):
        exact = np.log(-np.expm1((retries + 1) * np.log1p(-np.exp(log_q))))
    return np.where(log_q < -40, log_q + np.log(retries + 1), exact)
