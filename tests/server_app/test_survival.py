import os
import random
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, TINY, command, rounds_done, started, summary, wait_until

import spfl
from spfl.errors import Diverged
from spfl.store.checkpoint import Checkpoint

STATEFUL = [*TINY, "server.momentum=0.5", "train.batch_size=8", "train.learning_rate=0.05"]
pytestmark = pytest.mark.usefixtures("no_picture")


def assert_same(folder, whole):
    resumed = spfl.load(folder)
    assert resumed.summary["model_sha256"] == whole.summary["model_sha256"]
    assert resumed.devices.equals(whole.devices)
    steady = ["round", "clock_s", "total_energy_j", "total_bits", "train_loss"]
    assert resumed.rounds[steady].equals(whole.rounds[steady])


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


@pytest.mark.parametrize(
    "method", ["method.compensation=local", "method=spfl_plus", "allocator=sca", "server.decay=0.5"]
)
def test_a_finished_run_extends_to_the_same_model(method):
    words = [*STATEFUL, "server.decay_every=3", method]
    spfl.run(*words, rounds=4, out="run")
    spfl.run(resume=True, out="run", rounds=9)
    assert_same("run", spfl.run(*words, rounds=9))


def test_a_folder_of_format_1_opens_and_resumes():
    shutil.copytree(ROOT / "tests/support/format_1", "run")
    old = spfl.load("run")
    new = spfl.run(resume=True, out="run", rounds=4)
    assert new.devices[: len(old.devices)].equals(old.devices) and new.summary["clock_s"] == 2


def test_resume_names_the_settings_that_changed():
    spfl.run(*TINY, rounds=3, out="run")
    before = contents("run")
    for words, said in [
        (["seed=1", "channel.power_dbm=0"], "seed was 0 and is now 1; channel.power_dbm was -4.0"),
        (["method=dds"], "method was spfl and is now dds"),
        (["channel.reference_gain_db=-35"], "channel.reference_gain_db was -48"),
        (["rounds=2"], "more than rounds=2"),
    ]:
        with pytest.raises(spfl.SpflError, match=said):
            spfl.run(*words, resume=True, out="run")
    assert contents("run") == before


def test_resume_notices_a_changed_cell(tmp_path):
    (tmp_path / "c.csv").write_text("device,distance_m\n0,10\n")
    spfl.run("channel.cell_file=c.csv", rounds=1, out="run")
    (tmp_path / "c.csv").write_text("device,distance_m\n0,20\n")
    with pytest.raises(spfl.SpflError, match="cell_file"):
        spfl.run(resume=True, out="run", rounds=2)


@pytest.mark.processes
def test_killed_at_any_moment():
    """With a checkpoint in every round, most of the kills land in or near one."""
    words, rng = (
        [*STATEFUL, "method=spfl_plus", "rounds=150", "checkpoint_every=1"],
        random.Random(0),
    )
    for mark in (1, 30, 60):
        process = started("run", *words, "out=run", "resume=true")
        wait_until(lambda: rounds_done("run") >= mark)  # noqa: B023
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    spfl.run(resume=True, out="run")
    assert_same("run", spfl.run(*words, "checkpoint_every=1000"))


@pytest.mark.processes
def test_killed_halfway_through_writing_a_checkpoint(tmp_path):
    (tmp_path / "dying.py").write_text(
        "import os, pathlib, spfl, spfl.store.checkpoint as c\n"
        "class Dying(spfl.SPFLStrategy): pass\n"
        "whole = c.save_file\n"
        "def half(tensors, path, header):\n"
        "    whole(tensors, path, header)\n"
        "    if '\"round\": 4' in header['run'] and os.environ.get('DIE'):\n"
        "        os.truncate(path, 100); os.kill(os.getpid(), 9)\n"
        "c.save_file = half\n"
    )
    words = [*STATEFUL, "rounds=6", "checkpoint_every=2"]
    dead = command(
        "run", *words, "method._target_=dying.Dying", "out=run", env=os.environ | {"DIE": "1"}
    )
    assert dead.returncode == -9 and rounds_done("run") == 4
    assert Checkpoint.load(tmp_path / "run/checkpoint.safetensors").round == 2
    assert command("run", "resume=true", "out=run").returncode == 0
    whole = spfl.run(*words)
    assert_same("run", whole)
    assert contents("run").keys() - {"run.png"} == contents(whole.folder).keys()


