"""What the allocators' good answers would hide: their parts, each against a direct calculation."""

from itertools import product

import numpy as np
import pytest
from problems import device_cost, problem, random_case, size

import spfl
from spfl.codecs.rotated import RotatedCodec
from spfl.strategy.allocation import barrier, dual, sca
from spfl.strategy.allocation.least_error import LeastError
from spfl.strategy.allocation.power import PowerSearch
from spfl.strategy.allocation.problem import tempered_inverse
from spfl.strategy.allocation.search import Shares, band_grid, least_cost_shares


def test_a_packet_without_band_or_power_is_not_charged():
    plan = problem(random_case(0, 3)).plan(np.array([0.5, 1, 0.5]), np.array([0, 0.5, 0.5]))
    assert plan.base_bits.tolist() == [0, 62006, 62006]
    assert plan.refinement_bits.tolist() == [0, 0, 186082]


def test_the_tempered_inverse_is_exact_and_then_still_rises():
    found = tempered_inverse(-np.array([0, 1, 499, 501, 1e3, 1e200]))
    assert found[:3] == pytest.approx(np.exp([0, 1, 499])) and (np.diff(found) > 0).all()
    assert found[3] == pytest.approx(np.exp(500) * 2**0.1)


@pytest.mark.parametrize(("gain_db", "reach", "slack"), [(-30, 1.0, 2e-3), (-52, 4.0, 0.06)])
def test_a_refined_power_has_the_cost_that_is_said_of_it(gain_db, reach, slack):
    case = random_case(0, 20, gain_db)
    search = PowerSearch(problem(case).weighted(1 / size(case)), np.full(20, 0.05))
    centre = search.scan()[0] + 0.4
    found, cost = search.refine(centre, reach)
    alphas = 1 / (1 + np.exp(-found))
    true = [device_cost(case, *pair, 0.05) for pair in zip(case["devices"], alphas, strict=True)]
    finite = np.array(true) < 1e200
    assert cost[finite] == pytest.approx(np.array(true)[finite] / size(case), rel=slack, abs=2e-3)
    assert finite.sum() > 15


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_price_is_what_a_little_more_band_would_gain(scale):
    case = random_case(1, 6, -33, scale)
    cases = [problem(case | {"bandwidth_hz": f * case["bandwidth_hz"]}) for f in (0.9, 1, 1.1)]
    answers = [dual.solve(one) for one in cases]
    less, _, more = (c.objective(a.alpha, a.beta) for c, a in zip(cases, answers, strict=True))
    assert answers[1].price == pytest.approx((less - more) / 0.2, rel=0.2)


def test_the_lower_bound_heeds_a_far_better_share_in_the_first_table():
    beta = np.linspace(0.4, 0.6, 11)[None]
    fine = dual._Table(beta, 1 + (beta - 0.5) ** 2 - 2 * beta, 0 * beta)
    coarse = dual._Table(np.array([[0.1, 0.5]]), np.array([[0.3, 0.0]]), beta)
    assert dual._dual_value(coarse, fine, Shares(beta[:, 5], 0.0, 2.0)) == pytest.approx(-1.5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_shares_for_tabulated_costs_equal_brute_force(seed, scale):
    grid, loads = band_grid(3), scale * np.random.default_rng(seed).lognormal(0, 2, 3)
    found = least_cost_shares(grid, loads / grid[:, None])
    fitting = np.array([shares for shares in product(grid, repeat=3) if sum(shares) <= 1])
    assert found.sum() == pytest.approx(1)
    assert (loads / found).sum() <= 1.01 * (loads / fitting).sum(axis=1).min()


@pytest.mark.parametrize("name", ["sca", "barrier"])
def test_a_history_is_the_objective_from_the_even_split_to_the_answer(name):
    case = problem(random_case(0, 4, -38, scale=50))
    found = {"sca": sca, "barrier": barrier}[name].solve(case)
    ends = (
        case.objective(np.full(4, 0.5), np.full(4, 0.25)),
        case.objective(found.alpha, found.beta),
    )
    assert [found.history[0], found.history[-1]] == pytest.approx(ends)


def test_sca_counts_each_failure_and_keeps_to_its_limit(monkeypatch):
    calls = []
    monkeypatch.setattr(sca._Program, "solve", lambda _, solver: calls.append(solver))
    assert sca.solve(problem(random_case(0, 3, -35))).solver_failures == len(calls) >= 2
    monkeypatch.setattr(sca, "SCA_MAX_DEVICES", 3)
    sca.solve(problem(random_case(0, 3)))
    with pytest.raises(spfl.SpflError, match="limited to 3 devices"):
        sca.solve(problem(random_case(0, 4)))


@pytest.mark.parametrize("gain_db", [-60, -75])
def test_a_weak_device_sends_the_best_whole_number_of_bytes_of_signs(gain_db):
    link, codec = spfl.Channel(reference_gain_db=gain_db).link(1), RotatedCodec(20_000)
    plan = LeastError.tabulate(link, codec, 0, 0, True).plan(np.arange(1), np.ones(1), False)
    counts = np.arange(8, codec.coordinates, 8)
    log_q = link.log_success(link.need(codec.sign_bits(counts)[:, None], np.ones(1)))[:, 0]
    [signs] = plan.orders["signs"]
    assert signs % 8 == 0 and signs == pytest.approx(
        counts[(np.log(counts) + log_q).argmax()], 0.04
    )
