"""Resume, sweep, compare and report all tell a run from one that had other inputs."""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from in_process import Launcher

import spfl
from spfl.cli import main
from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.store import identity, sketch
from spfl.store.fingerprint import Inputs
from spfl.usercode.imports import IMPORTER

WORDS = ["rounds=2", "devices=2", "workers=1", "channel=ideal", "method=dds", "partition=iid"]
OWN = [*WORDS, "data=npz", "data.root=d.npz", "model._target_=started.make"]
NET = """
import time, numpy as np, torch
def make(kind="parameter", notes=None, bias="yes"):
    layer, start = torch.nn.Linear(2, 2, bias=bool(bias)), torch.tensor(np.load("start.npy"))
    if kind == "parameter":
        layer.weight.data = start
    elif kind == "frozen":
        layer.extra = torch.nn.Parameter(start, requires_grad=False)
    elif kind == "buffer":
        layer.register_buffer("extra", start, persistent=False)
    elif kind == "attribute":
        layer.extra = start
    elif kind == "array":
        layer.extra = start.numpy()
    elif kind == "number":
        layer.extra = torch.nn.Dropout(float(start[0, 0]) / 2)
    elif kind == "layer":
        layer.extra = torch.nn.Tanh() if start[0, 0] == 1 else torch.nn.Sigmoid()
    elif kind == "unseeded":
        layer.weight.data = torch.tensor(np.random.default_rng().random((2, 2), "f4"))
        layer.built_at = time.time() + 1e6 * float(start[0, 0])
    return layer
"""
DATASET = """
import numpy as np
def pairs(train, drawn):
    x = np.load("start.npy").repeat(4, 0) + train + drawn * np.random.rand(8, 2).astype("f4")
    return list(zip(x, np.arange(8) // 4))
"""


def write_data(flipped=False):
    y = np.arange(16) % 2
    x = 4 * np.eye(2, dtype="f4")[y] + np.linspace(0, 0.1, 16, dtype="f4")[:, None]
    np.savez("d.npz", x_train=x, y_train=1 - y if flipped else y, x_test=x + 0.01, y_test=y)


def write_start(scale):
    np.save("start.npy", scale * np.eye(2, dtype="f4"))


@pytest.fixture(autouse=True)
def launcher(monkeypatch, no_figures):
    write_data(), write_start(1), Path("started.py").write_text(NET)
    return Launcher(monkeypatch)


def changes_after(edit, *words):
    settings = resolve(compose.parse([*OWN, *words]))
    before = Inputs().of(settings)
    edit()
    IMPORTER.forget_edited()
    return identity.changes(before, Inputs().of(settings))


def reported(folder="runs"):
    assert main(["report", folder]) == 0
    return pd.read_csv(f"{folder}/means.csv", keep_default_na=False), pd.read_csv(
        f"{folder}/results.csv"
    ).run.tolist()


@pytest.mark.parametrize(
    "kind", ["parameter", "frozen", "buffer", "attribute", "array", "number", "layer"]
)
def test_the_fingerprint_sees_each_part_of_a_model(kind):
    assert changes_after(lambda: write_start(1.001), f"model.kind={kind}") == ["untrained model"]


def test_it_ignores_values_that_no_seed_repeats():
    assert changes_after(lambda: write_start(2), "model.kind=unseeded") == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_sketch_ignores_the_last_bit_of_every_draw_but_not_one_other_weight(dtype):
    def of(weights):
        return " ".join(map(str, sketch._projected("w", weights.to(dtype))))

    for seed in range(5):
        rng = np.random.default_rng(seed)
        drawn = torch.tensor(rng.normal(0, 0.05, (300, 200)), dtype=torch.float32)
        elsewhere = drawn.nextafter(torch.tensor(rng.choice([-9, 9], drawn.shape)).float())
        edited = drawn.clone()
        edited[7, 9] += 0.01 if dtype is torch.float32 else 2
        assert identity.alike(identity.MODEL, of(drawn), of(elsewhere))
        assert not identity.alike(identity.MODEL, of(drawn), of(edited))


