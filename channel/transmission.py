"""One round on the air: draw the fades, drop what exceeds capacity, and count the cost."""

from dataclasses import dataclass

import numpy as np

from spfl.channel.link import Link, Plan
from spfl.channel.streams import Key
from spfl.channel.vectors import Values


@dataclass(frozen=True)
class Transmission:
    """What became of each device's packets."""

    sign_received: Values
    modulus_received: Values
    attempts: Values
    """How often the sign packet went out. Each attempt takes one deadline."""
    bits: Values
    energy_j: Values


def draw_gains(link: Link, seed: int, server_round: int, devices: Values, retries: int) -> Values:
    """A row for each device: the gains of its modulus packet and of each try of its signs."""
    gains = np.empty((len(devices), 2 + retries))
    for row, device in zip(gains, devices, strict=True):
        rng = Key(seed, server_round, int(device)).stream("fading")
        row[:2] = link.fading.draw(rng, 2)
        if retries:
            row[2:] = link.fading.draw(rng, retries)
    if link.fading.shared:
        gains[:, 0] = gains[:, 1]
    return gains


def transmit(link: Link, plan: Plan, gains: Values) -> Transmission:
    """Apply gains from `draw_gains` to a plan."""
    sign_need, modulus_need = link.thresholds(plan)
    through = gains[:, 1:] >= sign_need[:, None]
    received = np.asarray(through.any(axis=1))
    attempts = np.where(received, through.argmax(axis=1) + 1, through.shape[1])
    attempts = attempts * (plan.sign_bits > 0)
    power_share = plan.alpha * attempts + (1 - plan.alpha) * (plan.modulus_bits > 0)
    return Transmission(
        sign_received=received,
        modulus_received=gains[:, 0] >= modulus_need,
        attempts=attempts,
        bits=plan.sign_bits * attempts + plan.modulus_bits,
        energy_j=10 ** (link.cell.power_dbm / 10 - 3) * link.deadline_s * power_share,
    )
