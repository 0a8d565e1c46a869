import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT
from flwr.common import serde
from grid import InProcess, through_flower
from light import device_requirements, light_environment
from loading import on_server

import spfl
from spfl.client_app.app import app

UPLOAD = """
import sys, numpy as np, spfl, toy
import spfl.client_app.app
toy.replays(spfl.{}, np.ones((1, 5000)), 1)
print(*sys.modules)
"""


def loaded(code):
    said = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT / "tests/support", text=True
    )
    return set(said.split())


@pytest.mark.parametrize("strategy", ["SPFLStrategy", "SPFLPlusStrategy"])
def test_reporting_and_uploading_need_no_torch(strategy):
    assert not loaded(UPLOAD.format(strategy)) & {"torch", "cvxpy", "matplotlib", "pandas"}


TRAIN = """
import importlib.util, sys
from flwr.app import *
from flwr.supercore.task_identity import TaskIdentity
from flwr.common import serde
from flwr.proto.message_pb2 import Message as Proto
import spfl.engines.node, spfl.engines.resident
from spfl.client_app.app import app

assert not any(map(importlib.util.find_spec, sys.argv[1:]))
TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1
context = Context(1, 2, {"partition-id": 0, "data-root": "own.npz"}, RecordDict(), {})
for step in ("train", "upload"):
    reply = app(serde.message_from_proto(Proto.FromString(open(step, "rb").read())), context)
print(reply.content["uplink"]["body"].hex())
"""


@pytest.mark.usefixtures("no_picture")
def test_a_device_trains_on_its_own_requirements_alone(tmp_path):
    rng, sent = np.random.default_rng(0), []
    x, y = rng.normal(size=(30, 4)), np.arange(30) % 2
    np.savez("own.npz", x_train=x[:20], y_train=y[:20], x_test=x[20:], y_test=y[20:])

    def recorded(message, context):
        context.node_config["data-root"] = "own.npz"
        step = message.content["uplink"]["step"]
        Path(step).write_bytes(serde.message_to_proto(message).SerializeToString())
        sent.append(app(message, context))
        return sent[-1]

    words = "data=npz", "data.root=own.npz", "method=spfl_plus", "devices=1", "rounds=1"
    through_flower(*words, grid=InProcess(recorded, 1))
    python = light_environment(tmp_path / "env") / "python"
    absent = ["cvxpy", "pandas", "matplotlib", "sklearn", "torchvision"]
    said = subprocess.check_output([python, "-c", TRAIN, *absent], text=True)
    assert bytes.fromhex(said) == sent[-1].content["uplink"]["body"] and len(said) > 200


def test_a_device_without_pandas_says_how_to_read_a_table(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(spfl.SpflError, match=r"data=csv needs pandas.*pip install 'pandas"):
        on_server("data=csv")


def test_a_device_is_held_to_the_same_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(device_requirements()) < set(project["dependencies"])
