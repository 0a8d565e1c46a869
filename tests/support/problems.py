"""Seeded allocation problems, and an exhaustive search that shares no code with the allocators."""

import numpy as np

import spfl.problem_file


def random_case(seed, devices=20, gain_db=None, scale=1.0):
    """A problem in the format of `spfl allocate`, with all four sign cases of A and C."""
    rng = np.random.default_rng(seed)
    listed = []
    for _ in range(devices):
        own = rng.lognormal(0, 1) * scale
        fill = own * rng.choice([0.03, 0.1, 0.7, 1.6, 2.2, 5.0])
        listed.append(
            {
                "distance_m": max(500 * np.sqrt(rng.random()), 5.0),
                "power_dbm": float(rng.choice([-7, -4, 0])),
                "gradient_energy": own,
                "compensation_energy": fill,
                "overlap": rng.choice([0.3, 0.5, 0.8, 0.98]) * np.sqrt(own * fill),
                "quantization_error": own * rng.choice([0.02, 0.15, 1.5]),
            }
        )
    narrow = rng.random() < 0.25
    gain = rng.uniform(-46, -25) + 10 * narrow if gain_db is None else gain_db
    return {
        "bandwidth_hz": 1e7 * (max(devices, 4) / 80 if narrow else max(devices / 20, 1)),
        "noise_dbm_per_hz": -174.0,
        "deadline_s": 0.5,
        "path_loss_exponent": 3.0,
        "sign_bits": 62006,
        "modulus_bits": 186082,
        "reference_gain_db": float(gain),
        "devices": listed,
    }


def problem(case):
    return spfl.problem_file.problem_from(case)


def size(case):
    return sum(device["gradient_energy"] for device in case["devices"])


def device_cost(case, device, alpha, beta):
    """G as the paper's first line writes it, with the capacity formula's 2 in place of 4."""
    band = beta * case["bandwidth_hz"] / 2
    budget_db = device["power_dbm"] + case["reference_gain_db"] - case["noise_dbm_per_hz"]
    snr = 10 ** (budget_db / 10) * device["distance_m"] ** -case["path_loss_exponent"]
    with np.errstate(all="ignore"):
        snr = snr / band
        q, p = (
            np.nan_to_num(np.exp(-(2 ** (bits / (case["deadline_s"] * band)) - 1) / snr / share))
            for bits, share in ((case["sign_bits"], alpha), (case["modulus_bits"], 1 - alpha))
        )
        own, fill = device["gradient_energy"], device["compensation_energy"]
        moment = p * (own + device["quantization_error"]) + (1 - p) * fill
        return (
            (p * p - 4 * p) * own
            + (p * p - 2 * p) * fill
            + (6 * p - 2 * p * p) * device["overlap"]
            + np.where(moment > 0, moment / q, 0)
        )


def objective(case, alpha, beta):
    parts = zip(case["devices"], np.array(alpha), np.array(beta), strict=True)
    return float(sum(device_cost(case, *part) for part in parts))


def exhaustive(case, steps=1000):
    """The least objective with each β a multiple of 1/steps, by dynamic programming."""
    alpha = np.append(1 / (1 + np.exp(-np.linspace(-6, 14, 300))), 1.0)
    beta = np.arange(steps + 1)[:, None] / steps
    best = np.zeros(steps + 1)
    for device in case["devices"]:
        costs = device_cost(case, device, alpha, beta).min(axis=1)
        after = np.full(steps + 1, np.inf)
        for used in np.flatnonzero(np.isfinite(costs)):
            np.minimum(after[used:], best[: steps + 1 - used] + costs[used], out=after[used:])
        best = after
    return float(best[-1])
