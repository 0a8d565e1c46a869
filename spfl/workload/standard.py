"""The digits, CIFAR-10 and Fashion-MNIST."""

import tempfile
from pathlib import Path

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.errors import SettingError
from spfl.workload.examples import Examples, cached

_TEN = [str(label) for label in range(10)]
_IDX = [f"{s}-{kind}-ubyte" for s in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]


def digits(split: str) -> Examples:
    """scikit-learn's 1,797 digits of 8 × 8 pixels. Every fifth is for testing."""

    def decode() -> tuple[Values, Values]:
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        return (pixels / 16).astype(np.float32).reshape(-1, 1, 8, 8), labels.astype(np.int64)

    inputs, labels = cached("digits", decode)
    chosen = (np.arange(len(labels)) % 5 == 0) == (split == "test")
    return Examples(inputs[chosen], labels[chosen], _TEN)


def cifar10(root: Path, split: str, download: bool) -> Examples:
    """CIFAR-10. torchvision opens its files only if they have the published checksums."""
    from torchvision.datasets import CIFAR10

    try:
        data = CIFAR10(str(root), train=split == "train", download=download)
    except (RuntimeError, OSError) as error:
        raise _missing("CIFAR-10", "cifar-10-batches-py/", root, download, error) from None
    return Examples(data.data.transpose(0, 3, 1, 2).copy(), np.array(data.targets, np.int64), _TEN)


def fashion_mnist(root: Path, split: str, download: bool) -> Examples:
    """Fashion-MNIST, as torchvision keeps it or as the four published .gz files."""
    from torchvision.datasets import FashionMNIST
    from torchvision.datasets.utils import extract_archive

    try:
        with tempfile.TemporaryDirectory() as scratch:
            source = root
            if all((root / f"{name}.gz").is_file() for name in _IDX):
                source = Path(scratch)
                (source / "FashionMNIST/raw").mkdir(parents=True)
                for name in _IDX:
                    extract_archive(root / f"{name}.gz", source / "FashionMNIST/raw")
            data = FashionMNIST(str(source), train=split == "train", download=download)
    except (RuntimeError, OSError, EOFError) as error:
        raise _missing("Fashion-MNIST", "its four .gz files", root, download, error) from None
    return Examples(data.data.numpy()[:, None], data.targets.numpy(), _TEN)


def _missing(name: str, files: str, root: Path, download: bool, error: Exception) -> SettingError:
    if download:
        return SettingError(f"{name} could not be downloaded ({error}). Put {files} in {root}.")
    return SettingError(
        f"{name} is missing or damaged. Put {files} in {root}, or point data.root at it, "
        "or fetch it with data.download=true."
    )
