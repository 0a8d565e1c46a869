"""Turn a finished round into rows for the records, where a base packet counts as signs."""

import numpy as np

from spfl.channel.vectors import Values
from spfl.strategy.flower.devices import Answers, Fault
from spfl.strategy.flower.replies import Report
from spfl.strategy.round.allocate import Planned
from spfl.strategy.round.fade import Delivery
from spfl.strategy.round.method import Method
from spfl.strategy.round.overheads import Overheads
from spfl.strategy.round.step import Stepped
from spfl.strategy.round.values import Model, Outcome

STATUSES = ("timeout", "error", "rejected")
_SCALAR_BITS = 64
Row = dict[str, float | str]


def account_for_silence(
    method: Method, number: int, reports: Answers[Report], overheads: Overheads, model: Model
) -> Outcome:
    """The outcome of a round in which no device reported."""
    rows = _attendance(method, number, reports, reports.faults)
    totals = _with_overheads(_quiet_totals(method, reports, reports.faults), overheads)
    return Outcome(totals, list(rows.values()), _reasons(reports.faults), model)


def account(
    method: Method,
    reports: Answers[Report],
    overheads: Overheads,
    planned: Planned,
    delivery: Delivery,
    stepped: Stepped,
) -> Outcome:
    """The outcome of a round. Absent devices count as neither sent nor lost."""
    faults, this_round = reports.faults | delivery.faults, delivery.round
    present = np.array([device not in faults for device in reports.answers])
    totals = _quiet_totals(method, reports, faults) | _traffic(planned, delivery, present)
    losses = [report.loss for report in reports.answers.values() if report.loss is not None]
    if len(losses) == len(present):
        totals["train_loss"] = float((this_round.weights * losses).sum())
    rows = _attendance(method, this_round.number, reports, faults)
    for device, row in _sending(planned, delivery, present, method.whole_packet).items():
        rows[device] |= row
    for device, joules in overheads.compute_j.items():
        rows[device]["energy_j"] = float(rows[device]["energy_j"]) + joules
    return Outcome(
        summary=_with_overheads(totals, overheads) | planned.plan.notes,
        devices=list(rows.values()),
        faults=_reasons(faults),
        model=stepped.model,
        estimate=stepped.gradient,
        moments=stepped.moments,
        arrived=delivery.acknowledged,
    )


def _with_overheads(totals: dict[str, float], overheads: Overheads) -> dict[str, float]:
    """The model goes down, the slowest device computes, and then all send."""
    joules = sum(overheads.compute_j.values())
    return totals | {
        "downlink_s": overheads.downlink_s,
        "compute_s": overheads.compute_s,
        "compute_j": joules,
        "time_s": overheads.downlink_s + overheads.compute_s + totals["time_s"],
        "energy_j": joules + totals["energy_j"],
    }


def _reasons(faults: dict[int, Fault]) -> dict[int, str]:
    return {device: fault.reason for device, fault in faults.items()}


def _quiet_totals(
    method: Method, reports: Answers[Report], faults: dict[int, Fault]
) -> dict[str, float]:
    """The round's totals before anything is sent."""
    statuses, answers = [fault.status for fault in faults.values()], reports.answers.values()
    return {
        "devices": len(reports.asked) - len(statuses),
        **{status: statuses.count(status) for status in STATUSES},
        "restarted": sum(report.restarted for report in answers),
        **dict.fromkeys(("signs_sent", "signs_lost", "moduli_sent", "moduli_lost", "bits"), 0),
        "report_bits": sum(_SCALAR_BITS * (len(report.numbers) + 1) for report in answers),
        "time_s": method.link.deadline_s,
        "energy_j": 0.0,
        "allocation_s": 0.0,
    }


def _traffic(planned: Planned, delivery: Delivery, present: Values) -> dict[str, float]:
    plan, sent = planned.plan, delivery.transmission
    bases, refinements = present & plan.senders, present & (plan.refinement_bits > 0)
    return {
        "signs_sent": int(bases.sum()),
        "signs_lost": int((bases & ~sent.base_received).sum()),
        "signs_expected": float(delivery.q[present].sum()),
        "moduli_sent": int(refinements.sum()),
        "moduli_lost": int((refinements & ~sent.refinement_received).sum()),
        "bits": int(sent.bits[present].sum()),
        "time_s": planned.round.link.deadline_s * int(sent.attempts[present].max(initial=1)),
        "energy_j": float(sent.energy_j[present].sum()),
        "allocation_s": planned.seconds,
    }


def _attendance(
    method: Method, number: int, reports: Answers[Report], faults: dict[int, Fault]
) -> dict[int, Row]:
    """A row for each sampled device, as if it sent nothing."""
    distances = method.link.cell.distance_m
    return {
        device: {
            "round": number,
            "device": device,
            "distance_m": float(distances[device]),
            "status": faults[device].status if device in faults else "ok",
            **dict.fromkeys(("sign_received", "modulus_received", "attempts", "energy_j"), 0),
        }
        for device in reports.asked
    }


def _sending(planned: Planned, delivery: Delivery, present: Values, whole: bool) -> dict[int, Row]:
    """What each device was to send and did. With `whole`, moduli share the base packet's fate."""
    plan, sent, this_round = planned.plan, delivery.transmission, delivery.round
    q, p = delivery.q, delivery.p
    intended = {
        "weight": this_round.weights,
        "alpha": plan.alpha,
        "beta": plan.band,
        "q": q,
        "p": q if whole else p,
        "sign_bits": plan.base_bits,
        "modulus_bits": plan.refinement_bits,
    }
    happened = {
        "sign_received": sent.base_received.astype(int),
        "modulus_received": (sent.base_received if whole else sent.refinement_received).astype(int),
        "attempts": sent.attempts,
        "energy_j": sent.energy_j,
    }
    columns = {name: column.tolist() for name, column in (intended | happened).items()}
    rows: dict[int, Row] = {}
    for index, device in enumerate(this_round.devices.tolist()):
        rows[device] = {n: columns[n][index] for n in (columns if present[index] else intended)}
        if device not in planned.orders:
            rows[device]["status"] = "silent"
    return rows
