import gzip
import struct

import numpy as np
import pytest
import torch
from PIL import Image

import spfl
from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.conf.schema import Partition
from spfl.workload import datasets, image_file, models
from spfl.workload.partition import deal

LABELS = np.repeat(np.arange(10), 100)
pytestmark = pytest.mark.usefixtures("no_picture")


def load(split, *words):
    return datasets.load(resolve(compose.parse(words)), split)


@pytest.mark.parametrize("skew", [None, 1e-6, 0.01, 0.5, 1e6])
@pytest.mark.parametrize("sizes", ["equal", "unequal"])
@pytest.mark.parametrize("devices", [1, 7, 333, 1000])
def test_shards_are_disjoint_and_never_empty(skew, sizes, devices):
    shards = deal(LABELS, devices, Partition(dirichlet=skew, sizes=sizes), np.random.default_rng(0))
    assert len(shards) == devices and min(map(len, shards)) > 0
    assert (
        len(np.unique(np.concatenate(shards))) == sum(map(len, shards)) == 1000 // devices * devices
    )
    assert sizes == "unequal" or len(set(map(len, shards))) == 1


@pytest.mark.parametrize("skew", [0.1, 0.5, 10])
def test_the_mix_of_classes_is_dirichlet(skew):
    labels, how = np.arange(200_000) % 10, Partition(dirichlet=skew, samples_per_device=200)
    shards = deal(labels, 300, how, np.random.default_rng(0))
    squares = np.mean([((np.bincount(labels[shard]) / 200) ** 2).sum() for shard in shards])
    assert squares == pytest.approx((skew + 1) / (10 * skew + 1), rel=0.08)


@pytest.mark.parametrize("side", range(24, 41))
def test_convnet_takes_images_of_any_size_from_its_least(side):
    assert models.convnet((1, side, 30), 7)(torch.zeros(2, 1, side, 30)).shape == (2, 7)


def test_lenet_has_the_size_of_the_paper():
    assert sum(p.numel() for p in models.lenet((3, 32, 32), 10).parameters()) == 62_006


@pytest.fixture
def photos(tmp_path):
    for split in ("train", "Test"):
        for name, level in (("dark", 0), ("light things", 255)):
            folder = tmp_path / "my photos" / split / name
            (folder / "more").mkdir(parents=True)
            Image.new("L", (20, 50), level).save(folder / "a.JPG")
            Image.new("RGBA", (64, 64), (0, 0, 0, 255 - level)).save(folder / "b.png")
            Image.fromarray(np.full((9, 9), level * 257, np.uint16)).save(folder / "more" / "c.PNG")
            for stray in ("Thumbs.db", "._a.JPG", "notes.txt"):
                (folder / stray).write_text("not an image")
        (folder.parent / ".ipynb_checkpoints").mkdir()
    return tmp_path / "my photos"


def test_image_folders_as_people_keep_them_are_decoded_once(photos, monkeypatch):
    train = load("train", "data=folder", "data.root=my photos")
    assert train.classes == ["dark", "light things"] and train.inputs.shape == (6, 3, 32, 32)
    assert (train.inputs == 255 * train.labels[:, None, None, None]).all()
    monkeypatch.setattr(image_file, "decode", None)
    assert (load("train", "data=folder", "data.root=my photos").inputs == train.inputs).all()


def test_a_broken_image_is_named_even_after_a_good_run(photos):
    load("train", "data=folder", "data.root=my photos")
    broken = photos / "train/dark/b.png"
    broken.write_bytes(broken.read_bytes()[:60])
    with pytest.raises(spfl.SpflError, match=r"dark/b\.png is broken"):
        spfl.run("data=folder", "data.root=my photos", devices=2)


