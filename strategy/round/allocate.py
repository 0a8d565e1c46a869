"""Allocate: tell the method what it may know, and take its plan."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spfl.channel.analog import real_uses
from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.released import Reported, report_name
from spfl.channel.transmission import Fade
from spfl.codecs.base import Numbers
from spfl.errors import SpflError
from spfl.strategy.flower.devices import Answers
from spfl.strategy.flower.replies import Report
from spfl.strategy.round.method import Method
from spfl.strategy.round.values import Round


@dataclass(frozen=True)
class Planned:
    """A method's plan, what it was made from, and the time that it took."""

    round: Round
    plan: Plan
    orders: dict[int, dict[str, float]]
    """What each device that may send is told."""
    seconds: float


def allocate(
    method: Method, number: int, reports: Answers[Report], link: Link, fade: Fade
) -> Planned:
    """The plan for the devices that reported."""
    answers = reports.answers.values()
    examples, scalars = [a.examples for a in answers], [a.numbers for a in answers]
    this_round = as_known_to(method, number, examples, scalars, link, fade)
    started = time.perf_counter()
    plan = method.allocate(this_round)
    seconds = time.perf_counter() - started
    _refuse_impossible(link, plan)
    return Planned(this_round, plan, _orders(link, plan), seconds)


def as_known_to(
    method: Method,
    number: int,
    examples: list[float],
    scalars: Sequence[Numbers],
    link: Link,
    fade: Fade,
) -> Round:
    """The round as a method may know it. The lists have an entry for each device of the link."""
    columns = {
        name: np.array([numbers[name] for numbers in scalars])
        for name in map(report_name, method.codec.reports)
    }
    known = fade.estimate if "fade" in method.assumptions(method.options) else None
    weights = np.array(examples, float)
    return Round(number, link.devices, weights / weights.sum(), Reported(columns), link, known)


def _refuse_impossible(link: Link, plan: Plan) -> None:
    if plan.beta.shape != (len(link),):
        raise SpflError(f"The method planned for {plan.beta.size} devices; {len(link)} reported.")
    if plan.retransmissions and not link.fading.redraws:
        raise SpflError("The method retransmits, but this channel gives a new try no new fade.")
    if plan.analog and plan.analog.symbols > real_uses(link, 1 - float(plan.beta.sum())):
        raise SpflError("The method's analog signal does not fit the band and the deadline.")


def _orders(link: Link, plan: Plan) -> dict[int, dict[str, float]]:
    columns = {"alpha": plan.alpha, "beta": plan.beta, **plan.orders}
    return {
        int(link.devices[index]): {name: float(column[index]) for name, column in columns.items()}
        for index in np.flatnonzero(plan.senders).tolist()
    }
