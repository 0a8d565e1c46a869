"""Data that says whose each example is: in a column, an array, or a folder's name."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grid import InProcess, through_flower
from in_process import Launcher
from loading import both, on_device, on_server, settings_of
from PIL import Image

import spfl
from spfl.cli import main
from spfl.client_app.app import app
from spfl.errors import SpflError
from spfl.workload import datasets

pytestmark = pytest.mark.usefixtures("no_picture")
SIZES = {3: 10, 7: 20, 12: 30, 100: 40}
WHO = np.random.default_rng(0).permutation(np.repeat(list(SIZES), list(SIZES.values())))
X = np.random.default_rng(1).normal(size=(100, 2)).round(4)
Y = np.array([np.count_nonzero(WHO[:row] == WHO[row]) % 2 for row in range(100)])
FRAME = pd.DataFrame({"who": WHO, "a": X[:, 0], "b": X[:, 1], "label": Y})
CSV = "data=csv", "data.root=d.csv", "partition.column=who"
NPZ = "data=npz", "data.root=d.npz", "partition.column=who"
SMALL = "rounds=2", "workers=1", "channel=ideal", "method=dds", "model=mlp", "model.hidden=[]"


def counts(*words):
    """For each device's user, the numbers of its training and its scored examples."""
    loaded, train = both(*words)
    shards = datasets.shards(settings_of(*words), train, len(loaded.users))
    tested = Counter(loaded.test_devices.tolist())
    return {user: (len(shards[k]), tested[k]) for k, user in enumerate(loaded.users)}


FIFTHS = {"3": (8, 2), "7": (16, 4), "12": (24, 6), "100": (32, 8)}


def test_each_device_has_the_rows_of_its_user_and_the_column_is_no_feature():
    FRAME.to_csv("d.csv", index=False)
    loaded, train = both(*CSV)
    assert counts(*CSV) == FIFTHS and loaded.users == list(FIFTHS)
    assert [name for name, _ in loaded.schema["columns"]] == ["a", "b"]
    for user, shard in zip(SIZES, datasets.shards(settings_of(*CSV), train, 4), strict=True):
        assert set(WHO[train.rows[shard] - 2]) == {user}  # The first row is line 2.
        assert abs(train.labels[shard].sum() - len(shard) / 2) <= 1
    assert (np.array(list(SIZES))[loaded.test_devices] == WHO[loaded.test.rows - 2]).all()
    assert set(counts(*CSV, "partition.samples_per_device=9").values()) >= {(8, 2), (9, 8)}
    shuffled, same = both(*CSV, "partition=iid")
    assert not shuffled.users and (same.inputs == train.inputs).all()


@pytest.mark.parametrize("form", ["{}.0", " {} ", "{:03}", "{:.18e}", "P{}", "{},0"])
def test_ids_however_they_are_written(form):
    FRAME.to_csv("d.csv", index=False)
    clean, expected = both(*CSV)
    ids = [form.format(who) for who in WHO]
    if form in ("{}.0", " {} "):  # As in two files that were joined.
        ids[:50] = map(str, WHO[:50])
    FRAME.assign(who=ids).to_csv("d.csv", index=False, sep=";", decimal="," if "," in form else ".")
    loaded, train = both(*CSV)
    assert (train.inputs == expected.inputs).all() and (train.users == expected.users).all()
    assert (loaded.test_devices == clean.test_devices).all()


@pytest.mark.parametrize(
    ("ids", "said"),
    [
        (["007"], "007 and 7 in who may be one user or two"),
        (["1,200", "1200"], "1,200 and 1200 in who"),
        (["Ann", "ann"], "Ann and ann in who"),
        (["7", " "], "line 3 has no who"),
        (["NA", "", ""], "line 2 and 2 more have no who"),
        (["1.23457E+17"], "has lost digits"),
    ],
)
def test_ids_that_are_unclear_are_refused(ids, said):
    FRAME.assign(who=[*ids, *WHO[len(ids) :]]).to_csv("d.csv", index=False)
    with pytest.raises(SpflError, match=said):
        both(*CSV)
    assert len(both(*CSV, "data.safeguards=false")[0].users) > 4


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["partition.column=whom"], "no column whom, but who, a, b, label"),
        (["data=npz", "data.root=d.npz"], "no array who for partition.column, but x, y"),
        (["partition=natural", "partition.column=null"], "Name the column or array"),
        (["data.root=gaps.csv"], "the user 12 has no examples"),
        (["partition.column=a"], "None of the 100 users has examples enough"),
        (["data=digits"], "does not say whose each example is"),
        (["devices=3"], "devices=3, but partition=natural makes one of each of the 4 users"),
        (["channel.cell_file=cell.csv"], "cell.csv lists 2 devices"),
        (["partition.column=null", "partition.held_out=users"], "needs partition=natural"),
    ],
)
def test_a_fault_gets_one_line_before_training(words, said):
    FRAME.to_csv("d.csv", index=False)
    FRAME.assign(label=FRAME.label.mask(WHO == 12)).to_csv("gaps.csv", index=False)
    np.savez("d.npz", x=X, y=Y)
    Path("cell.csv").write_text("device,distance_m\n0,10\n1,20\n")
    with pytest.raises(SpflError, match=said) as caught:
        spfl.run(*CSV, "rounds=1", "out=run", *words)
    assert "\n" not in str(caught.value) and not Path("run").exists()


