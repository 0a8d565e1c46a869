"""Several rounds of each method, against the algorithm written out again in plain NumPy.

The devices' losses are quadratics, so each gradient depends on every earlier round. Only the keyed
random streams are shared with the product. The allocators have oracles of their own, so the
transcriptions take α and β from the records, and check the objective that was minimised.
"""

import numpy as np
import pytest
import torch
from toy import trained

import spfl
from spfl.channel.streams import Key
from spfl.strategy.allocation.bound import one_step_bound

DEVICES, LENGTH, ROUNDS, STEP, GAIN_DB = 4, 48, 12, 0.1, -68
RNG = np.random.default_rng(0)
CENTRES = RNG.standard_normal((DEVICES, LENGTH)) + 1
CURVATURES = RNG.uniform(0.5, 2, (DEVICES, LENGTH))
EXAMPLES = [10, 20, 30, 40]
WEIGHTS = np.array(EXAMPLES) / 100
RADIO = {"reference_gain_db": GAIN_DB}
SNR = 10 ** ((-4 + GAIN_DB + 174) / 10) * spfl.Channel().link(DEVICES).cell.distance_m ** -3.0


def gradients(model):
    return CURVATURES * (model - CENTRES)


def history(kind, **settings):
    settings = {"channel": RADIO, "step": STEP} | settings
    return trained(kind, gradients, LENGTH, EXAMPLES, ROUNDS, **settings)


def needed(bits, share, power=1.0):
    """The fade at which Shannon's capacity carries `bits` in half a second."""
    with np.errstate(all="ignore"):
        return (2 ** (bits / (0.5 * 1e7 * share)) - 1) * 1e7 * share / (SNR * power)


def fades(number):
    """Those of the refinements, and of the base packets."""
    return np.array([Key(0, number, k).stream("fading").exponential(size=2) for k in range(4)]).T


