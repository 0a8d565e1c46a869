"""One round: the body of the loop in the paper's Algorithm 2."""

from collections.abc import Generator, Iterable

from flwr.app import Message

from spfl.channel.transmission import draw_fade
from spfl.strategy.flower.devices import Devices
from spfl.strategy.round.allocate import allocate
from spfl.strategy.round.estimate import estimate
from spfl.strategy.round.fade import carry
from spfl.strategy.round.ledger import account, account_for_silence
from spfl.strategy.round.method import Method
from spfl.strategy.round.overheads import count_overheads
from spfl.strategy.round.report import report
from spfl.strategy.round.step import step
from spfl.strategy.round.upload import Exchange, upload
from spfl.strategy.round.values import Model, Outcome

Playing = Generator[Exchange, Iterable[Message], Outcome]


def play(method: Method, devices: Devices, model: Model) -> Playing:
    """Steps 3 to 7. It pauses once, at the upload, where Flower cuts a strategy's round in two."""
    reports = report(method, devices)  # 3, 4: the model goes down, and norms come up
    overheads = count_overheads(method, reports)
    if not reports.answers:
        return account_for_silence(method, devices.round, reports, overheads, model)
    link = method.link_in(devices.round).only(reports.devices)
    fade = draw_fade(link, method.setup.seed, devices.round)
    planned = allocate(method, devices.round, reports, link, fade)  # 5: α and β
    uploads = yield from upload(method, devices, reports, planned)  # 6: packets go out
    delivery = carry(method.setup.seed, planned, uploads, fade)  # and some are lost
    gradient = estimate(method, planned.plan, reports, delivery)  # 7: ĝ
    stepped = step(method, devices.round, model, gradient, delivery.buffers)  # 7: w − η·ĝ
    return account(method, reports, overheads, planned, delivery, stepped)
