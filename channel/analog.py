"""Analog sending: all devices at once, on the same band, so that the air adds their signals."""

from collections.abc import Iterable

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Analog
from spfl.channel.vectors import Values, Vector


def energy_budget(link: Link) -> Values:
    """P·τ·(path gain) / N₀: the energy that each device can bring to the server, before fading."""
    return np.exp(link.log_snr) * link.bandwidth_hz * link.deadline_s


def real_uses(link: Link, band: float) -> int:
    """2Bτ: the real values that a share of the band carries by the deadline."""
    return int(2 * band * link.bandwidth_hz * link.deadline_s * (1 + 1e-12))


def power_shares(link: Link, analog: Analog, squared_norms: Values, estimate: Values) -> Values:
    """The share of its power that each device spends on inverting the fade that it expects."""
    wanted = analog.eta * analog.weights**2 * squared_norms
    reach = energy_budget(link) * estimate
    return np.divide(wanted, reach, out=np.zeros(len(link)), where=wanted > 0)


def superpose(
    link: Link,
    analog: Analog,
    signals: Iterable[tuple[int, Vector]],
    mismatch: Values,
    rng: np.random.Generator,
) -> Vector:
    """What the server hears, over √η: Σ weight · (h/ĥ) · signal, and noise of variance 1/(2η).

    `signals` are by place in the round. Neighbouring reals share a complex symbol, so an error of
    phase mixes them.
    """
    heard = np.zeros(analog.symbols + analog.symbols % 2, np.float32)
    if not link.ideal:
        heard += rng.standard_normal(len(heard), np.float32) * np.float32((2 * analog.eta) ** -0.5)
    for index, signal in signals:
        factor = analog.weights[index] * mismatch[index]
        if np.iscomplexobj(factor):
            pairs = np.pad(signal, (0, len(heard) - len(signal))).view(np.complex64)
            heard += (pairs * np.complex64(factor)).view(np.float32)
        else:
            heard[: analog.symbols] += signal * np.float32(factor)
    return heard[: analog.symbols]
