"""Plan before the reports are in, so that the orders go down with the model and save an exchange.

A method does not declare that it can: it is asked to plan, and stopped if it reads a report. The
plan is a forecast only. If the reports then show other devices or weights, the method plans again,
and just the devices whose orders change are asked a second time. So no result depends on it.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from spfl.channel.vectors import Values
from spfl.protocol.messages import Packets
from spfl.strategy.round.allocate import Allocation, Planned, allocation_for, orders_of
from spfl.strategy.round.broadcast import Broadcast
from spfl.strategy.round.server import Server


class _NeedsReports(Exception):
    """A method has read a report that has not come yet."""


class _Unheard(Mapping[str, Values]):
    """Stands in for the reports, and notices if they are read."""

    was_read = False

    def __getitem__(self, name: str) -> Values:
        self.was_read = True
        raise _NeedsReports

    def __iter__(self) -> Iterator[str]:
        return iter([self[""]])  # type: ignore[list-item]

    def __len__(self) -> int:
        return len(self[""])


def plan_early(server: Server, sent: Broadcast) -> tuple[Broadcast, Allocation | None]:
    """The broadcast with an order in each request, and their plan, if the method can make it."""
    if not (server.may_plan_early and server.examples):
        return sent, None
    server.survey(sent.number, server.extra_bits)
    if not (devices := [device for device in sent.requests if server.admitted[device]]):
        return sent, None
    usual = next(iter(server.examples.values()))
    examples = {device: server.examples.get(device, usual) for device in devices}
    unheard: Any = _Unheard()
    with suppress(_NeedsReports):
        found = allocation_for(server, sent.number, examples, unheard)
    if unheard.was_read:
        server.plans_from_reports = True
        return sent, None
    orders = orders_of(server, found)
    ordered = {d: sent.requests[d]._replace(order=order.numbers) for d, order in orders.items()}
    return replace(sent, requests=sent.requests | ordered), found


def already_sent(server: Server, sent: Broadcast, planned: Planned) -> dict[int, Packets]:
    """The packets that came with the reports, and that answer the orders of the final plan."""
    # Where nothing is lost, a share of the band means nothing.
    void = {"beta": 0.0} if server.link.ideal else {}
    return {
        device: packets
        for device, order in planned.orders.items()
        if (packets := planned.reported.reports[device].packets) is not None
        and (early := sent.requests[device].order) is not None
        and early | void == order.numbers | void
    }
