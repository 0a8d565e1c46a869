"""Report: the sampled devices get the model, compute their gradients, and answer with scalars."""

from spfl.channel.streams import Key
from spfl.strategy.flower.devices import Answers, Devices
from spfl.strategy.flower.replies import Report
from spfl.strategy.round.method import Method


def report(method: Method, devices: Devices) -> Answers[Report]:
    """Each sampled device's report, or why there is none."""
    everyone, available = len(method.link), set(devices.available)
    order = Key(method.setup.seed, devices.round).stream("sampling").permutation(everyone).tolist()
    sampled = sorted([d for d in order if d in available][: method.sample_size(len(available))])
    return devices.train(sampled, method.reference, method.codec.reports)
