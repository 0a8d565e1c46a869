"""Block fading: the power gain |h|² of a packet, with mean 1 before shadowing."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from spfl.channel.model import ChannelModel
from spfl.channel.streams import Key
from spfl.channel.vectors import Values

# Shadowing is integrated out by the trapezoid rule, which converges geometrically on a Gaussian.
_DEVIATES = np.linspace(-8.0, 8.0, 321)
_LOG_WEIGHTS = -(_DEVIATES**2) / 2 - np.log(np.exp(-(_DEVIATES**2) / 2).sum())


@dataclass(frozen=True)
class Fading(ChannelModel):
    """A small-scale law times log-normal shadowing of median 0 dB, both drawn for each packet.

    With `shared`, a device's sign and modulus packets meet the same draw. Correlation over time
    and between devices is left out.
    """

    distribution: Literal["rayleigh", "rician", "nakagami"] = "rayleigh"
    rician_k: float = 3.0
    nakagami_m: float = 2.0
    shadowing_db: float = 0.0
    shared: bool = False

    @property
    def is_rayleigh(self) -> bool:
        """Whether P(gain ≥ x) is exp(−x), as in the paper."""
        return self.distribution == "rayleigh" and self.shadowing_db == 0

    @property
    def log_reach(self) -> float:
        """Shadowing lengthens the tail."""
        return 1.8 + self.shadowing_db / 2

    def draw(self, rng: np.random.Generator, count: int, key: Key | None = None) -> Values:
        """Independent gains."""
        if self.distribution == "rayleigh":
            gains = rng.standard_exponential(count)
        elif self.distribution == "nakagami":
            gains = rng.gamma(self.nakagami_m, 1 / self.nakagami_m, count)
        else:
            real, imaginary = rng.normal(0, np.sqrt(0.5), (2, count))
            gains = ((real + np.sqrt(self.rician_k)) ** 2 + imaginary**2) / (self.rician_k + 1)
        if self.shadowing_db:
            gains *= 10 ** (rng.normal(0, self.shadowing_db, count) / 10)
        return gains

    def success(self, threshold: Values, devices: Values | None = None) -> Values:
        """P(gain ≥ threshold), alike for every device."""
        return np.exp(self.log_success(threshold))

    def log_success(self, threshold: Values, devices: Values | None = None) -> Values:
        """ln P(gain ≥ threshold)."""
        if self.is_rayleigh:
            return -threshold
        threshold = np.asarray(threshold, float)
        return _log_success(self, threshold.tobytes()).reshape(threshold.shape).copy()

    def quick_log_success(self, threshold: Values, devices: Values | None = None) -> Values:
        """`log_success` from a table, for searches that ask millions of times."""
        if self.is_rayleigh:
            return -threshold
        with np.errstate(divide="ignore", over="ignore"):
            outage = -np.exp(np.interp(np.log(threshold), *_table(self), -np.inf, np.inf))
        return outage


@lru_cache(maxsize=16)
def _log_success(fading: Fading, thresholds: bytes) -> Values:
    """Cached, since a round asks for the same thresholds several times."""
    from scipy.special import logsumexp

    threshold = np.frombuffer(thresholds)
    with np.errstate(all="ignore"):
        if not fading.shadowing_db:
            return _law(fading).logsf(threshold)
        faded = _law(fading).logsf(
            threshold[:, None] / 10 ** (fading.shadowing_db * _DEVIATES / 10)
        )
        return np.minimum(logsumexp(faded + _LOG_WEIGHTS, axis=1), 0.0)


@lru_cache
def _law(fading: Fading) -> Any:
    from scipy import stats

    if fading.distribution == "nakagami":
        return stats.gamma(fading.nakagami_m, scale=1 / fading.nakagami_m)
    if fading.distribution == "rician" and fading.rician_k > 0:
        return stats.ncx2(2, 2 * fading.rician_k, scale=0.5 / (fading.rician_k + 1))
    return stats.expon()


@lru_cache
def _table(fading: Fading) -> tuple[Values, Values]:
    """ln(−ln P) against ln threshold, which is nearly straight for every law."""
    logs = np.sinh(np.linspace(-4.3, 3.7, 1200))
    with np.errstate(divide="ignore"):
        values = np.log(-fading.log_success(np.exp(logs)))
    known = np.isfinite(values)
    logs, values = logs[known], values[known]
    # Past the point where P underflows, go on as an exponential tail does.
    return np.append(logs, logs[-1] + 700), np.append(values, values[-1] + 700)
