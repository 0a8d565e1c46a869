"""Antennas, Doppler, estimates of the fade and 3GPP's path loss, each against another source."""

import os

import numpy as np
import pytest
from scipy.special import j0

from spfl import Channel, Plan, SpflError
from spfl.channel import urban
from spfl.channel.sounding import chance_of_estimate, success_given
from spfl.channel.transmission import draw_fade, transmit

RNG = np.random.default_rng(0)


def gaussians(*shape):
    return (RNG.standard_normal(shape) + 1j * RNG.standard_normal(shape)) / np.sqrt(2)


@pytest.mark.parametrize("antennas", [2, 8])
@pytest.mark.parametrize("direct", [0, 3])
def test_antennas_are_maximum_ratio_combining(antennas, direct):
    h = (gaussians(100_000, antennas) + np.sqrt(direct)) / np.sqrt(direct + 1)
    combiner = h.conj() / np.linalg.norm(h, axis=1, keepdims=True)
    combined = np.abs((combiner * h).sum(axis=1)) ** 2
    law = Channel(antennas=antennas, distribution="rician" if direct else "rayleigh").law()
    chances = np.array([0.99, 0.7, 0.3, 0.02])
    thresholds = np.quantile(combined, 1 - chances)
    assert law.success(thresholds) == pytest.approx(chances, abs=0.005)
    assert np.exp(law.quick_log_success(thresholds)) == pytest.approx(chances, abs=0.006)
    drawn = law.draw(RNG, 100_000)[:, None]
    assert (drawn >= thresholds).mean(axis=0) == pytest.approx(chances, abs=0.007)


@pytest.mark.parametrize(
    "law", [{}, {"antennas": 3, "distribution": "nakagami", "shadowing_db": 4}]
)
def test_capacity_and_quantile_are_inverses(law):
    link, band = Channel(**law).link(3), np.array([0.01, 0.2, 0.79])
    fade = link.quantile(0.8)
    assert np.exp(link.log_success(fade)) == pytest.approx([0.8] * 3)
    assert link.need(link.capacity(fade, band), band) == pytest.approx(fade)


def fades(rounds, devices, **settings):
    link = Channel(**settings).link(devices)
    return link, np.array([draw_fade(link, 0, number).base for number in rounds])


@pytest.mark.parametrize("hertz", [0.2, 0.5, 1.2])
def test_fades_correlate_as_clarke_says(hertz):
    """The powers of Rayleigh gains correlate by the square of the gains' own correlation."""
    _, drawn = fades([1000, 1001, 1002], 2500, doppler_hz=hertz)
    expected = j0(2 * np.pi * hertz * 0.5 * np.array([1, 2])) ** 2
    assert np.corrcoef(drawn)[0, 1:] == pytest.approx(expected, abs=0.06)
    assert (drawn >= 0.7).mean() == pytest.approx(np.exp(-0.7), abs=0.03)


def test_drifting_fades_keep_their_law():
    link, drawn = fades([5], 2000, doppler_hz=1, distribution="rician", antennas=2, shadowing_db=2)
    assert (drawn >= 1.5).mean() == pytest.approx(link.fading.success(np.array(1.5)), abs=0.03)


def test_slow_fades_make_a_loss_likelier_after_a_loss_and_no_speed_freezes_them():
    """This is where 1/q fails: it is right on average, but not given what has happened so far."""
    arrived = fades([1, 2], 1000, doppler_hz=0.1)[1] >= 0.7
    assert arrived[1][~arrived[0]].mean() < 0.2 < 0.45 < arrived[1].mean()
    still = fades([1, 9], 3, doppler_hz=0)[1]
    assert (still[0] == still[1]).all()


