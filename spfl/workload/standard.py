"""Read the built-in data sets: the digits, CIFAR-10 and Fashion-MNIST."""

import gzip
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.examples import Data
from spfl.conf.extras import require
from spfl.errors import SettingError
from spfl.workload.examples import Part, Parts, Reading
from spfl.workload.storage import cached, downloaded

Arrays = tuple[Values, Values]
_IDX = {
    split: [f"{prefix}-{kind}-ubyte.gz" for kind in ("images-idx3", "labels-idx1")]
    for split, prefix in (("train", "train"), ("test", "t10k"))
}


def read(data: Data, reading: Reading) -> Parts:
    """The splits of a built-in data set. Each has ten classes."""
    reading.decide("classes", lambda: [str(label) for label in range(10)])
    reader = {"digits": _digits, "cifar10": _cifar10, "fashion_mnist": _fashion_mnist}[data.name]
    parts = {}
    for split in reading.splits:
        try:
            parts[split] = Part(*reader(data, split), f"{data.name} ({split})")
        except SettingError:
            if split == "test" or reading.need_train:
                raise
    return parts


def _digits(data: Data, split: str) -> Arrays:
    """scikit-learn's 1,797 digits of 8 × 8 pixels. Every fifth is for testing."""

    def decode() -> Arrays:
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        return (pixels / 16).astype(np.float32).reshape(-1, 1, 8, 8), labels.astype(np.int64)

    inputs, labels = cached("digits", decode)
    chosen = (np.arange(len(labels)) % 5 == 0) == (split == "test")
    return inputs[chosen], labels[chosen]


def _cifar10(data: Data, split: str) -> Arrays:
    """CIFAR-10, through torchvision, which opens only files with the published checksums."""
    require("torchvision", "data=cifar10")
    from torchvision.datasets import CIFAR10

    def unpack(root: Path, download: bool) -> Arrays:
        found = CIFAR10(str(root), train=split == "train", download=download)
        return found.data, np.array(found.targets)

    archives = {CIFAR10.filename: [CIFAR10.url]}
    return _fetched(data, unpack, archives, "CIFAR-10", "cifar-10-batches-py/")


def _fashion_mnist(data: Data, split: str) -> Arrays:
    """Fashion-MNIST, as torchvision keeps it or as the published .gz files."""

    def published(root: Path) -> bool:
        return all((root / name).is_file() for name in _IDX[split])

    archives = {}
    if data.download or not published(Path(data.root)):
        require("torchvision", "data=fashion_mnist without its four .gz files")
        from torchvision.datasets import FashionMNIST

        archives = {
            f"FashionMNIST/raw/{name}": [mirror + name for mirror in FashionMNIST.mirrors]
            for name, _ in FashionMNIST.resources
        }

    def unpack(root: Path, download: bool) -> Arrays:
        if published(root):
            images, labels = (gzip.decompress((root / name).read_bytes()) for name in _IDX[split])
            pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 28, 28)
            return pixels, np.frombuffer(labels, np.uint8, offset=8)
        found = FashionMNIST(str(root), train=split == "train", download=download)
        return found.data.numpy(), found.targets.numpy()

    return _fetched(data, unpack, archives, "Fashion-MNIST", "its four .gz files")


def _fetched(
    data: Data,
    unpack: Callable[[Path, bool], Arrays],
    archives: dict[str, list[str]],
    name: str,
    files: str,
) -> Arrays:
    root = Path(data.root)
    try:
        return downloaded(root, unpack, archives) if data.download else unpack(root, False)
    except SettingError:
        raise
    except (RuntimeError, OSError, EOFError, ValueError, zlib.error) as error:
        if data.download:
            cause = " ".join(str(error).split())
            raise SettingError(
                f"{name} could not be downloaded ({cause}). Put {files} in {root}."
            ) from None
        raise SettingError(
            f"{name} is missing or damaged. Put {files} in {root}, or point data.root at it, "
            "or fetch it with data.download=true."
        ) from None
