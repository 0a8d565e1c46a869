"""What a round costs before anything goes up: the downlink, and the devices' computing."""

from dataclasses import dataclass

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.schema import Compute
from spfl.strategy.flower.devices import Answers
from spfl.strategy.flower.replies import Report
from spfl.strategy.round.method import Method


@dataclass(frozen=True)
class Overheads:
    """Both are free unless the settings give them a cost."""

    downlink_s: float
    compute_s: float
    """That of the slowest device."""
    compute_j: dict[int, float]


def count_overheads(method: Method, reports: Answers[Report]) -> Overheads:
    """The overheads of a round, before its estimate changes the method's references."""
    downlink_s, compute = downlink_seconds(method, reports.asked), method.setup.compute
    if not compute.cycles_per_example or not reports.answers:
        return Overheads(downlink_s, 0.0, {})
    processed = np.array([report.processed for report in reports.answers.values()])
    seconds, joules = computing(compute, reports.devices, processed)
    by_device = dict(zip(reports.answers, joules.tolist(), strict=True))
    return Overheads(downlink_s, float(seconds.max()), by_device)


def computing(compute: Compute, devices: Values, processed: Values) -> tuple[Values, Values]:
    """Each device's cycles / f seconds, and κ · cycles · f² joules."""
    speeds = np.array(compute.cpu_hz)[devices % len(compute.cpu_hz)]
    cycles = compute.cycles_per_example * processed
    return cycles / speeds, compute.capacitance * cycles * speeds**2


def downlink_seconds(method: Method, devices: list[int]) -> float:
    """The time for the model and the references, in 32-bit floats."""
    if (rate := method.setup.channel.downlink_bps) is None:
        return 0.0
    return (32 * (method.length + method.downlink_values(devices)) + method.extra_bits) / rate
