"""Report: the sampled devices compute their updates, and answer with a few numbers."""

from dataclasses import dataclass

from spfl.codecs import uncoded
from spfl.codecs.packets import BadReply
from spfl.protocol.messages import RECODE, TRAIN, Model, Report
from spfl.strategy.round.broadcast import Broadcast, broadcast
from spfl.strategy.round.cohort import LACKING, TIMED_OUT, Answers, Cohort, Fault
from spfl.strategy.round.server import Server
from spfl.strategy.round.way_down import WayDown, way_down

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
    down: WayDown


def report(
    server: Server, cohort: Cohort, sent: Broadcast, heard: Answers[Report] | None = None
) -> Reported:
    """Each sampled device's report, or why there is none. The caller may have `heard` them."""
    number, model = sent.number, sent.model
    heard = heard or cohort.train(TRAIN, sent.requests, model, sent.copies)
    if lacking := [device for device, fault in heard.faults.items() if fault is LACKING]:
        requests = {device: sent.requests[device] for device in lacking}
        if downlink := server.downlink:
            requests = {
                d: r._replace(news=downlink.news(d, whole=True)) for d, r in requests.items()
            }
        heard = heard.updated(cohort.train(TRAIN, requests, model, sent.copies))
    heard = _checked(server, model, heard)
    if server.refits(number, model, heard.answers):
        again = broadcast(server, number, model, list(heard.answers))
        heard = heard.updated(cohort.train(RECODE, again.requests, model, again.copies))
        heard = _checked(server, model, heard)
    reports = heard.answers
    server.note_reports(number, model, reports)
    if number == 1 and reports:
        server.refuse_hopeless()
    unreached = {device for device, fault in heard.faults.items() if fault is TIMED_OUT}
    return Reported(number, model, reports, heard.faults, way_down(server, sent, unreached))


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
