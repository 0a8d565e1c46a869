"""One round: the body of the loop in the paper's Algorithm 2."""

from spfl.protocol.messages import Model, Packets
from spfl.strategy.round.allocate import Planned, allocate
from spfl.strategy.round.carry import carry
from spfl.strategy.round.cohort import Answers, Cohort
from spfl.strategy.round.ledger import Record, account
from spfl.strategy.round.report import report
from spfl.strategy.round.server import Server


def play(server: Server, cohort: Cohort, number: int, model: Model) -> Record:
    """Steps 3 to 7. They come in two halves, since Flower has a strategy stop at the upload."""
    planned = before_upload(server, cohort, number, model)
    packets = cohort.upload(planned.orders)  # 6: the packets go out
    return after_upload(server, planned, packets)


def before_upload(server: Server, cohort: Cohort, number: int, model: Model) -> Planned:
    """The round's first half: from the model to each device's order."""
    reported = report(server, cohort, number, model)  # 3, 4: the model goes down, norms come up
    if number == 1 and reported.reports:
        server.refuse_hopeless()
    return allocate(server, reported)  # 5: α and β


def after_upload(server: Server, planned: Planned, packets: Answers[Packets]) -> Record:
    """The round's second half: from the packets to the next model."""
    delivery = carry(server, planned, packets)  # 6: some packets are lost
    gradient, uncoded = server.estimate(planned.reported, delivery)  # 7: ĝ
    model = server.step(planned.reported, gradient, uncoded)  # 7: w − η·ĝ
    return account(server, planned, delivery, gradient, model)
