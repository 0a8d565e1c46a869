"""Turn a finished round into rows for the records, where a base packet counts as signs."""

import numpy as np

from spfl.channel.vectors import Values, Vector
from spfl.strategy.protocol.devices import Answers, Fault
from spfl.strategy.protocol.replies import Report
from spfl.strategy.round.allocate import Planned
from spfl.strategy.round.fade import Delivery
from spfl.strategy.round.method import Method
from spfl.strategy.round.step import Stepped
from spfl.strategy.round.upload import Upload
from spfl.strategy.round.values import Model, Outcome

STATUSES = ("timeout", "error", "rejected")
_SCALAR_BITS = 64
Row = dict[str, float | str]


def account_for_silence(
    method: Method, number: int, reports: Answers[Report], model: Model
) -> Outcome:
    """The outcome of a round in which no device reported."""
    rows = _attendance(method, number, reports, reports.faults)
    totals = _quiet_totals(method, reports, reports.faults)
    return Outcome(totals, list(rows.values()), _reasons(reports.faults), model)


def account(
    method: Method,
    reports: Answers[Report],
    planned: Planned,
    uploads: Answers[Upload],
    delivery: Delivery,
    gradient: Vector | None,
    stepped: Stepped,
) -> Outcome:
    """The outcome of a round. Absent devices count as neither sent nor lost."""
    faults, this_round = reports.faults | uploads.faults, delivery.round
    present = np.array([device not in faults for device in reports.answers])
    totals = _quiet_totals(method, reports, faults) | _traffic(planned, delivery, present)
    losses = [report.loss for report in reports.answers.values() if report.loss is not None]
    if len(losses) == len(present):
        totals["train_loss"] = float((this_round.weights * losses).sum())
    rows = _attendance(method, this_round.number, reports, faults)
    for device, row in _sending(planned, delivery, present, method.whole_packet).items():
        rows[device] |= row
    if this_round.fade is None:
        totals["signs_expected"] = sum(float(r["q"]) for r in rows.values() if r["status"] == "ok")
    arrived = {a.key.device: a.refinement is not None for a in delivery.arrivals or ()}
    totals |= planned.plan.notes
    devices, reasons = list(rows.values()), _reasons(faults)
    return Outcome(totals, devices, reasons, stepped.model, gradient, stepped.moments, arrived)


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
    bases, refinements = present & (plan.base_bits > 0), present & (plan.refinement_bits > 0)
    return {
        "signs_sent": int(bases.sum()),
        "signs_lost": int((bases & ~sent.base_received).sum()),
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
    q, p = this_round.link.success(plan)
    intended = {
        "weight": this_round.weights,
        "alpha": plan.alpha,
        "beta": plan.beta,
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
