"""Report: the sampled devices get the model, compute their gradients, and answer with scalars."""

from spfl.channel.streams import Key
from spfl.strategy.flower.devices import Answers, Devices
from spfl.strategy.flower.replies import Report
from spfl.strategy.round.method import Method


def report(method: Method, devices: Devices) -> Answers[Report]:
    """Each sampled device's report, or why there is none."""
    everyone = len(method.link)
    sampled = sample(everyone, method.sample_size(everyone), method.setup.seed, devices.round)
    return devices.train(sampled, method.reference, method.codec.reports)


def sample(devices: int, count: int, seed: int, server_round: int) -> list[int]:
    """The devices that take part, in order. They are the same for every method."""
    order = Key(seed, server_round).stream("sampling").permutation(devices)
    return sorted(order[:count].tolist())
