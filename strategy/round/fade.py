"""Fade: the packets cross the channel. What it drops goes no further than this file."""

from dataclasses import dataclass

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.transmission import Fade, Transmission, transmit
from spfl.channel.vectors import Vector
from spfl.strategy.protocol.devices import Answers
from spfl.strategy.round.allocate import Planned
from spfl.strategy.round.upload import Upload
from spfl.strategy.round.values import Arrival, Round


@dataclass(frozen=True)
class Delivery:
    """What reached the server."""

    round: Round
    """With the weight of the devices that failed to upload shared among the others."""
    transmission: Transmission
    arrivals: list[Arrival] | None
    """None if every device failed, so that there was nothing for the channel to lose."""
    buffers: Vector | None = None
    """The mean of those that arrived, by examples."""


def carry(seed: int, planned: Planned, uploads: Answers[Upload], fade: Fade) -> Delivery:
    """The packets whose fade was good enough."""
    this_round, plan = planned.round, planned.plan
    sent, devices = transmit(this_round.link, plan, fade), this_round.devices.tolist()
    gone = np.array([device in uploads.faults for device in devices])
    if gone.all():
        return Delivery(this_round, sent, None)
    this_round, q = this_round.without(gone), this_round.link.success(plan)[0]
    arrivals, buffers = [], []
    for index in np.flatnonzero(sent.base_received & ~gone).tolist():
        device, weight = devices[index], float(this_round.weights[index])
        packets, key = uploads.answers[device], Key(seed, this_round.number, device)
        refinement = packets.refinement if sent.refinement_received[index] else None
        order = planned.orders[device]
        arrivals.append(
            Arrival(index, key, order, packets.base, refinement, weight, float(q[index]))
        )
        buffers.append(packets.buffers)
    if not buffers or not buffers[0].size:
        return Delivery(this_round, sent, arrivals)
    mean = np.average(buffers, axis=0, weights=[arrival.weight for arrival in arrivals])
    return Delivery(this_round, sent, arrivals, mean)