def quantized(gradient, number, device, bits):
    """Signs, moduli and δ². The stream gives a byte for 8 signs, then 2 for each modulus."""
    moduli, raw = np.abs(gradient), Key(0, number, device).stream("quantizer").bit_generator
    raw.random_raw(1)
    chance = raw.random_raw(LENGTH // 4).view("<u2") / 2**16
    levels = np.linspace(moduli.min(), moduli.max(), 2**bits)
    below = np.minimum(np.searchsorted(levels, moduli, "right") - 1, 2**bits - 2)
    low, high = levels[below], levels[below + 1]
    rounded = np.where(chance < (moduli - low) / (high - low), high, low)
    return np.sign(gradient), rounded, ((high - moduli) * (moduli - low)).sum()


@pytest.mark.parametrize(
    "options",
    [
        {"compensation": "global"},
        {"compensation": "local"},
        {"compensation": "none"},
        {"compensation": "global", "normalized": True},
        {"compensation": "global", "channel": RADIO | {"fading": "shared"}},
    ],
    ids=str,
)
def test_spfl(options):
    model, last, own, reused = np.zeros(LENGTH), None, {}, 0
    steps = history(spfl.SPFLStrategy, allocator={"name": "uniform", "smoothness": 2}, **options)
    sign_need, modulus_need = needed(LENGTH, 1 / 8, 0.5), needed(3 * LENGTH + 64, 1 / 8, 0.5)
    q, p = np.exp(-sign_need), np.exp(-modulus_need)
    for number, step in enumerate(steps, 1):
        modulus_fade, sign_fade = fades(number)
        given_signs = p
        if "channel" in options:
            modulus_fade, given_signs = sign_fade, p / q
        estimate, weight, costs, fixed, mean = 0, 0, 0, 0, WEIGHTS @ gradients(model)
        for k, g in enumerate(gradients(model)):
            signs, moduli, error = quantized(g, number, k, 3)
            fill = own.get(k, np.full(LENGTH, np.sqrt(np.mean(g**2))) if last is None else last)
            fill = fill * (options["compensation"] != "none")
            r, overlap = given_signs[k], np.abs(g) @ fill
            costs += WEIGHTS[k] * (
                (r * r - 4 * r + 2 * r / q[k]) * (g @ g)
                + (r * r - 2 * r + 2 * (1 - r) / q[k]) * (fill @ fill)
                + (6 * r - 2 * r * r) * overlap
                + 2 * r / q[k] * error
            )
            fixed += WEIGHTS[k] * (fill @ fill / 2 + g @ g + (g - mean) @ (g - mean) - 2 * overlap)
            if sign_fade[k] >= sign_need[k]:
                whole = modulus_fade[k] >= modulus_need[k]
                estimate += WEIGHTS[k] / q[k] * signs * (moduli if whole else fill)
                weight, reused = weight + WEIGHTS[k] / q[k], reused + (not whole)
                if whole and options["compensation"] == "local":
                    own[k] = moduli
        assert step.record.notes["objective"] == pytest.approx(DEVICES * costs, rel=1e-4)
        spread = WEIGHTS @ ((gradients(model) - mean) ** 2).sum(axis=1)
        assert one_step_bound(step.problem, step.plan, STEP, mean @ mean, spread) == pytest.approx(
            STEP * (-mean @ mean / 2 + fixed + costs / 2), rel=1e-4
        )
        estimate = estimate / weight if "normalized" in options and weight else estimate
        last = np.abs(estimate) if np.any(estimate) else last
        model = model - STEP * estimate
        assert step.model == pytest.approx(model, abs=1e-4)
    assert reused > 5 and q.min() < 0.8


@pytest.mark.parametrize("memory_weight", [0.1, 0.9])
def test_spfl_plus(memory_weight):
    model, memories, subtracted = np.zeros(LENGTH), {}, []
    steps = history(spfl.SPFLPlusStrategy, modulus_bits=0, memory_weight=memory_weight)
    for number, step in enumerate(steps, 1):
        need = needed(step.plan.base_bits, step.plan.beta)
        counts, estimate, error = step.plan.orders["signs"], 0, 0
        inflation = step.strategy.codec.inflation(counts, 0)
        for k, g in enumerate(gradients(model)):
            memory, q = memories.get(k, np.zeros(LENGTH)), np.exp(-need[k])
            subtracted.append((g - memory) @ (g - memory) < g @ g)
            anchor = memory * subtracted[-1]
            estimate += WEIGHTS[k] * anchor
            error += WEIGHTS[k] ** 2 * ((g - anchor) ** 2).sum() * (inflation[k] / q - 1)
            if fades(number)[1][k] >= need[k]:
                normal = Key(0, number, k).stream("rotation").standard_normal((LENGTH, LENGTH))
                basis, triangle = np.linalg.qr(normal)
                rows = (basis * np.sign(np.diag(triangle)))[: counts[k]]
                z = rows @ (g - anchor)
                decoded = LENGTH / len(z) * (z @ z) / np.abs(z).sum() * np.sign(z) @ rows
                estimate += WEIGHTS[k] / q * decoded
                share = min(memory_weight, 0.25 / inflation[k])
                memories[k] = (1 - share) * memory + share * (anchor + decoded)
        assert step.record.notes["objective"] == pytest.approx(error, rel=1e-3)
        model = model - STEP * estimate
        assert step.model == pytest.approx(model, abs=1e-4)
    assert sum(subtracted) > 20 and sum(step.record.totals["signs_lost"] for step in steps) > 3


@pytest.mark.parametrize("method", ["error_free", "dds", "scheduling", "one_bit"])
def test_the_baselines(method):
    kind, options = {
        "error_free": (spfl.ErrorFreeStrategy, {}),
        "dds": (spfl.DDSStrategy, {}),
        "scheduling": (spfl.SchedulingStrategy, {"share": 0.7}),
        "one_bit": (spfl.OneBitStrategy, {"magnitude": 0.3}),
    }[method]
    model, bits = np.zeros(LENGTH), LENGTH if method == "one_bit" else 4 * LENGTH + 64
    for number, step in enumerate(history(kind, **options), 1):
        fade = fades(number)[1]
        arrived = (fade >= needed(bits, 1 / 4)) | (method == "error_free")
        if method == "scheduling":
            arrived = (fade * SNR > (fade * SNR).min()) & (fade >= needed(bits, 1 / 3))
        parts = [quantized(g, number, k, 3) for k, g in enumerate(gradients(model))]
        sent = [signs * (0.3 if method == "one_bit" else moduli) for signs, moduli, _ in parts]
        if arrived.any():
            model = model - STEP * np.average(sent, axis=0, weights=WEIGHTS * arrived)
        assert step.model == pytest.approx(model, abs=1e-4)


@pytest.mark.parametrize(
    ("server", "optimizer"),
    [
        ({"momentum": 0.7}, lambda w: torch.optim.SGD(w, STEP, 0.7)),
        ({"learning_rate": 0.3}, lambda w: torch.optim.SGD(w, 0.3)),
        ({"optimizer": "adam"}, lambda w: torch.optim.Adam(w, 0.003)),
        (
            {"optimizer": "adam", "learning_rate": 0.05, "momentum": 0.5},
            lambda w: torch.optim.Adam(w, 0.05, (0.5, 0.999)),
        ),
    ],
)
def test_the_servers_optimiser_is_torchs(server, optimizer):
    model = torch.zeros(LENGTH)
    theirs = optimizer([model])
    for step in history(spfl.DDSStrategy, server=server):
        model.grad = torch.tensor(step.record.estimate)
        theirs.step()
        assert step.model == pytest.approx(model.numpy(), abs=1e-6)