@pytest.mark.parametrize(
    ("word", "named"),
    [
        ("model.notes=more/a.txt", "model.notes"),
        ("model.notes=[x,more/a.txt]", "model.notes"),
        ("model.notes=more", "model.notes"),
        ("data.args.notes=more/a.txt", "data.args.notes"),
        ("train.optimizer_args.notes=more", "train.optimizer_args.notes"),
        ("model.notes=.", None),
        ("model.name=more", None),
    ],
)
def test_it_sees_the_files_that_arguments_name(word, named):
    Path("more").mkdir()
    Path("more/a.txt").write_text("1")
    changed = changes_after(lambda: Path("more/a.txt").write_text("2"), word)
    assert changed == ([f"file of {named}"] if named else [])


def test_a_named_file_is_the_same_from_any_folder(monkeypatch):
    settings = resolve(compose.parse([*OWN, f"model.notes={Path('start.npy').absolute()}"]))
    before = Inputs().files(settings)
    monkeypatch.chdir(Path.cwd().parent)
    assert Inputs().files(settings) == before and "file of model.notes" in before


def test_an_argument_may_share_its_text_with_the_sweeps_folder(launcher):
    for _ in range(2):
        assert main(["sweep", *OWN, "model.notes=s", "out=s"]) == 0
    assert len(launcher.made) == 1


def test_all_four_follow_the_untrained_model(launcher, monkeypatch):
    def hashes(out):
        assert main(["sweep", *OWN, "seed=0,1", f"out={out}"]) == 0
        return pd.read_csv(f"{out}/results.csv").model_sha256.tolist()

    def compared():
        return spfl.compare(*OWN, trials=0, seeds=1, out="c").scores.loss[0]

    old, old_loss = hashes("s"), compared()
    spfl.run(*OWN, out="runs/z")
    write_start(-1)
    with pytest.raises(spfl.SpflError, match="the untrained model changed"):
        spfl.run(resume=True, out="runs/z", rounds=3)
    fresh = spfl.run(*OWN, seed=1, out="runs/a").summary
    assert reported()[1] == ["a"]
    assert main(["sweep", *OWN, "out=t", "--reuse", "s"]) == 0 and len(launcher.made) == 4
    assert hashes("s")[1] == fresh["model_sha256"] != old[1] and compared() > old_loss

    write_start(1)
    launcher.made, builds, build = [], [], sketch.built
    monkeypatch.setattr(sketch, "built", lambda *given: builds.append(1) or build(*given))
    assert hashes("s") == old and len(builds) == 2  # For all seeds together.
    assert compared() == old_loss and not launcher.made


def test_all_four_follow_the_version_of_the_method(launcher, monkeypatch):
    def made():
        assert main(["sweep", *WORDS, "method=dds,one_bit", "out=s"]) == 0
        spfl.compare(*WORDS, method=["dds", "one_bit"], trials=0, seeds=1, out="c")
        return [run.method.name for run in launcher.made]

    first = made()
    spfl.run(*WORDS, out="runs/z")
    monkeypatch.setattr(spfl.DDSStrategy, "version", 99, raising=False)
    assert made() == [*first, "dds", "dds"]
    with pytest.raises(spfl.SpflError, match="the version of the method changed"):
        spfl.run(resume=True, out="runs/z", rounds=3)
    spfl.run(*WORDS, seed=1, out="runs/a")
    assert reported()[1] == ["a"]


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_a_project_in_another_place_keeps_its_runs(relocate, launcher, monkeypatch, tmp_path):
    Path("cell.csv").write_text("device,distance_m\n0,50\n1,80\n")
    shutil.copytree(".", "old", ignore=shutil.ignore_patterns("old"))
    words = [*OWN, "channel.cell_file=cell.csv"]
    monkeypatch.chdir("old")
    assert main(["sweep", *words, "out=s"]) == 0
    spfl.run(*words, rounds=1, out="part")
    relocate(tmp_path / "old", tmp_path / "new")
    monkeypatch.chdir(tmp_path / "new")
    assert main(["sweep", *words, "seed=0,1", "out=s"]) == 0 and len(launcher.made) == 2
    assert pd.read_csv("s/means.csv").seeds.tolist() == [2]
    resumed = spfl.run(resume=True, out="part", rounds=2).summary["model_sha256"]
    assert resumed == pd.read_csv("s/results.csv").model_sha256[0]


