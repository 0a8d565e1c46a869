"""Report: the sampled devices get the model, compute their updates, and answer with numbers."""

from dataclasses import dataclass

from spfl.channel.streams import Key
from spfl.codecs import uncoded
from spfl.codecs.packets import BadReply
from spfl.protocol.messages import RECODE, Model, Report, Request
from spfl.strategy.round.cohort import Answers, Cohort, Fault
from spfl.strategy.round.server import Server

_MOST_EXAMPLES = 1e12
# Gradients are 32-bit floats, so anything larger is an overflow too.
_LARGEST = 1e39


@dataclass(frozen=True)
class Reported:
    """A round after its first exchange."""

    number: int
    model: Model
    reports: dict[int, Report]
    faults: dict[int, Fault]
    downlink_s: float


def report(server: Server, cohort: Cohort, number: int, model: Model) -> Reported:
    """Each sampled device's report, or why there is none."""
    sampled = sample(server, cohort, number)
    heard = _checked(server, model, cohort.train(broadcast(server, number, sampled), model))
    if server.refits(number, model, heard.answers):
        again = cohort.ask(RECODE, broadcast(server, number, list(heard.answers)), model)
        heard = _checked(server, model, Answers.of(again.answers | again.faults | heard.faults))
    reports = heard.answers
    extra_bytes = [sum(report.uncoded.values()) for report in server.shown(reports).values()]
    server.survey(number, 8 * max(extra_bytes, default=0))
    for device, answer in reports.items():
        # The others stand in for one that is left out, so it must not send its share later.
        server.device_states.note(device, answer.holds_state and server.admitted[device])
    return Reported(number, model, reports, heard.faults, _downlink_seconds(server, sampled))


def sample(server: Server, cohort: Cohort, number: int) -> list[int]:
    """The devices that take part, in order. They are the same for every method."""
    available = cohort.available()
    if (count := server.sample_size(len(available))) >= len(available):
        return list(available)
    order = Key(server.setup.seed, number).stream("sampling").permutation(len(server.link))
    there = set(available)
    return sorted([device for device in order.tolist() if device in there][:count])


def broadcast(server: Server, number: int, devices: list[int]) -> dict[int, Request]:
    """What each device is sent beside the model."""
    states = server.device_states
    return {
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


def _downlink_seconds(server: Server, devices: list[int]) -> float:
    """The time for the model and the references, in 32-bit floats."""
    if (rate := server.setup.channel.downlink_bps) is None:
        return 0.0
    values = server.layout.length + server.downlink_values(devices)
    return (32 * values + server.extra_bits) / rate


def _checked(server: Server, model: Model, heard: Answers[Report]) -> Answers[Report]:
    arrays, layout = list(model.values()), server.layout

    def check(device: int, report: Report) -> None:
        for name in server.codec.reports:
            if name not in report.scalars:
                raise BadReply(f"its {name} is missing")
            if not 0 <= (value := report.scalars[name]) <= _LARGEST:
                raise BadReply(f"its {name} is {'negative' if value < 0 else 'not finite'}")
        if report.loss is not None and not abs(report.loss) <= _LARGEST:
            raise BadReply("its loss is not finite")
        if not 0 < report.examples <= _MOST_EXAMPLES:
            raise BadReply(f"it counts {report.examples:g} examples")
        if not 0 <= report.processed <= _MOST_EXAMPLES:
            raise BadReply(f"it processed {report.processed:g} examples")
        for place, size in report.uncoded.items():
            known = place in layout.uncoded
            if not known or size not in (uncoded.usual_bytes(arrays[place]), arrays[place].nbytes):
                raise BadReply("it names an uncoded array that the model does not have")

    return heard.checked(check)
