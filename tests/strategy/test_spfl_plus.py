from itertools import product

import numpy as np
import pytest
from direct import Bench
from toy import column, distance, replays

import spfl
from spfl.codecs.rotated import RotatedCodec
from spfl.strategy.allocation.least_error import LeastError


def gradients(shape, length):
    rng = np.random.default_rng(1)
    return {
        "gaussian": rng.standard_normal((3, length)),
        "heavy": rng.standard_t(1.5, (3, length)),
        "one-hot": np.eye(3, length),
    }[shape].astype(np.float32)


def check(vectors, channel, count, state=None):
    ours = Bench(spfl.SPFLPlusStrategy, vectors, [20, 30, 50], state, channel=channel)
    estimates, mean = ours.sample(count).estimates, ours.weights @ vectors
    error = ((estimates - mean) ** 2).sum(axis=1).mean()
    assert distance(estimates, mean) < 3
    assert error == pytest.approx(ours.plan.notes["objective"], rel=0.05)
    assert ours.q.min() < 0.95
    return ours


@pytest.mark.parametrize("shape", ["gaussian", "heavy", "one-hot"])
def test_no_bias_and_the_error_that_the_allocator_predicts(shape):
    check(gradients(shape, 2000), {"reference_gain_db": -60}, 1200)


def test_the_same_for_a_short_vector():
    """Its rotation is uniform, so its shape cannot matter."""
    check(gradients("heavy", 10), {"reference_gain_db": -68}, 3000)


@pytest.mark.parametrize(
    "law", [{}, {"fading": "shared"}, {"distribution": "rician", "shadowing_db": 5}], ids=str
)
def test_the_same_with_moduli_and_a_memory(law):
    vectors = gradients("gaussian", 2000)
    memory = {"spfl_plus/memory/0": 0.6 * vectors[0], "spfl_plus/memory/1": 3 * vectors[2]}
    ours = check(vectors, {"reference_gain_db": -46} | law, 1200, memory)
    assert ours.plan.refinement_bits.any()
    assert ours.round.reports["subtracted"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("length", [10, 2000])
def test_zero_gradients_give_exactly_zero(length):
    strategy, estimates = replays(spfl.SPFLPlusStrategy, np.zeros((3, length)), 5)
    assert not estimates.any() and strategy.record.notes["objective"] == 0


@pytest.mark.parametrize("gain_db", [-25, -35, -45, -50])
def test_the_allocator_beats_the_even_split(gain_db):
    link = spfl.Channel(reference_gain_db=gain_db).link(20)
    choices = LeastError.tabulate(link, RotatedCodec(62_006), 0, 3, True)
    importance = np.random.default_rng(0).lognormal(size=20)
    plans = (choices.plan(np.arange(20), importance, even) for even in (False, True))
    ours, even = (importance @ choices.relative_error(link, plan) for plan in plans)
    assert ours < even


@pytest.mark.parametrize(
    ("gain_db", "fading"), [(-35, "shared"), *product([-35, -45, -55], ["independent"])]
)
def test_the_allocator_equals_brute_force(gain_db, fading):
    """Over every combination, moduli on only some of the signs included."""
    link = spfl.Channel(reference_gain_db=gain_db, bandwidth_hz=2e4, fading=fading).link(2)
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
            p = np.minimum(p / q, 1) if fading == "shared" else p
            errors.append(
                (p * codec.inflation(signs, bits) + (1 - p) * codec.inflation(signs, 0)) / q
            )
        best = min(best, importance @ (np.concatenate(errors).min(axis=0) - 1))
    plan = choices.plan(np.arange(2), importance, even=False)
    assert importance @ choices.relative_error(link, plan) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    ("fading", "bandwidth_hz", "depths"),
    [("independent", 1e5, 3), ("shared", 1e5, 3), ("independent", 3e3, 1)],
)
def test_the_table_holds_the_error_of_the_plan_that_it_gives(fading, bandwidth_hz, depths):
    link = spfl.Channel(reference_gain_db=-45, bandwidth_hz=bandwidth_hz, fading=fading).link(6)
    choices = LeastError.tabulate(link, RotatedCodec(2048), 64, 3, True)
    plan = choices.plan(np.arange(6), np.ones(6), even=True)
    tabulated = choices.table[:, choices.grid == 1 / 6, 0].ravel()
    assert tabulated == pytest.approx(choices.relative_error(link, plan), rel=1e-6)
    assert len(set(plan.orders["bits"])) == depths
    uneven = choices.plan(np.arange(6), np.arange(1.0, 7), even=False)
    fitting = np.where(choices.grid <= uneven.beta[:, None] + 1e-12, choices.table[..., 0], np.inf)
    assert (choices.relative_error(link, uneven) <= fitting.min(axis=1) * (1 + 1e-9)).all()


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
