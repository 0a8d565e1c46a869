from itertools import product

import numpy as np
import pytest
from toy import column, distance, replays

import spfl
from spfl.channel.codecs.rotated import RotatedCodec
from spfl.strategy.allocation.least_error import LeastError


def gradients(shape, length):
    rng = np.random.default_rng(1)
    return {
        "gaussian": rng.standard_normal((3, length)),
        "heavy": rng.standard_t(1.5, (3, length)),
        "one-hot": np.eye(3, length),
    }[shape].astype(np.float32)


def check(vectors, channel, state=None, count=2500):
    examples = [20, 30, 50]
    strategy, estimates = replays(
        spfl.SPFLPlusStrategy, vectors, count, examples, state, channel=channel
    )
    mean = np.average(vectors, axis=0, weights=examples)
    error = ((estimates - mean) ** 2).sum(axis=1).mean()
    assert distance(estimates, mean) < 3
    assert error == pytest.approx(strategy.outcome.summary["objective"], rel=0.05)
    assert column(strategy, "q").min() < 0.95
    return strategy


@pytest.mark.parametrize("shape", ["gaussian", "heavy", "one-hot"])
@pytest.mark.parametrize(("length", "gain_db"), [(10, -68), (2000, -60)])
def test_no_bias_and_the_error_that_the_allocator_predicts(shape, length, gain_db):
    check(
        gradients(shape, length),
        {"reference_gain_db": gain_db},
        count=3000 if length == 10 else 1200,
    )


@pytest.mark.parametrize(
    "law", [{}, {"fading": "shared"}, {"distribution": "rician", "shadowing_db": 5}], ids=str
)
def test_the_same_with_moduli_and_a_memory(law):
    vectors = gradients("gaussian", 2000)
    memory = {"memory/0": 0.6 * vectors[0], "memory/1": 3 * vectors[2]}
    strategy = check(vectors, {"reference_gain_db": -46} | law, memory, count=2000)
    assert column(strategy, "modulus_bits").any()
    assert strategy.exchange.round.reports["subtracted"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("length", [10, 2000])
def test_zero_gradients_give_exactly_zero(length):
    strategy, estimates = replays(spfl.SPFLPlusStrategy, np.zeros((3, length)), 5)
    assert not estimates.any() and strategy.outcome.summary["objective"] == 0


@pytest.mark.parametrize("gain_db", [-25, -35, -45, -50])
def test_the_allocator_beats_the_even_split(gain_db):
    link = spfl.Channel(reference_gain_db=gain_db).link(20)
    choices = LeastError.tabulate(link, RotatedCodec(62_006), 0, 3, True)
    importance = np.random.default_rng(0).lognormal(size=20)
    plans = (choices.plan(np.arange(20), importance, even) for even in (False, True))
    ours, even = (importance @ choices.relative_error(link, plan) for plan in plans)
    assert ours < even


@pytest.mark.parametrize("gain_db", [-35, -45, -55])
def test_the_allocator_equals_brute_force(gain_db):
    """Over every combination, moduli on only some of the signs included."""
    link = spfl.Channel(reference_gain_db=gain_db, bandwidth_hz=2e4).link(2)
    codec, importance = RotatedCodec(2048), np.array([1.0, 3.0])
    choices, best = LeastError.tabulate(link, codec, 0, 3, True), np.inf
    signs, alpha = (
        a.reshape(-1, 1) for a in np.meshgrid(range(8, 2049, 24), np.linspace(0.03, 0.97, 30))
    )
    for share in np.linspace(0.03, 0.97, 48):
        beta = np.array([share, 1 - share])
        errors = [codec.inflation(signs, 0) * np.exp(np.minimum(link.need(signs + 32, beta), 600))]
        for bits in (1, 2, 3):
            q = np.exp(-np.minimum(link.need(signs + 32, beta / 2) / alpha, 600))
            p = np.exp(-link.need(signs * bits + 32, beta / 2) / (1 - alpha))
            errors.append(
                (p * codec.inflation(signs, bits) + (1 - p) * codec.inflation(signs, 0)) / q
            )
        best = min(best, importance @ (np.concatenate(errors).min(axis=0) - 1))
    plan = choices.plan(np.arange(2), importance, even=False)
    assert importance @ choices.relative_error(link, plan) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    ("gain_db", "off"), list(product([-40, -65], ["fewer_signs", "modulus_bits"]))
)
def test_switches(gain_db, off):
    channel, switch = {"reference_gain_db": gain_db}, {off: False if off == "fewer_signs" else 0}
    strategy, _ = replays(
        spfl.SPFLPlusStrategy, gradients("gaussian", 2048), 1, channel=channel, **switch
    )
    if off == "fewer_signs":
        assert (column(strategy, "sign_bits") == 2048 + 32).all()
    else:
        assert not column(strategy, "modulus_bits").any()


def test_the_plan_does_not_depend_on_the_fade():
    strategy, _ = replays(
        spfl.SPFLPlusStrategy, gradients("heavy", 500), 20, channel={"reference_gain_db": -62}
    )
    plans = {
        (r["device"], r["alpha"], r["beta"], r["sign_bits"], r["modulus_bits"])
        for r in strategy.rows
    }
    assert len(plans) == 3 and len({row["sign_received"] for row in strategy.rows}) == 2