@pytest.mark.processes
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_and_a_second_run_is_kept_out(number, tmp_path):
    process = started("run", *STATEFUL, "rounds=1e6", "checkpoint_every=1e6", "out=my run")
    try:
        wait_until(lambda: rounds_done("my run") >= 3)
        for resume in (False, True):
            with pytest.raises(spfl.SpflError, match="Another run is using"):
                spfl.run(out="my run", resume=resume)
    finally:
        process.send_signal(number)
    said = process.communicate(timeout=60)[0]
    assert process.returncode == 130 and "Traceback" not in said
    assert f"spfl run resume=true 'out={tmp_path}/my run'" in said
    done = rounds_done("my run")
    assert Checkpoint.load(tmp_path / "my run/checkpoint.safetensors").round == done
    spfl.run(resume=True, out="my run", rounds=done + 2)
    assert_same("my run", spfl.run(*STATEFUL, rounds=done + 2))


@pytest.mark.parametrize("rate", [1e4, 1e30])
@pytest.mark.parametrize("method", ["spfl", "spfl_plus"])
def test_divergence_stops_and_keeps_a_good_checkpoint(rate, method, tmp_path):
    with pytest.raises(spfl.SpflError, match=r"diverged in round \d.*last good checkpoint"):
        spfl.run(
            *TINY, f"train.learning_rate={rate}", "checkpoint_every=1", method=method, out="run"
        )
    kept = Checkpoint.load(tmp_path / "run/checkpoint.safetensors")
    assert max(abs(array).max() for array in kept.model.values()) < 1e4
    assert not (tmp_path / "run/summary.json").exists()


@pytest.mark.filterwarnings("ignore:Some test classes")
def test_a_test_set_that_is_sorted_by_class_does_not_hide_a_divergence():
    # The devices see one class, so the model blows up in its favour. That class is tested first.
    inputs = np.random.default_rng(0).normal(1, 0.1, (1200, 4)).astype(np.float32)
    labels = np.repeat([0, 1], [900, 300])
    np.savez("d.npz", x=inputs[:600], y=labels[:600], x_test=inputs[600:], y_test=labels[600:])
    words = "data=npz data.root=d.npz partition=iid channel=ideal checkpoint_every=1 eval_every=9"
    with pytest.raises(Diverged, match="diverged in round 1"):
        spfl.run(*TINY, *words.split(), "train.learning_rate=1e4", out="run")
    assert Checkpoint.load(Path("run/checkpoint.safetensors")).round == 0


@pytest.mark.parametrize(
    ("file", "damage", "said"),
    [
        ("checkpoint.safetensors", lambda b: b[: len(b) // 2], "damaged"),
        ("checkpoint.safetensors", lambda b: b"", "damaged"),
        ("checkpoint.safetensors", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:], "checksum"),
        ("checkpoint.safetensors", lambda b: b.replace(b'round\\": 3', b'round\\": 2'), "checksum"),
        (
            "checkpoint.safetensors",
            lambda b: b.replace(b'version":"3', b'version":"7'),
            "version 7",
        ),
        ("devices.csv", lambda b: b[:200], "shorter than the checkpoint"),
    ],
)
def test_damage_is_reported_and_nothing_is_touched(file, damage, said, tmp_path):
    spfl.run(*TINY, rounds=3, out="run")
    path = tmp_path / "run" / file
    path.write_bytes(damage(path.read_bytes()))
    before = contents("run")
    with pytest.raises(spfl.SpflError, match=said):
        spfl.run(resume=True, out="run", rounds=5)
    assert contents("run") == before


@pytest.mark.processes
@pytest.mark.parametrize(
    ("limit", "file"), [(15_000, "checkpoint.safetensors"), (40_000, "devices.csv")]
)
def test_a_full_disk(limit, file):
    """A limit on the size of files makes writes fail part of the way, as a full disk does."""
    words = [*STATEFUL, "rounds=120", "checkpoint_every=10"]
    whole = spfl.run(*words)

    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    failed = command("run", *words, "out=run", preexec_fn=restrict)
    assert failed.returncode == 1 and "Traceback" not in failed.stderr
    assert f"run/{file}" in failed.stderr and "Cannot write" in failed.stderr
    assert Path("run/devices.csv").read_text().endswith("\n")
    spfl.run(resume=True, out="run")
    assert_same("run", whole)
    assert summary("run")["rounds"] == 120
