"""Checkpoints of format 2 kept the states of the method, the optimiser and the devices together."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import ROOT, TINY
from safetensors.torch import load_file

import spfl
from spfl.store.migration import migrated_state


def test_a_stored_run_with_feedback_and_momentum_ends_where_its_release_did(no_picture):
    shutil.copytree(ROOT / "tests/support/format_2_states", "run")
    assert spfl.run(resume=True, out="run", rounds=6).summary["restarted"] == 0
    found, expected = (load_file(f"run/{n}.safetensors") for n in ("model", "after_6_rounds"))
    torch.testing.assert_close(found, expected)


def test_each_stored_array_goes_to_its_owner():
    names = ["velocity", "moduli/3", "price", "basis", "mine"]
    state = dict.fromkeys(names, np.zeros(1))
    owners = ["method/spfl/moduli/3", "method/spfl/price", "method/basis", "method/mine"]
    assert list(migrated_state(state, ["SPFLStrategy"], True)) == ["optimiser/velocity", *owners]
    assert list(migrated_state(state, [], False)) == [f"method/{name}" for name in names]


def test_a_run_of_an_own_method_resumes_from_another_folder(no_picture, tmp_path):
    own = f"workdir={ROOT}/examples/own_estimator", "method._target_=median.Median"
    spfl.run(*TINY, *own, rounds=1, out=tmp_path / "run")
    assert spfl.run(resume=True, out="run", rounds=2).summary["rounds"] == 2


def test_the_record_of_a_flower_app_is_not_resumed():
    shutil.copytree(ROOT / "tests/support/format_2/run", "run")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("name: mlp", "name: flower_app"))
    with pytest.raises(spfl.SpflError, match="the record of a Flower app"):
        spfl.run(resume=True, out="run")
