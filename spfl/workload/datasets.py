"""Load the data that the settings name."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.conf.errors import SettingError
from spfl.conf.schema import Settings
from spfl.workload import flower_datasets, image_folder, own_data, partition, standard
from spfl.workload.examples import Examples
from spfl.workload.seeding import seeded

DEFAULT_SIDE = 32


@dataclass(frozen=True)
class Loaded:
    """What the server learns by reading the data."""

    test: Examples
    note: str
    warnings: list[str]
    digests: dict[str, str]
    schema: dict[str, Any]


def checked(settings: Settings, need_train: bool) -> Loaded:
    """Read both splits. Without `need_train`, the training split may be missing."""
    test = test_set(settings)
    parts = {"test data": test}
    try:
        parts["training data"] = load(settings, "train")
    except SettingError:
        if need_train:
            raise
    test = replace(test, classes=max((part.classes for part in parts.values()), key=len))
    digests = {
        name: hashlib.sha256(part.inputs.tobytes() + part.labels.tobytes()).hexdigest()
        for name, part in parts.items()
    }
    note = f"Data: {len(test):,} test examples of shape {test.inputs.shape[1:]}."
    return Loaded(test, note, [], digests, {"classes": test.classes})


def for_device(settings: Settings, schema: dict[str, Any], own_root: str | None) -> Examples:
    """The training examples, read as the server's `schema` says, from `own_root` if given."""
    if own_root is not None:
        root = str(Path(own_root).expanduser().absolute())
        data = settings.data.model_copy(update={"root": root})
        settings = settings.model_copy(update={"data": data})
    classes = schema["classes"]
    train = load(settings, "train", classes)
    if classes and train.labels.max() >= len(classes):
        raise SettingError(f"A training label is beyond the server's {len(classes)} classes.")
    return replace(train, classes=classes)


def load(settings: Settings, split: str, classes: list[str] | None = None) -> Examples:
    """The `train` or `test` split. A device passes the server's `classes`."""
    if not settings.data.holdout:
        return _read(settings, split, classes)
    train = _read(settings, "train", classes)
    order = Key(0).stream("holdout").permutation(len(train))
    count = max(1, round(settings.data.holdout * len(train)))
    return train.take(np.sort(order[:count] if split == "test" else order[count:]))


def _read(settings: Settings, split: str, classes: list[str] | None) -> Examples:
    real = not settings.task.classifies
    data, root = settings.data, Path(settings.data.root)
    try:
        match data.name:
            case "digits":
                return standard.digits(split)
            case "cifar10":
                return standard.cifar10(root, split, data.download)
            case "fashion_mnist":
                return standard.fashion_mnist(root, split, data.download)
            case "folder":
                return image_folder.load(root, split, data.image_size or DEFAULT_SIDE, classes)
            case "npz":
                return own_data.npz(root, split, real)
            case "flwr":
                return flower_datasets.load(data, split, settings.workdir, real)
            case "custom":
                with seeded(Key(settings.seed), "data"):  # Every process must read the same data.
                    return own_data.custom(data, split, settings.workdir, real)
    except OSError as error:
        raise SettingError(f"The data at {root} cannot be read: {error}.") from None


def test_set(settings: Settings) -> Examples:
    """The test split, or the same random part of it for every seed."""
    examples, most = load(settings, "test"), settings.data.test_examples
    if most is None or most >= len(examples):
        return examples
    chosen = np.sort(Key(0).stream("test").permutation(len(examples))[:most])
    return Examples(examples.inputs[chosen], examples.labels[chosen], examples.classes)


def shards(settings: Settings, train: Examples, devices: int) -> list[Values]:
    """The indices of each device's examples."""
    if settings.data.name == "flwr" and settings.data.partitioner:
        return flower_datasets.shards(
            settings.data, train.rows, devices, settings.seed, settings.workdir
        )
    rng = Key(settings.seed).stream("partition")
    return partition.deal(train.labels, devices, settings.partition, rng)
