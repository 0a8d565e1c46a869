"""A run of format 2 read its data without safeguards, and resumes so."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import ROOT
from loading import both
from safetensors.torch import load_file

import spfl
from spfl.conf.migration import migrated


@pytest.mark.usefixtures("no_picture")
def test_a_stored_run_with_repeats_a_timestamp_and_large_targets_resumes_to_its_model():
    shutil.copytree(ROOT / "tests/support/format_2_table", "run")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("/home/spfl", str(Path("run").absolute())))
    spfl.run(resume=True, out="run", rounds=4)
    found, expected = (load_file(f"run/{n}.safetensors") for n in ("model", "after_4_rounds"))
    torch.testing.assert_close(found, expected)


def test_stored_arrays_keep_their_scale_their_repeats_and_their_spellings():
    x, y = np.arange(40, dtype="f4").reshape(20, 2) * 100, np.array(["a", "A", "b", "b."] * 5)
    np.savez("d.npz", x_train=x, y_train=y, x_test=x[:8], y_test=y[:8])
    stored = migrated({"data.name": "npz", "data.root": "d.npz"}, 2)
    loaded, train = both(*(f"{n}={v}" for n, v in stored.items() if n.startswith("data.")))
    assert (train.inputs == x).all() and len(loaded.test) == 8 and train.outputs == 4


def test_a_stored_run_on_the_digits_needs_no_setting_of_data():
    assert not {"data.safeguards", "data.standardise"} & set(migrated({"data.name": "digits"}, 2))