def test_resume_takes_a_file_under_another_name_only_if_it_holds_the_same():
    spfl.run(*OWN, rounds=1, out="run")
    Path("d.npz").rename("same.npz")
    write_data(flipped=True)
    assert spfl.run("data.root=same.npz", resume=True, out="run", rounds=2).summary["rounds"] == 2
    with pytest.raises(spfl.SpflError, match="training data changed"):
        spfl.run("data.root=d.npz", resume=True, out="run", rounds=3)


def test_a_sweep_whose_inputs_are_broken_is_refused_and_keeps_its_runs(capsys):
    assert main(["sweep", *OWN, "out=s"]) == 0
    Path("start.npy").unlink()
    assert main(["sweep", *OWN, "out=s"]) == 2 and "start.npy" in capsys.readouterr().err
    assert len(list(Path("s").glob("*/summary.json"))) == 1


def test_a_run_that_was_extended_by_hand_is_not_taken_for_the_sweeps(launcher):
    assert main(["sweep", *WORDS, "out=s"]) == 0
    spfl.run(resume=True, out=next(Path("s").glob("run-*")), rounds=3)
    assert main(["sweep", *WORDS, "out=s"]) == 0
    assert pd.read_csv("s/results.csv").rounds.tolist() == [2, 3]


def test_a_comparison_refuses_data_that_changes_under_it(launcher, monkeypatch):
    def edit_then_launch(*given):
        write_data(flipped=True)
        launcher(*given)

    monkeypatch.setattr("spfl.comparison.runner.launch", edit_then_launch)
    with pytest.raises(spfl.SpflError, match="training data changed during"):
        spfl.compare(*OWN, trials=0, seeds=1, out="c")


def test_a_report_takes_the_data_as_it_is_now_and_else_the_newest_run():
    for name in "ba":
        write_data(flipped=name == "a")
        spfl.run(*OWN, out=f"runs/{name}")
    assert reported()[1] == ["a"]
    write_data()
    assert reported()[1] == ["b"]
    Path("d.npz").unlink()
    os.utime("runs/a/fingerprint.json", (0, 0))  # As a copy may leave it.
    assert reported()[1] == ["a"]
    assert "b: It is out of date" in Path("runs/report.html").read_text("utf-8")


def test_a_report_follows_a_weights_file_that_was_put_back():
    for name, scale in ("a", 1), ("b", 2):
        write_start(scale)
        spfl.run(*OWN, "model.notes=start.npy", out=f"runs/{name}")
    write_start(1)
    assert reported()[1] == ["a"]


@pytest.mark.parametrize("drawn", [0, 1])
def test_a_report_tells_data_that_the_seed_draws_from_data_that_was_edited(drawn):
    Path("own_pairs.py").write_text(DATASET)
    for seed in range(3):
        write_start(1 + (seed > 0))
        words = "data._target_=own_pairs.pairs", f"data.args.drawn={drawn}"
        spfl.run(*WORDS, *words, "model=mlp", "model.hidden=[]", seed=seed, out=f"runs/{seed}")
    assert reported()[1] == [1, 2]


def linear(width):
    return torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.Linear(width, 2))


@pytest.mark.parametrize(
    ("one", "other", "column"),
    [
        ({}, {"model._target_": "other.make"}, "model._target_"),
        ({}, {"model.bias": None}, "model.bias"),
        ({}, {"workdir": "there", "data.root": "../d.npz"}, "workdir"),
        (
            {"model._target_": partial(linear, 2)},
            {"model._target_": partial(linear, 3)},
            "model._target_",
        ),
        ({}, {"method._target_": "spfl.ErrorFreeStrategy"}, "series"),
    ],
)
def test_a_report_never_averages_two_things_of_one_name(one, other, column):
    shutil.copy("started.py", "other.py")
    Path("there").mkdir()
    Path("there/started.py").write_text(NET + "EDITED = True")
    for seed, settings in enumerate([one, other]):
        spfl.run(*OWN, settings, seed=seed, out=Path(f"runs/{seed}").absolute())
    means, _ = reported()
    assert means.seeds.tolist() == [1, 1] and means[column].nunique() == 2


def test_a_report_pools_the_seeds_of_a_project_that_moved():
    Path("there").mkdir()
    for seed, workdir in enumerate([".", "there"]):
        spfl.run(*WORDS, seed=seed, workdir=workdir, out=Path(f"runs/{seed}").absolute())
    assert reported()[0].seeds.tolist() == [2]
