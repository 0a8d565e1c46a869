"""What is known of a fade before sending: an estimate whose error has the share ε of its power.

It is the least-mean-square estimate ĥ of a Rayleigh gain h from a noisy pilot. On each antenna
h = ĥ + e, where ĥ is CN(0, 1 − ε) and e is CN(0, ε) and independent of it. The receiver learns the
true gain from the packet itself, so only the choices made beforehand suffer.
"""

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.streams import Key
from spfl.channel.vectors import Values


def sound(link: Link, fades: Values, keys: list[Key]) -> tuple[Values, Values]:
    """Estimate each fade ‖h‖² from a pilot. Returns ‖ĥ‖², and the mismatch h/ĥ."""
    error = link.csi_error
    if not error or link.ideal:
        return fades.copy(), np.ones(len(fades))
    noise = [key.stream("pilot").standard_normal(2 * link.fading.antennas) for key in keys]
    estimates = np.sqrt(error * (1 - error) / 2) * np.array(noise).view(complex)
    estimates[:, 0] += (1 - error) * np.sqrt(fades)  # The noise has no direction, so h may be real.
    return (np.abs(estimates) ** 2).sum(axis=1), np.sqrt(fades) / estimates[:, 0]


def chance_of_estimate(link: Link, threshold: Values) -> Values:
    """P(estimate ≥ threshold)."""
    return np.exp(link.log_success(threshold / (1 - link.csi_error)))


def chance_given(link: Link, estimate: Values, threshold: Values) -> Values:
    """P(fade ≥ threshold | estimate): a non-central χ², or a certainty if there is no error."""
    if not link.csi_error or link.ideal:
        return (estimate >= threshold).astype(float)
    from scipy.stats import ncx2

    scale = 2 / link.csi_error
    return ncx2.sf(scale * threshold, 2 * link.fading.antennas, scale * estimate)


def success_given(link: Link, estimate: Values, plan: Plan) -> tuple[Values, Values]:
    """q and p, given the estimate of the fade that the base packet's first try meets."""
    base, refinement = link.thresholds(plan)
    q = chance_given(link, estimate, base)
    if plan.retransmissions:
        q = 1 - (1 - q) * (1 - np.exp(link.log_success(base))) ** plan.retransmissions
    if link.fading.shared:
        return q, chance_given(link, estimate, refinement)
    return q, np.exp(link.log_success(refinement))
