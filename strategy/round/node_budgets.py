"""Keep to the budgets that nodes announce for themselves, before a run or in the middle of it."""

from spfl.channel.link import Link
from spfl.protocol.messages import Budgets, Model
from spfl.strategy.round.budgets import refuse_unfit
from spfl.strategy.round.server import Server


def adopt(server: Server, budgets: Budgets, model: Model, under_way: bool = False) -> None:
    """Put these budgets on the server's link.

    In a run that is `under_way`, one that cannot work raises an error and leaves all as it was.
    Otherwise the first round refuses it, once all nodes have been heard.
    """
    (up, down), (known_up, known_down) = budgets, server.announced
    if up.items() <= known_up.items() and down.items() <= known_down.items():
        return
    before, link = server.link, server.link.with_budgets(up, down)
    if under_way:
        refuse_unfit(server.method, link)
        server.refuse_unfit_downlink(link)
    server.announced, server.link = (known_up | up, known_down | down), link
    if _limited(link) != _limited(before):  # A method may code otherwise once there is any budget.
        server.fit(model, server.layout.uncoded)
    if server.downlink and link.downlink_bytes is not None:
        server.downlink.share_out(link.downlink_bytes)


def _limited(link: Link) -> tuple[bool, bool]:
    return link.uplink_bytes is not None, link.downlink_bytes is not None
