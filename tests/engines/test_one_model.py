"""One seed gives one model, whether the devices are called directly or through Flower."""

import pytest
from commands import ROOT, TINY
from grid import through_flower

import spfl
from spfl.conf import compose

pytestmark = pytest.mark.usefixtures("no_picture")
WORDS = [*TINY, "rounds=5", "train.batch_size=8", "server.fraction=0.7"]


def assert_alike(*words):
    local, remote = spfl.run(*words, workers=2), through_flower(*words, "workers=1")
    assert remote.summary["model_sha256"] == local.summary["model_sha256"]
    assert remote.devices.equals(local.devices) and local.devices.sign_received.any()
    measured = ["wall_s", "allocation_s"]
    assert remote.rounds.drop(columns=measured).equals(local.rounds.drop(columns=measured))


@pytest.mark.parametrize("method", compose.choices("method"))
def test_every_method(method):
    assert_alike(*WORDS, f"method={method}", "channel.reference_gain_db=-53")


def test_buffers_local_momentum_and_diagnostics(tmp_path):
    (tmp_path / "my_model.py").write_text((ROOT / "examples/own_model/my_model.py").read_text())
    words = [word for word in WORDS if not word.startswith("model")]
    words += ["model._target_=my_model.SmallNet", "model.width=2", "diagnostics=true"]
    assert_alike(*words, "train.optimizer_args.momentum=0.9")