def test_a_given_test_set_may_name_known_users_or_others_or_none():
    Path("d").mkdir()
    words = *CSV, "data.root=d"
    FRAME.assign(who=[f"{who:03}" for who in WHO]).to_csv("d/train.csv", index=False)
    test = FRAME[:4].assign(a=[0.1, 0.2, 0.3, 0.4], who=["12", "55", "", "003"])
    test.to_csv("d/test.csv", index=False)
    loaded, train = both(*words)
    assert loaded.users == ["003", "007", "012", "100"] and len(train) == 100
    assert loaded.test_devices.tolist() == [2, -1, -1, 0]
    assert "1 user only in the scored set (55)" in loaded.note
    with pytest.raises(SpflError, match="the test set has the training user 003"):
        both(*words, "partition.held_out=users")
    test.drop(columns="who").to_csv("d/test.csv", index=False)
    without = both(*words)[0]
    assert (without.test.inputs == loaded.test.inputs).all() and set(without.test_devices) == {-1}


def test_devices_with_their_own_table_need_no_column():
    Path("d").mkdir()
    FRAME.to_csv("d/test.csv", index=False)
    FRAME.drop(columns="who").to_csv("own.csv", index=False)
    loaded = on_server(*CSV, "data.root=d")
    assert not loaded.users and on_device(loaded, "own.csv", *CSV).inputs.shape == (100, 2)


@pytest.mark.parametrize("ids", [WHO, WHO * 1.0, WHO.astype("S"), WHO[:, None], WHO[None]])
def test_an_array_of_users(ids):
    np.savez("d.npz", x=X, y=Y, who=ids)
    assert counts(*NPZ) == FIFTHS
    np.savez("d.npz", x_train=X, y_train=Y, who_train=ids, x_val=-X, y_val=Y, val_who=ids)
    assert counts(*NPZ) == counts(*NPZ, "partition.column=who_train")
    assert counts(*NPZ) == {str(user): (size, size) for user, size in SIZES.items()}
    np.savez("d.npz", x=X, y=Y, who=WHO[1:])
    with pytest.raises(SpflError, match="100 examples, but users of shape"):
        both(*NPZ)


@pytest.mark.parametrize("as_lists", [False, True])
def test_a_hugging_face_column(as_lists):
    pytest.importorskip("flwr_datasets")
    Path("d").mkdir()
    frame = FRAME[["who", "label"]].assign(x=X.tolist()) if as_lists else FRAME
    frame.to_parquet("d/train.parquet")
    words = "data=flwr", "data.dataset=d", "partition.column=who"
    assert counts(*words) == FIFTHS and both(*words)[1].inputs.shape == (80, 2)
    with pytest.raises(SpflError, match="no column whom"):
        both(*words, "partition.column=whom")


def save(kind, place, rows):
    """Rows of the data as a user's images, table or arrays."""
    place = Path("d", place)
    place.parent.mkdir(parents=True, exist_ok=True)
    if kind == "csv":
        columns = ["a", "b", "label"][:: 1 if WHO[rows[0]] < 10 else -1]
        FRAME.loc[rows, columns].to_csv(f"{place}.csv", index=False)
    elif kind == "npz":
        np.savez(place, x=X[rows], y=Y[rows])
    for row in rows if kind == "folder" else ():
        (folder := place / ("car", "train")[Y[row]]).mkdir(parents=True, exist_ok=True)
        pixels = np.random.default_rng(row).integers(256, size=(4, 4), dtype="u1")
        Image.fromarray(pixels).save(folder / f"{row}.png")


