"""One round on the air: draw the fades, drop what exceeds capacity, and count the cost."""

from dataclasses import dataclass

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.sounding import sound
from spfl.channel.streams import Key
from spfl.channel.vectors import Values


@dataclass(frozen=True)
class Fade:
    """The fade |h|² that each device's packets will meet in one round."""

    base: Values
    refinement: Values
    estimate: Values
    """What can be known of `base` before sending."""
    mismatch: Values
    """h/ĥ: what is left of `base` by a device that inverts the estimate."""
    streams: list[tuple[np.random.Generator, Key]]
    """Each device's stream, from which the fade of a later try is drawn if there is one."""


@dataclass(frozen=True)
class Transmission:
    """What became of each device's packets."""

    base_received: Values
    refinement_received: Values
    attempts: Values
    """How often the base packet went out. Each attempt takes one deadline."""
    bits: Values
    energy_j: Values


def draw_fade(link: Link, seed: int, server_round: int) -> Fade:
    """The round's fade. It depends on neither the method nor the other devices."""
    keys = [Key(seed, server_round, device) for device in link.devices.tolist()]
    streams = [(key.stream("fading"), key) for key in keys]
    refinement, base = np.array([link.fading.draw(rng, 2, key) for rng, key in streams]).T
    refinement = base if link.fading.shared else refinement
    return Fade(base, refinement, *sound(link, base, keys), streams)


def transmit(link: Link, plan: Plan, fade: Fade) -> Transmission:
    """A packet gets through if its fade reaches the threshold that the plan sets it."""
    base_need, refinement_need = link.thresholds(plan)
    tries = fade.base[:, None]
    if plan.retransmissions:
        later = [link.fading.draw(rng, plan.retransmissions, key) for rng, key in fade.streams]
        tries = np.hstack([tries, later])
    through = tries >= base_need[:, None]
    received = np.asarray(through.any(axis=1))
    attempts = np.where(received, through.argmax(axis=1) + 1, through.shape[1])
    attempts = attempts * (plan.base_bits > 0)
    return Transmission(
        base_received=received,
        refinement_received=fade.refinement >= refinement_need,
        attempts=attempts,
        bits=plan.base_bits * attempts + plan.refinement_bits,
        energy_j=link.full_energy_j * plan.packet_energy(attempts),
    )
