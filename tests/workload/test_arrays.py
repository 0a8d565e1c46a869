import sys
from pathlib import Path

import numpy as np
import pytest
from loading import both, on_device, on_server, settings_of, warned

from spfl import SpflError
from spfl.workload import datasets

NPZ = "data=npz", "data.root=d.npz"
OWN_MODEL = "model._target_=torch.nn.Identity"
X = np.random.default_rng(0).normal(size=(90, 4)).astype("f4")
Y = np.arange(90) % 3
PIXELS = np.random.default_rng(1).integers(256, size=(90, 8, 8, 3))


def save(x=X, y=Y, **changes):
    arrays = {"x_train": x[:60], "y_train": y[:60], "x_test": x[60:], "y_test": y[60:]} | changes
    np.savez("d.npz", **{name: array for name, array in arrays.items() if array is not None})


@pytest.mark.parametrize(
    "names",
    [
        "train_images train_labels test_images test_labels",
        "X_train Y_train X_val Y_val",
        "trainX trainY validX validY",
    ],
)
def test_the_usual_names_of_arrays(names):
    np.savez("d.npz", **dict(zip(names.split(), (X[:60], Y[:60], X[60:], Y[60:]), strict=True)))
    loaded, train = both(*NPZ)
    assert (train.inputs == X[:60]).all() and (loaded.test.inputs == X[60:]).all()
    assert not loaded.warnings


@pytest.mark.parametrize(
    ("written", "classes", "numbers"),
    [
        (np.eye(4)[Y], "0123", Y),
        (Y[:, None].astype("u1"), "012", Y),
        (np.array(["b", "c", "a"])[Y], "abc", (Y + 1) % 3),
        (np.array([b"2", b"10", b"1"])[Y], ["1", "2", "10"], (Y + 1) % 3),
        (Y + 1, "0123", Y + 1),
        (np.where(Y, 1.0, -1.0), ["-1", "1"], Y > 0),
        (Y > 0, "01", Y > 0),
    ],
)
def test_labels_as_people_write_them(written, classes, numbers):
    save(y=written)
    loaded, train = both(*NPZ)
    assert train.classes == loaded.test.classes == list(classes) and train.outputs == len(classes)
    assert (np.concatenate([train.labels, loaded.test.labels]) == numbers).all()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"y_train": Y[:60] + 1}, "training labels count from 1 and the test labels from 0"),
        ({"y_test": Y[60:] + 3}, "No test class"),
        ({"y_test": Y[60:] * 0 - 1}, "Remove unlabelled"),
        ({"y_train": X[:60, 0]}, "task=regression"),
        ({"y_train": np.ones((60, 3))}, "not one-hot"),
        ({"y_test": None}, "x_test without its other half"),
        ({"x_test": X[60:, :3]}, r"shape \(3,\), but the training inputs have shape \(4,\)"),
        ({"x_train": None, "y_train": None}, "no training split"),
    ],
)
def test_splits_that_do_not_belong_together_are_refused(change, said):
    save(**change)
    with pytest.raises(SpflError, match=said):
        both(*NPZ)


@pytest.mark.parametrize(("copies", "loud"), [(0, False), (2, False), (15, True), (30, True)])
def test_a_leak_is_told_from_a_few_duplicates(copies, loud):
    save(x_test=np.concatenate([X[:copies][::-1], X[60 + copies :]]))
    assert warned(both(*NPZ)[0], f"REPEATS THE TRAINING SET: {copies} of its 30") == loud