@pytest.mark.parametrize("layout", ["{user}", "{user}/{split}", "{split}/{user}", "one test set"])
@pytest.mark.parametrize("kind", ["folder", "csv", "npz"])
def test_a_folder_or_file_for_each_user(kind, layout):
    words = f"data={kind}", "data.root=d", "partition=natural", "data.image_size=4"
    whole = layout == "one test set"
    for user, size in SIZES.items():
        rows = np.flatnonzero(user == WHO)
        parts = {"train": rows[size // 5 :], "test": rows[: size // 5]}
        for split, part in ({"": rows} if layout == "{user}" else parts).items():
            if not whole or split == "train":
                save(
                    kind, f"train/{user}" if whole else layout.format(user=user, split=split), part
                )
    if whole:
        save(kind, "test", np.flatnonzero(WHO == 3)[:2])
    assert counts(*words) == {user: (n, 0 if whole else m) for user, (n, m) in FIFTHS.items()}
    Path("d", "train" * (whole or layout.startswith("{split}")), "idle").mkdir()
    with pytest.raises(SpflError, match="idle has no examples"):
        both(*words)


@pytest.mark.parametrize("names", [("ann", "bob", "test"), ("ann_train", "ann_test")])
def test_a_test_set_is_not_taken_for_a_user(names):
    for name in names:
        save("csv", name, np.arange(20))
    with pytest.raises(SpflError, match=r"test\.csv may or may not be a test set"):
        both("data=csv", "data.root=d", "partition=natural")


def test_a_device_reads_its_own_folder_of_classes():
    save("folder", "test", np.arange(10))
    save("folder", "../own", np.arange(10, 30))
    words = "data=folder", "data.root=d", "partition=natural", "data.image_size=4"
    assert on_device(on_server(*words), "own", *words).labels.sum() == Y[10:30].sum()


@pytest.mark.parametrize("held_out", ["examples", "users"])
@pytest.mark.parametrize("case", range(4))
def test_no_input_is_on_two_sides_and_no_seed_tests_on_what_tunes(held_out, case):
    rng = np.random.default_rng(case)
    who = np.repeat(np.arange(30), rng.geometric(0.15, 30))
    x = rng.normal(size=(len(who), 3))
    x[rng.choice(len(x), 25)] = x[rng.choice(len(x), 25)]
    np.savez("d.npz", x=x, y=rng.integers(3, size=len(x)), who=who)

    def inputs(examples):
        return set(map(bytes, examples.inputs))

    tests, holdouts = [], []
    for seed in range(3):
        words = *NPZ, f"partition.held_out={held_out}", f"seed={seed}"
        (final, train), (tuning, less) = both(*words), both(*words, "data.holdout=0.25")
        assert not inputs(train) & inputs(final.test)
        assert not inputs(less) & (inputs(tuning.test) | inputs(final.test))
        if held_out == "users":
            assert (len(final.users), len(tuning.users)) == (24, 18)
            assert {*final.test_devices, *tuning.test_devices} == {-1}
        else:
            assert len(final.users) == len(tuning.users) == 30
            assert len(train) + len(final.test) == len(x)
        tests.append(inputs(final.test))
        holdouts.append(inputs(tuning.test))
    assert holdouts[0] == holdouts[1] == holdouts[2] and tests[0] != tests[1]
    assert not holdouts[0] & set.union(*tests)


def test_the_holdout_is_a_part_of_each_user():
    FRAME.to_csv("d.csv", index=False)
    expected = {"3": (6, 2), "7": (12, 4), "12": (18, 6), "100": (24, 8)}
    assert counts(*CSV, "data.holdout=0.25") == expected


def test_a_rare_class_is_held_out_as_often_as_another():
    who, labels = np.repeat(np.arange(2000), 5), np.tile([0, 0, 0, 0, 1], 2000)
    np.savez("d.npz", x=np.random.default_rng(0).normal(size=(10_000, 2)), y=labels, who=who)
    assert both(*NPZ)[0].test.labels.mean() == pytest.approx(0.2, abs=0.03)


def test_the_devices_follow_from_the_data_on_any_engine_and_on_resume():
    FRAME.to_csv("d.csv", index=False)
    local = spfl.run(*CSV, *SMALL, "out=local")
    assert local.devices.weight[:4].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert json.loads(Path("local/data.json").read_text())["users"] == list(FIFTHS)
    spfl.run(*CSV, *SMALL, "rounds=1", "out=halted")
    resumed = spfl.run("out=halted", "resume=true", "rounds=2")
    served = through_flower(*CSV, *SMALL, grid=InProcess(app, 4))
    assert len({run.summary["model_sha256"] for run in (local, resumed, served)}) == 1
    FRAME.assign(who=np.roll(WHO, 1)).to_csv("d.csv", index=False)
    with pytest.raises(SpflError, match="the training data"):
        spfl.run("out=local", "resume=true", "rounds=3")


def test_a_sweep_finds_its_runs_again(monkeypatch, no_figures):
    Launcher(monkeypatch)
    FRAME.to_csv("d.csv", index=False)
    for _ in range(2):
        assert main(["sweep", *CSV, *SMALL, "partition=natural,iid", "out=sweep"]) == 0
    found = [spfl.load(file.parent) for file in Path("sweep").rglob("summary.json")]
    assert sorted(run.summary["devices"] for run in found) == [4, 20]
