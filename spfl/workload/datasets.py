"""Load the data that the settings name."""

from pathlib import Path

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.conf.errors import SettingError
from spfl.conf.schema import Settings
from spfl.workload import flower_datasets, image_folder, own_data, partition, standard
from spfl.workload.examples import Examples
from spfl.workload.seeding import seeded

DEFAULT_SIDE = 32


def load(settings: Settings, split: str, classes: list[str] | None = None) -> Examples:
    """The `train` or `test` split. A device passes the server's `classes`."""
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
                return own_data.npz(root, split)
            case "flwr":
                return flower_datasets.load(data, split, settings.workdir)
            case "custom":
                with seeded(Key(settings.seed), "data"):  # Every process must read the same data.
                    return own_data.custom(data, split, settings.workdir)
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
        return flower_datasets.shards(settings.data, devices, settings.seed, settings.workdir)
    rng = Key(settings.seed).stream("partition")
    return partition.deal(train.labels, devices, settings.partition, rng)
