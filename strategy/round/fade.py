"""Fade: the uploads cross the channel. What it drops or adds up goes no further than this file."""

from dataclasses import dataclass, field, replace

import numpy as np

from spfl.channel.analog import power_shares, superpose
from spfl.channel.plan import Analog
from spfl.channel.streams import Key
from spfl.channel.transmission import Fade, Transmission, transmit
from spfl.channel.vectors import Values, Vector, squared_norm
from spfl.codecs.packets import FLOAT
from spfl.errors import SpflError
from spfl.strategy.flower.devices import Answers, Fault
from spfl.strategy.round.allocate import Planned
from spfl.strategy.round.upload import Upload
from spfl.strategy.round.values import Arrival, Round

# A signal's energy is summed in 32-bit floats.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Delivery:
    """What reached the server, and what became of the rest."""

    round: Round
    """With the weight of the devices that failed to upload shared among the others."""
    faults: dict[int, Fault]
    transmission: Transmission
    q: Values
    p: Values
    arrivals: list[Arrival] | None = None
    """None if every device failed, so that there was nothing for the channel to lose."""
    buffers: Vector | None = None
    """The mean of those that arrived, by examples."""
    acknowledged: dict[int, bool] = field(default_factory=dict)
    """The devices that are told that their base packet arrived, and whether the refinement did."""


def carry(seed: int, planned: Planned, uploads: Answers[Upload], fade: Fade) -> Delivery:
    """The packets whose fade was good enough, or the noisy sum of the analog signals."""
    this_round, plan = planned.round, planned.plan
    sent, devices = transmit(this_round.link, plan, fade), this_round.devices.tolist()
    delivery = Delivery(this_round, uploads.faults, sent, *this_round.success(plan))
    gone = np.array([device in uploads.faults for device in devices])
    if gone.all():
        return delivery
    this_round = this_round.without(gone)
    arrivals, buffers = [], []
    for index in np.flatnonzero(sent.base_received & ~gone).tolist():
        device, weight, q = devices[index], this_round.weights[index], delivery.q[index]
        packets, key = uploads.answers[device], Key(seed, this_round.number, device)
        refinement = packets.refinement if sent.refinement_received[index] else None
        order = planned.orders[device]
        arrivals.append(
            Arrival(index, key, order, packets.base, refinement, float(weight), float(q))
        )
        buffers.append(packets.buffers)
    delivery = replace(delivery, round=this_round, arrivals=arrivals)
    if buffers and buffers[0].size:
        mean = np.average(buffers, axis=0, weights=[arrival.weight for arrival in arrivals])
        delivery = replace(delivery, buffers=mean)
    if plan.analog is None:
        return replace(delivery, acknowledged={a.key.device: bool(a.refinement) for a in arrivals})
    return _summed(delivery, Key(seed, this_round.number), planned, plan.analog, uploads, fade)


def _summed(
    packets: Delivery,
    key: Key,
    planned: Planned,
    analog: Analog,
    uploads: Answers[Upload],
    fade: Fade,
) -> Delivery:
    """The delivery of an analog plan, whose packets held only the buffers."""
    link, plan = planned.round.link, planned.plan
    signals = {
        index: np.frombuffer(uploads.answers[device].refinement, FLOAT)
        for index, device in enumerate(link.devices.tolist())
        if device in uploads.answers
    }
    squared_norms = np.array([squared_norm(signals.get(k, np.zeros(0))) for k in range(len(link))])
    shares = power_shares(link, analog, squared_norms, fade.estimate)
    if (shares > (1 - plan.packet_energy()) * (1 + _ROUNDING)).any():
        raise SpflError("The method's analog plan takes more power than a device has.")
    sent = replace(
        packets.transmission,
        base_received=plan.senders,
        attempts=plan.senders.astype(int),
        energy_j=packets.transmission.energy_j + shares * link.full_energy_j,
    )
    arrivals = []
    if signals:
        heard = superpose(link, analog, signals.items(), fade.mismatch, key.stream("noise"))
        kept = float(planned.round.weights[packets.round.weights > 0].sum())
        arrivals.append(Arrival(-1, key, {}, b"", heard.tobytes(), 1 / kept, 1.0))
    return replace(packets, transmission=sent, arrivals=arrivals)