@pytest.mark.parametrize(("antennas", "retries"), [(1, 0), (3, 0), (1, 2)])
def test_chances_given_an_estimate_are_the_rates_of_arrival(antennas, retries):
    link = Channel(csi_error=0.3, antennas=antennas, radius_m=1).link(20_000)
    fade, beta = draw_fade(link, 0, 1), np.full(len(link), 1 / len(link))
    bits = link.capacity(0.8 * antennas, beta)
    plan = Plan(beta, bits, retransmissions=retries)
    q, arrived = (
        success_given(link, fade.estimate, plan)[0],
        transmit(link, plan, fade).base_received,
    )
    for third in np.array_split(np.argsort(fade.estimate), 3):
        assert arrived[third].mean() == pytest.approx(q[third].mean(), abs=0.02)
    assert np.corrcoef(fade.base, fade.estimate)[0, 1] == pytest.approx(0.7, abs=0.02)
    passing = chance_of_estimate(link.only(slice(1)), np.array([0.5 * antennas]))
    assert (fade.estimate >= 0.5 * antennas).mean() == pytest.approx(passing[0], abs=0.012)
    exact = draw_fade(Channel(antennas=antennas, radius_m=1).link(5), 0, 1)
    assert (exact.base == fade.base[:5]).all() and (exact.estimate == exact.base).all()


@pytest.mark.parametrize("name", ["umi", "uma"])
@pytest.mark.parametrize("carrier_hz", [8e8, 3.5e9, 28e9])
def test_urban_path_loss_is_sionnas(name, carrier_hz):
    if not os.environ.get("CI"):
        pytest.importorskip("sionna")
    import torch
    from sionna.phy.channel import tr38901

    antenna = tr38901.Antenna("single", "V", "omni", carrier_hz)
    kind = {"umi": tr38901.UMiScenario, "uma": tr38901.UMaScenario}[name]
    theirs, ours = kind(carrier_hz, "low", antenna, antenna, "uplink"), urban.SCENARIOS[name]
    distances = np.geomspace(10, 5000, 60)
    places = torch.tensor([[[d, 0, 1.5] for d in distances]], dtype=torch.float32)
    mast = torch.tensor([[[0, 0, {"umi": 10.0, "uma": 25.0}[name]]]])
    outdoors = torch.zeros(1, 60, dtype=torch.bool)
    for in_sight, spread_db in ((True, 4), (False, ours.shadowing_hidden_db)):
        theirs.set_topology(places, mast, 0 * places, 0 * mast, 0 * places, outdoors, los=in_sight)
        loss = ours.loss_db(distances, carrier_hz, in_sight)
        assert loss == pytest.approx(theirs.basic_pathloss.ravel().numpy(), abs=1e-3)
        assert theirs.get_param("sigmaSF").ravel()[0] == pytest.approx(spread_db)
    chance = theirs.los_probability.ravel().numpy()
    assert ours.chance_of_sight(distances) == pytest.approx(chance, abs=1e-5)


def test_a_place_has_one_line_of_sight_and_one_shadow(tmp_path):
    (tmp_path / "c.csv").write_text(
        "device,distance_m\n" + "".join(f"{k},70\n" for k in range(4000))
    )
    link, umi = Channel(path_loss="umi", cell_file="c.csv").link(), urban.SCENARIOS["umi"]
    clear, hidden = umi.loss_db(np.full(2, 70), 3.5e9, np.array([True, False]))
    sight = umi.chance_of_sight(70)
    variance = sight * 4**2 + (1 - sight) * 7.82**2 + sight * (1 - sight) * (hidden - clear) ** 2
    assert -link.path_gain_db.mean() == pytest.approx(sight * clear + (1 - sight) * hidden, abs=0.5)
    assert link.path_gain_db.var() == pytest.approx(variance, rel=0.06)
    snr_db = -4 + link.path_gain_db[7] + 174 - 70
    assert link.only(np.array([7])).log_snr == pytest.approx(snr_db * np.log(10) / 10)
    with pytest.raises(SpflError, match="holds up to 5000 m"):
        Channel(path_loss="uma", radius_m=9000).link()
