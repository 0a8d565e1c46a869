import numpy as np
import pytest

from spfl import Channel, Plan
from spfl.channel.cell import place_in_disc
from spfl.channel.transmission import draw_fade, transmit

LAWS = [
    {},
    {"distribution": "rician", "rician_k": 4},
    {"distribution": "rician", "rician_k": 0},
    {"distribution": "nakagami", "nakagami_m": 0.7},
    {"shadowing_db": 8},
    {"distribution": "rician", "shadowing_db": 4},
    {"distribution": "nakagami", "nakagami_m": 3, "shadowing_db": 6},
]
ALPHA, BETA = np.array([0.2, 0.5, 0.7, 0.9]), np.array([0.4, 0.1, 0.3, 0.2])


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_q_and_p_are_the_rates_at_which_capacity_suffices(law):
    link = Channel(reference_gain_db=-36, **law).link(4, seed=1)
    gains = link.fading.draw(np.random.default_rng(0), 200_000)[:, None]
    watts = 10 ** (-4 / 10 - 3) * 10**-3.6 * link.cell.distance_m**-3.0
    band, noise = BETA * 1e7 / 2, 10 ** (-174 / 10 - 3)
    predicted = link.success(Plan(BETA, 62_008, 186_664, ALPHA))
    for chance, bits, power in zip(predicted, (62_008, 186_664), (ALPHA, 1 - ALPHA), strict=True):
        capacity = band * np.log2(1 + power * watts * gains / (band * noise))
        assert chance == pytest.approx((capacity >= bits / 0.5).mean(axis=0), abs=0.004)
        assert chance.min() < 0.9 and chance.max() > 0.1


@pytest.mark.parametrize("law", LAWS[1:], ids=str)
def test_the_search_table_follows_the_exact_law(law):
    fading, thresholds = Channel(**law).law(), np.geomspace(1e-4, 6, 50)
    exact = fading.log_success(thresholds)
    assert fading.quick_log_success(thresholds) == pytest.approx(exact, rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("fading", ["independent", "shared"])
@pytest.mark.parametrize("retries", [0, 2])
def test_drawn_rounds_match_q_p_and_their_cost(fading, retries):
    link = Channel(reference_gain_db=-39, fading=fading).link(4, seed=1)
    plan = Plan(BETA, 62_008, 186_664, ALPHA, retransmissions=retries)
    rounds = [transmit(link, plan, draw_fade(link, 0, n)) for n in range(4000)]
    signs = np.array([sent.base_received for sent in rounds])
    moduli = np.array([sent.refinement_received for sent in rounds])
    once, p = link.success(Plan(BETA, 62_008, 186_664, ALPHA))
    q = 1 - (1 - once) ** (retries + 1)
    assert link.success(plan)[0] == pytest.approx(q)
    assert signs.mean(axis=0) == pytest.approx(q, abs=0.03)
    assert moduli.mean(axis=0) == pytest.approx(p, abs=0.03)
    assert (signs & moduli).mean(axis=0) == pytest.approx(q * link.refinement(plan), abs=0.03)
    joules = 10**-3.4 * 0.5 * (ALPHA * q / once + 1 - ALPHA)
    assert np.mean([sent.energy_j for sent in rounds], axis=0) == pytest.approx(joules, rel=0.03)


def test_a_device_meets_the_same_fade_whoever_else_takes_part():
    link = Channel(distribution="rician", shadowing_db=3).link(3)
    whole, part = draw_fade(link, 5, 7), draw_fade(link.only(np.array([2])), 5, 7)
    assert (part.base[0], part.refinement[0]) == (whole.base[2], whole.refinement[2])
    assert len({*whole.base, *whole.refinement, *draw_fade(link, 5, 8).base}) == 9


def test_the_edges_give_zero_and_not_nan():
    plan = Plan(np.array([0.0, 1e-300, 0.3, 0.3]), 1000, 3000, np.array([0.5, 0.5, 0.0, 1.0]))
    q, p = Channel().link(4).success(plan)
    assert q[:3].tolist() == [0, 0, 0] and q[3] > 0
    assert p[[0, 1, 3]].tolist() == [0, 0, 0] and p[2] > 0


def test_quantiles_give_every_seed_the_same_distances_in_another_order():
    a, b = (Channel(placement="quantiles").link(4, seed).cell.distance_m for seed in (0, 1))
    assert sorted(a) == sorted(b) == pytest.approx(500 * np.sqrt([1 / 8, 3 / 8, 5 / 8, 7 / 8]))
    assert a.tolist() != b.tolist()


def test_devices_fill_the_disc_evenly_and_keep_their_places():
    distances = place_in_disc(3, 4000, 500, 0).distance_m
    assert (distances < 250).mean() == pytest.approx(0.25, abs=0.02)
    assert (place_in_disc(3, 10, 500, 0).distance_m == distances[:10]).all()
