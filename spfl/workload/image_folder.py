"""Images kept as train/ and test/, with a folder for each class."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from PIL import Image, ImageOps

from spfl.channel.vectors import Values
from spfl.conf.errors import SettingError
from spfl.workload.examples import Examples, cached

SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jfif",
    ".png",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".ppm",
    ".pgm",
)


def load(root: Path, split: str, side: int, classes: list[str] | None = None) -> Examples:
    """One split as RGB squares. `classes` fixes the labels for a device that lacks some."""
    splits = {folder.name.lower(): folder for folder in _folders(root)}
    if split not in splits:
        raise SettingError(
            f"No images at {root / split}. Put them in {root}/train/CLASS/ and {root}/test/CLASS/, "
            "or set data.root."
        )
    if classes is None:
        parts = [splits[name] for name in ("train", "test") if name in splits]
        classes = sorted({f.name for part in parts for f in _folders(part) if any(_images(f))})
    files = []
    for folder in _folders(splits[split]):
        found = list(_images(folder))
        if found and folder.name not in classes:
            raise SettingError(
                f"{folder} is not one of the server's classes: {', '.join(classes)}."
            )
        files += [(path, classes.index(folder.name)) for path in found]
    if not files:
        raise SettingError(f"{splits[split]} has no images. Give it a folder for each class.")

    if (size := len(files) * 3 * side**2) > psutil.virtual_memory().total:
        raise SettingError(
            f"{len(files):,} images of data.image_size={side} take {size / 1e9:.0f} GB, "
            "which is more than this machine has."
        )

    def decode() -> tuple[Values, Values]:
        inputs = np.empty((len(files), 3, side, side), np.uint8)
        for slot, (path, _) in zip(inputs, files, strict=True):
            slot[...] = _read(path, side).transpose(2, 0, 1)
        return inputs, np.array([label for _, label in files], np.int64)

    stamps = [(path, label, *_stamp(path)) for path, label in files]
    return Examples(*cached([side, stamps], decode), classes)


def _hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def _folders(parent: Path) -> list[Path]:
    if not parent.is_dir():
        return []
    return sorted(path for path in parent.iterdir() if path.is_dir() and not _hidden(path.name))


def _images(folder: Path) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not _hidden(name))
        for name in sorted(names):
            if name.lower().endswith(SUFFIXES) and not _hidden(name):
                yield parent + os.sep + name


def _stamp(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path for each of 60,000 files doubles the time)
    except OSError as error:
        raise SettingError(f"The image {path} cannot be read: {error.strerror}.") from None
    return status.st_size, status.st_mtime_ns


def _read(path: str, side: int) -> Values:
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
        if image.mode.startswith("I"):  # Pillow would clip 16-bit grey to white.
            image = Image.fromarray((np.asarray(image) // 257).clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:
            paper = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(paper, image.convert("RGBA"))
        return np.asarray(image.convert("RGB").resize((side, side), Image.Resampling.BILINEAR))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise SettingError(f"The image {path} is broken: {error}. Mend or remove it.") from None