def test_fashion_mnist_from_its_published_files(tmp_path):
    pixels = np.arange(3 * 784).astype(np.uint8)
    for split, shown in (("train", 255 - pixels), ("t10k", pixels)):
        images = struct.pack(">4i", 2051, 3, 28, 28) + shown.tobytes()
        (tmp_path / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        labels = struct.pack(">2i", 2049, 3) + bytes([4, 0, 9])
        (tmp_path / f"{split}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    test = load("test", "data=fashion_mnist", "data.root=.")
    assert (test.inputs == pixels.reshape(3, 1, 28, 28)).all() and test.labels.tolist() == [4, 0, 9]


def test_cifar10_through_torchvision(tmp_path, monkeypatch):
    import pickle

    (folder := tmp_path / "cifar-10-batches-py").mkdir()
    pixels = np.random.default_rng(0).integers(256, size=(2, 3072), dtype=np.uint8)
    for name in [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch", "batches.meta"]:
        (folder / name).write_bytes(
            pickle.dumps({"data": pixels, "labels": [3, 7], "label_names": []})
        )
    with pytest.raises(spfl.SpflError, match="missing or damaged"):  # Unknown pickles stay shut.
        load("test", "data=cifar10", "data.root=.")
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    test = load("test", "data=cifar10", "data.root=.")
    assert (test.inputs == pixels.reshape(2, 3, 32, 32)).all() and test.labels.tolist() == [3, 7]


def blobs(count, seed):
    labels = np.arange(count) % 2
    return np.random.default_rng(seed).normal(4.0 * labels[:, None] - 2, 1, (count, 5)), labels


def test_npz_arrays_train():
    (x, y), (u, v) = blobs(60, 0), blobs(40, 1)
    np.savez("d.npz", X_train=x, y_train=y[:, None], x_test=u, y_test=v * 1.0)
    assert spfl.run("data=npz", "data.root=d.npz", devices=2, rounds=15).summary["accuracy"] > 0.9


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"y_test": np.array(["cat"] * 4)}, "No test class"),
        ({"y_test": np.array([0, 1, -1, 0])}, "class number"),
        ({"x_test": np.full((4, 5), np.nan)}, "NaN"),
        ({"x_test": np.zeros((3, 5))}, "4 labels"),
        ({"x_test": np.array([{}] * 4)}, "plain arrays"),
    ],
)
def test_bad_arrays_are_named(change, said):
    x, y = blobs(4, 0)
    np.savez("d.npz", **{"x_train": x, "y_train": y, "x_test": -x, "y_test": y} | change)
    with pytest.raises(spfl.SpflError, match=said):
        load("test", "data=npz", "data.root=d.npz")


def test_a_users_dataset(tmp_path):
    (tmp_path / "own_points.py").write_text(
        "import torch\n"
        "class Points(torch.utils.data.Dataset):\n"
        "    def __init__(self, train, gap): self.n, self.gap = 60 if train else 30, gap\n"
        "    def __len__(self): return self.n\n"
        "    def __getitem__(self, i): return torch.randn(4) + self.gap * (i % 2 - 0.5), i % 2\n"
    )
    words = "data._target_=own_points.Points", "data.args.gap=4", "devices=2", "rounds=15"
    first, second = spfl.run(*words).summary, spfl.run(*words).summary
    assert first["accuracy"] > 0.9 and first["model_sha256"] == second["model_sha256"]


def test_flwr_datasets_with_a_partitioner(tmp_path):
    pytest.importorskip("flwr_datasets")
    (tmp_path / "table").mkdir()
    for split, seed in (("train", 0), ("test", 1)):
        rows = (
            f'{{"x": {x.tolist()}, "label": {y}}}\n' for x, y in zip(*blobs(60, seed), strict=True)
        )
        (tmp_path / "table" / f"{split}.jsonl").write_text("".join(rows))
    linear = "data.partitioner._target_=flwr_datasets.partitioner.LinearPartitioner"
    result = spfl.run("data=flwr", "data.dataset=table", linear, devices=3, rounds=15)
    assert result.devices.weight[:3].tolist() == pytest.approx([1 / 6, 2 / 6, 3 / 6])
    assert result.summary["accuracy"] > 0.9
