import numpy as np
import pytest
from commands import ROOT, TINY

import spfl
from spfl.cli import main
from spfl.conf import compose

pytestmark = pytest.mark.usefixtures("no_picture")
BLOCKAGE = [f"workdir={ROOT}/examples/own_channel", "channel._target_=blockage.Blockage"]
RAYLEIGH = """
import numpy as np, spfl
drawn = []
class Mine(spfl.ChannelModel):
    def draw(self, rng, count, key):
        drawn.append(key)
        return {draw}
    def success(self, threshold, devices):
        return {success}
"""


def own(tmp_path, draw="rng.standard_exponential(count)", success="np.exp(-threshold)"):
    (tmp_path / "channel.py").write_text(RAYLEIGH.format(draw=draw, success=success))
    return [*TINY, "channel._target_=channel.Mine", "workers=1"]


def test_the_example_gives_the_losses_that_it_predicts(tmp_path, capsys):
    words = [*TINY, *BLOCKAGE, "channel.args.chance=0.4", "channel.power_dbm=-18"]
    rows = spfl.run(*words, "method=dds", rounds=150, out=tmp_path / "o", workers=1).devices
    band = 1e7 / 3
    snr = 10 ** ((-18 - 40 + 174) / 10) * rows.distance_m**-2.8 / band
    need = (2 ** (rows.sign_bits / (0.5 * band)) - 1) / snr
    q = 0.6 * np.exp(-need) + 0.4 * np.exp(-need * 10**1.5)
    assert rows.q.to_numpy() == pytest.approx(q) and q.mean() < 0.7
    assert rows.sign_received.mean() == pytest.approx(q.mean(), abs=0.06)
    assert main(["plan", *words, "--picture", "plan.png"]) == 0
    assert f"{q[0]:.4f}" in capsys.readouterr().out


@pytest.mark.parametrize("method", compose.choices("method"))
def test_a_users_rayleigh_channel_loses_what_ours_loses(method, tmp_path):
    words = f"method={method}", "allocator=uniform", "rounds=4", "workers=1"
    ours, theirs = spfl.run(*TINY, *words), spfl.run(*own(tmp_path), *words)
    assert theirs.devices.sign_received.equals(ours.devices.sign_received)
    assert theirs.summary["loss"] == pytest.approx(ours.summary["loss"], rel=1e-4)


def test_each_fade_is_drawn_once_even_for_a_method_that_knows_it(tmp_path):
    spfl.run(*own(tmp_path), method="scheduling", rounds=2)
    from channel import drawn

    assert [key[1:] for key in drawn] == [(n, k) for n in (1, 2) for k in range(3)]


def test_only_a_method_that_assumes_the_fade_is_told_it(monkeypatch):
    monkeypatch.setattr(spfl.SchedulingStrategy, "assumes", ())
    with pytest.raises(ValueError, match="assumes"):
        spfl.run(*TINY, method="scheduling", rounds=1)


@pytest.mark.parametrize("method", ["spfl", "spfl_plus"])
def test_the_allocators_follow_a_law_that_differs_by_device_and_has_an_end(method, tmp_path):
    """Device k's fade is even on [0, k + 1]."""
    law = "rng.uniform(0, key.device + 1, count)", "np.clip(1 - threshold / (devices + 1), 0, 1)"
    words = *own(tmp_path, *law), f"method={method}", "server.fraction=0.7"
    best, even = (
        spfl.run(*words, allocator=a, rounds=n) for a, n in (("dual", 60), ("uniform", 1))
    )
    assert best.rounds.objective[0] <= even.rounds.objective[0]
    assert best.devices.sign_received.mean() == pytest.approx(best.devices.q.mean(), abs=0.08)
    assert not best.summary["warnings"]


@pytest.mark.parametrize(
    ("law", "said"),
    [
        ({"draw": "rng.normal(size=count)"}, "draw gave -"),
        ({"draw": "1.0"}, r"draw must give real numbers of shape \(2,\)"),
        ({"draw": "np.ones(count, complex)"}, "not complex128"),
        ({"success": "np.exp(threshold)"}, "success gave .* not between 0 and 1"),
        ({"success": "threshold * np.nan"}, "success gave nan"),
        ({"success": "1 / 0"}, "failed in success: ZeroDivisionError"),
    ],
)
def test_a_wrong_answer_is_named(law, said, tmp_path):
    with pytest.raises(spfl.SpflError, match=said):
        spfl.run(*own(tmp_path, **law), rounds=1)


def test_a_law_that_disagrees_with_its_draws_is_noticed(tmp_path):
    words = own(tmp_path, draw="rng.standard_exponential(count) / 30")
    warnings = spfl.run(*words, method="dds", rounds=60).summary["warnings"]
    assert any("draw and success" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["channel._target_=collections.Counter"], "is not a spfl.ChannelModel"),
        ([*BLOCKAGE, "channel.args.chanse=1"], "Did you mean chance"),
        ([*BLOCKAGE, "channel.shadowing_db=3"], "draws its own fades"),
        ([*BLOCKAGE, "allocator=sca"], "allocator=sca models only"),
        (["channel.args.chance=1"], "set channel._target_"),
    ],
)
def test_what_cannot_work_is_refused(words, said):
    with pytest.raises(spfl.SpflError, match=said):
        spfl.run(*words)