@pytest.mark.parametrize("channels", [slice(None), slice(1), 0])
@pytest.mark.parametrize(
    ("dtype", "white"), [("u2", 65535), ("u2", 255), ("i8", 255), ("f8", 255), (">i4", 65535)]
)
def test_arrays_of_any_depth_reach_the_model_as_their_bytes_do(dtype, white, channels):
    save(PIXELS[..., channels].astype("u1"))
    expected = both(*NPZ)[1].batch(slice(None))[0]
    save((PIXELS[..., channels] * (white // 255)).astype(dtype))
    loaded, train = both(*NPZ)
    found = train.batch(slice(None))[0]
    assert found.shape == expected.shape and np.abs(found - expected).max() < 1e-6
    assert f"from 0 to {white}, inferred" in loaded.note


def test_bytes_in_one_split_and_floats_in_the_other_meet():
    save(PIXELS.astype("u1"), x_test=PIXELS[60:] / 255)
    found = both(*NPZ)[0].test.batch(slice(None))[0]
    assert found == pytest.approx(PIXELS[60:].transpose(0, 3, 1, 2) / 255 * 4 - 2, abs=1e-6)


@pytest.mark.parametrize(
    ("x", "model"),
    [
        (X * 1000, "model=auto"),
        (PIXELS[:, 0, :, 0] * 99, "model=auto"),
        (PIXELS[..., 0], OWN_MODEL),
        ((PIXELS[..., 0] / 255).astype("f4"), "model=auto"),
    ],
)
def test_features_and_token_ids_are_left_alone(x, model):
    save(x)
    loaded, train = both(*NPZ, model)
    assert train.inputs.dtype == x.dtype and np.array_equal(train.inputs, x[:60])
    assert warned(loaded, "unscaled") == (x.max() > 1)


def test_a_device_follows_a_server_that_has_only_the_test_split():
    signs = np.where(Y, 1, -1)
    save((PIXELS * 16).astype("u2"), signs, x_train=None, y_train=None)
    server = on_server(*NPZ)
    np.savez("own.npz", x_train=PIXELS[:5].astype("u2"), y_train=np.ones(5))
    own = on_device(server, "own.npz", *NPZ)
    assert own.labels.tolist() == [1] * 5
    assert own.inputs == pytest.approx(PIXELS[:5].transpose(0, 3, 1, 2) / 4095 * 4 - 2, abs=1e-6)
    np.savez("own.npz", x_train=PIXELS[:5] / 255, y_train=np.ones(5))
    with pytest.raises(SpflError, match="same scale"):
        on_device(server, "own.npz", *NPZ)


def rows(examples):
    return {row.tobytes() for row in examples.inputs}


def test_the_holdout_is_fixed_and_never_trained_on():
    save()
    (first, train), (second, _) = (both(*NPZ, "data.holdout=0.25", f"seed={s}") for s in (0, 1))
    assert rows(first.test) == rows(second.test) and len(first.test) == 15 and len(train) == 45
    assert rows(first.test) | rows(train) == {row.tobytes() for row in X[:60]}
    capped = both(*NPZ, "data.holdout=0.25", "data.test_examples=4")[0]
    assert len(capped.test) == 4 and rows(capped.test) < rows(first.test)
    assert capped.digests == both(*NPZ)[0].digests


def test_no_seed_tests_on_the_holdout_of_data_without_a_split():
    np.savez("d.npz", x=X, y=Y)
    tuned = [both(*NPZ, "data.holdout=0.5", f"seed={seed}") for seed in range(4)]
    tests = [both(*NPZ, f"seed={seed}")[0] for seed in range(4)]
    assert len({frozenset(rows(loaded.test)) for loaded in tests}) == 4
    for (held, train), tested in zip(tuned, tests, strict=True):
        assert rows(held.test) == rows(tuned[0][0].test) and tested.digests == tests[0].digests
        assert len(rows(held.test) | rows(train) | rows(tested.test)) == 90
        assert (len(held.test), len(train), len(tested.test)) == (36, 36, 18)


def test_digests_follow_the_content_of_each_split():
    save()
    before = both(*NPZ)[0].digests
    save(y_train=Y[:60][::-1])
    Path("d.npz").rename("e.npz")
    after = both("data=npz", "data.root=e.npz")[0].digests
    assert [before[name] == after[name] for name in ("training data", "test data")] == [False, True]


def test_one_process_reads_once():
    save()
    settings = settings_of(*NPZ)
    schema = datasets.checked(settings, need_train=True).schema
    Path("d.npz").unlink()
    assert (datasets.for_device(settings, schema, None).inputs == X[:60]).all()


def test_a_regression_is_skewed_by_its_first_target():
    save(y=X[:, :2].astype(float))
    words = *NPZ, "task=regression", "partition.dirichlet=1e-6"
    _, train = both(*words)
    assert train.labels.dtype == np.float32 and (train.labels == X[:60, :2]).all()
    assert train.classes == [] and train.outputs == 2
    shards = datasets.shards(settings_of(*words), train, 10)
    deciles = np.argsort(X[:60, 0]).reshape(10, 6)
    assert set(map(frozenset, shards)) == set(map(frozenset, deciles))


LOADERS = """
import numpy as np, torch

def pairs(train):
    return [(np.float32([i, train]), i % 2) for i in range(8 if train else 4)]

class Base(torch.utils.data.Dataset):
    def __init__(self, root, train=True): self.pairs = pairs(train)
    def __len__(self): return len(self.pairs)
    def __getitem__(self, i): return self.pairs[i]

class Variant(Base):
    def __init__(self, root, split, **kwargs): super().__init__(root, **kwargs)

class Wrapped(Base):
    def __init__(self, *args, **kwargs): super().__init__(*args, **kwargs)

class Named(Base):
    def __init__(self, train):
        self.classes = ["a", "b"] if train else ["b", "a"]
        self.pairs = [(x, y if train else 1 - y) for x, y in pairs(train)]

class Drawn(Base):
    def __init__(self, train): self.pairs = [(torch.randn(2), y) for _, y in pairs(train)]

def hidden(**kwargs): return Base(".", **kwargs)
def paired(**kwargs): return Base(".", True, **kwargs), Base(".", False, **kwargs)
def only_val(split): return pairs({"train": True, "val": False}[split])
def lax(split): return pairs(split != "validation")[: 8 if split == "train" else 4]
def flipped(split): return [(x, y ^ (split == "test")) for x, y in pairs(True)]
def whole(): return pairs(True)
def deaf(**kwargs): return pairs(True)
def same(): return pairs(True), pairs(True)
def cut(train): return torch.utils.data.random_split(pairs(True), [6, 2])[1 - train]
"""


@pytest.fixture
def loaders():
    Path("own_loaders.py").write_text(LOADERS)
    yield lambda name, *words: both(f"data._target_=own_loaders.{name}", *words)
    sys.modules.pop("own_loaders", None)


@pytest.mark.parametrize(
    "call", ["Variant data.args.split=digits", "Wrapped", "Named", "hidden", "paired", "only_val"]
)
def test_a_dataset_is_asked_for_its_real_test_split(loaders, call):
    loaded, train = loaders(*call.split())
    assert loaded.test.inputs.tolist() == [[i, 0] for i in range(4)] and len(train) == 8
    assert loaded.test.labels.tolist() == [0, 1, 0, 1] and not loaded.warnings


@pytest.mark.parametrize(
    ("call", "said"),
    [
        ("lax", "gives the training set again"),
        ("deaf", "gives the training set again"),
        ("Base data.args.train=true", "data.args.train fixes it"),
    ],
)
def test_a_call_that_cannot_reach_the_test_split_is_refused(loaders, call, said):
    with pytest.raises(SpflError, match=said):
        loaders(*call.split())


def test_a_dataset_without_splits_is_held_out(loaders):
    loaded, train = loaders("whole")
    assert sorted(loaded.test.labels) == [0, 1] and len(rows(train) - rows(loaded.test)) == 6


def test_the_seed_neither_repeats_made_up_examples_nor_spoils_a_random_split(loaders):
    assert all(warned(loaders(name)[0], "REPEATS") for name in ("same", "flipped"))
    for name in ("Drawn", "cut"):
        loaded, train = loaders(name)
        assert not rows(loaded.test) & rows(train)
        assert warned(loaded, "drawn from another") == (name == "Drawn")


def test_a_partitioner_never_deals_the_holdout():
    pytest.importorskip("flwr_datasets")
    Path("t").mkdir()
    lines = (f'{{"x": [{i}.5], "label": "{"abc"[i // 20]}"}}\n' for i in range(60))
    Path("t/train.jsonl").write_text("".join(lines))
    by_label = "data.partitioner._target_=flwr_datasets.partitioner.NaturalIdPartitioner"
    words = "data=flwr", "data.dataset=t", by_label, "data.holdout=0.25"
    loaded, train = both(*words)
    shards = datasets.shards(settings_of(*words), train, 3)
    assert sorted(train.labels[shard].tolist() for shard in shards) == [[k] * 12 for k in range(3)]
    assert len(loaded.test) == 12 and not rows(loaded.test) & rows(train)
