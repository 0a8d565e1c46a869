"""Upload: each device that may send gets its order, and answers with its packets."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass, field

from flwr.app import Message

from spfl.channel.plan import Plan
from spfl.channel.vectors import Vector
from spfl.codecs.packets import unpack_floats
from spfl.strategy.flower.devices import Answers, Devices
from spfl.strategy.flower.replies import Report, read_packets
from spfl.strategy.round.allocate import Planned
from spfl.strategy.round.method import Method
from spfl.strategy.round.values import Round


@dataclass(frozen=True)
class Upload:
    """What a device puts on the air. Its buffers ride at the end of the base packet."""

    base: bytes
    refinement: bytes
    buffers: Vector


@dataclass(frozen=True)
class Exchange:
    """A round at its pause: the requests for Flower to send, and what led to them."""

    requests: list[Message] = field(default_factory=list)
    reports: dict[int, Report] = field(default_factory=dict)
    round: Round | None = None
    plan: Plan | None = None


def upload(
    method: Method, devices: Devices, reports: Answers[Report], planned: Planned
) -> Generator[Exchange, Iterable[Message], Answers[Upload]]:
    """Yield the requests, and return the packets in the replies that come back."""
    plan, places = planned.plan, {device: k for k, device in enumerate(reports.answers)}

    def read(device: int, reply: Message) -> Upload:
        base, refinement = read_packets(reply, devices.round, plan.sizes(places[device]))
        cut = len(base) - method.extra_bits // 8
        method.codec.check(base[:cut], refinement, reports.answers[device].numbers)
        return Upload(base[:cut], refinement, unpack_floats(base[cut:], method.extra_bits // 32))

    requests = devices.upload_requests(planned.orders)
    replies = yield Exchange(requests, reports.answers, planned.round, plan)
    return devices.read(list(planned.orders), replies, read)
