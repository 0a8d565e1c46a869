"""Allocate: tell the method what it may know, and turn its plan into an order for each device."""

import time
from dataclasses import dataclass, field

import numpy as np

from spfl.channel.plan import Plan
from spfl.channel.streams import Key
from spfl.channel.transmission import Fade, draw_fade, refuse_impossible
from spfl.channel.vectors import Values
from spfl.protocol.messages import Order
from spfl.strategy.round.report import Reported
from spfl.strategy.round.server import Server
from spfl.strategy.round.values import Round


@dataclass(frozen=True)
class Allocation:
    """A method's plan, what it was made from, and the time that it took."""

    round: Round
    plan: Plan
    fade: Fade
    """The true fade, which the method does not see."""
    method_state: dict[str, Values]
    seconds: float


@dataclass(frozen=True)
class Planned:
    """A round before its upload. It has no allocation if no device is there to send."""

    reported: Reported
    allocation: Allocation | None = None
    orders: dict[int, Order] = field(default_factory=dict)


def allocate(server: Server, reported: Reported) -> Planned:
    """The plan for the devices that reported, but for those that are left out."""
    shown = server.shown(reported.reports)
    reports = {device: report for device, report in shown.items() if server.admitted[device]}
    if not reports:
        return Planned(reported)
    seed, number = server.setup.seed, reported.number
    link = server.link.only(np.array(list(reports)))
    fade = draw_fade(link, seed, number)
    examples = np.array([report.examples for report in reports.values()], float)
    scalars = {n: np.array([r.scalars[n] for r in reports.values()]) for n in server.codec.reports}
    known, bound = fade.estimate if server.knows_fade else None, server.setup.server.max_weight
    this_round = Round(number, link.devices, examples / examples.sum(), scalars, link, known, bound)
    started = time.perf_counter()
    plan = server.method.allocate(this_round)
    seconds = time.perf_counter() - started
    refuse_impossible(link, plan)

    columns = {"alpha": plan.alpha, "beta": plan.beta, **plan.orders}
    rows = np.array([np.broadcast_to(c, len(link)) for c in columns.values()], float).T.tolist()
    orders = {
        device: Order(Key(seed, number, device), dict(zip(columns, row, strict=True)))
        for device, row, sends in zip(reports, rows, plan.senders, strict=True)
        if sends
    }
    allocation = Allocation(this_round, plan, fade, dict(server.method.state), seconds)
    return Planned(reported, allocation, orders)
