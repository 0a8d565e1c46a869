"""Broadcast: sample the devices, and make what each is sent with the model, or in its place."""

from dataclasses import dataclass

from spfl.channel.streams import Key
from spfl.codecs.model_copy import Copy
from spfl.protocol.messages import Model, Request
from spfl.strategy.round.cohort import Cohort
from spfl.strategy.round.server import Server


@dataclass(frozen=True)
class Broadcast:
    """What goes down at the start of a round."""

    number: int
    model: Model
    requests: dict[int, Request]
    copies: dict[int, Copy]
    """Each device's copy of the model. It is empty if the model goes down whole."""


def sample(server: Server, cohort: Cohort, number: int) -> list[int]:
    """The devices that take part, in order. They are the same for every method."""
    available = cohort.available()
    if (count := server.sample_size(len(available))) >= len(available):
        return list(available)
    order = Key(server.setup.seed, number).stream("sampling").permutation(len(server.link))
    there = set(available)
    return sorted([device for device in order.tolist() if device in there][:count])


def broadcast(server: Server, number: int, model: Model, devices: list[int]) -> Broadcast:
    """A request for each of these devices."""
    states, downlink = server.device_states, server.downlink
    requests = {
        device: Request(
            Key(server.setup.seed, number, device),
            server.description,
            server.layout.uncoded,
            server.reference(device),
            states.acks.get(device),
            states.undelivered.get(device),
        )
        for device in devices
    }
    if downlink is None:
        return Broadcast(number, model, requests, {})
    references = (r.reference for r in requests.values() if r.reference is not None)
    downlink.make_room(reference=max((-(-r.nbytes // 4) for r in references), default=0))
    server.refuse_unfit_downlink()
    downlink.advance(number, model, server.layout.uncoded)
    requests = {d: request._replace(news=downlink.news(d)) for d, request in requests.items()}
    return Broadcast(number, model, requests, {d: downlink.copy_of(d) for d in devices})
