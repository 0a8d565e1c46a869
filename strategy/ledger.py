"""Turn a round's plan and transmission into rows for the records."""

import numpy as np

from spfl.channel.transmission import Transmission
from spfl.strategy.exchange import Exchange

STATUSES = ("timeout", "error", "rejected")
_SCALAR_BITS = 64


def round_row(exchange: Exchange, sent: Transmission | None, deadline_s: float) -> dict[str, float]:
    """The round's totals. Absent devices count as neither sent nor lost."""
    statuses = [status for status, _ in exchange.faults.values()]
    reports = exchange.reports.values()
    row: dict[str, float] = {
        "devices": len(exchange.sampled) - len(statuses),
        **{status: statuses.count(status) for status in STATUSES},
        **dict.fromkeys(("signs_sent", "signs_lost", "moduli_sent", "moduli_lost", "bits"), 0),
        "report_bits": sum(_SCALAR_BITS * (len(report.numbers) + 1) for report in reports),
        "time_s": deadline_s,
        "energy_j": 0.0,
        "allocation_s": exchange.allocation_s,
    }
    if exchange.round is None or exchange.plan is None or sent is None:
        return row
    present = np.array([device not in exchange.faults for device in exchange.round.devices])
    signs = present & (exchange.plan.sign_bits > 0)
    moduli = present & (exchange.plan.modulus_bits > 0)
    row |= {
        "signs_sent": int(signs.sum()),
        "signs_lost": int((signs & ~sent.sign_received).sum()),
        "moduli_sent": int(moduli.sum()),
        "moduli_lost": int((moduli & ~sent.modulus_received).sum()),
        "bits": int(sent.bits[present].sum()),
        "time_s": deadline_s * int(sent.attempts[present].max(initial=1)),
        "energy_j": float(sent.energy_j[present].sum()),
    }
    losses = [report.loss for report in reports if report.loss is not None]
    if len(losses) == len(reports):
        row["train_loss"] = float((exchange.round.weights * losses).sum())
    return row | exchange.plan.notes


def device_rows(
    exchange: Exchange, sent: Transmission | None, distances: list[float], whole: bool
) -> list[dict[str, float | str]]:
    """A row for each sampled device. With `whole`, the moduli share the first packet's fate."""
    rows: dict[int, dict[str, float | str]] = {
        device: {
            "round": exchange.number,
            "device": device,
            "distance_m": distances[device],
            "status": exchange.faults.get(device, ("ok",))[0],
            **dict.fromkeys(("sign_received", "modulus_received", "attempts", "energy_j"), 0),
        }
        for device in exchange.sampled
    }
    now, plan = exchange.round, exchange.plan
    if now is None or plan is None or sent is None:
        return list(rows.values())
    q, p = now.link.success(plan)
    planned = {
        "weight": now.weights,
        "alpha": plan.alpha,
        "beta": plan.beta,
        "q": q,
        "p": q if whole else p,
        "sign_bits": plan.sign_bits,
        "modulus_bits": plan.modulus_bits,
    }
    happened = {
        "sign_received": sent.sign_received.astype(int),
        "modulus_received": (sent.sign_received if whole else sent.modulus_received).astype(int),
        "attempts": sent.attempts,
        "energy_j": sent.energy_j,
    }
    devices = now.devices.tolist()
    for name, column in (planned | happened).items():
        for device, value in zip(devices, column.tolist(), strict=True):
            if name in planned or device not in exchange.faults:
                rows[device][name] = value
    for device, bits in zip(devices, plan.sign_bits.tolist(), strict=True):
        if not bits:
            rows[device]["status"] = "silent"
    return list(rows.values())
