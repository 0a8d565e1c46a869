"""Images in a folder for each class, decoded to RGB squares on one scale."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.workload import image_file, image_tree, inputs, labels
from spfl.workload.examples import Examples, Part, Parts, Reading, listed
from spfl.workload.storage import cached

DEFAULT_SIDE = 32
_KINDS = ("8-bit", "integer", "float")
_FACTS = np.dtype([("kind", "u1"), ("low", "f8"), ("high", "f8"), ("pages", "?")])
# A device's pixels may pass the server's black or white by this share of the range, and be clipped.
_OVERSHOOT = 0.1
_FEW_LEVELS = 8


def load(root: Path, split: str, side: int, classes: list[str] | None = None) -> Examples:
    """One split on its own. `classes` fixes the labels for a folder that lacks some."""
    reading = Reading(schema={} if classes is None else {"classes": classes})
    parts = read(root, side, None, reading)
    if split not in parts:
        raise SettingError(f"No images at {root / split}.")
    numbers = labels.as_classes(parts, reading)[split]
    return Examples(parts[split].inputs, numbers, reading.schema["classes"])


def read(root: Path, side: int | None, stated: list[float] | None, reading: Reading) -> Parts:
    """The splits as bytes. A `stated` range is that of the deeper images, if there are any."""
    side, tree = side or DEFAULT_SIDE, image_tree.find(root, reading)
    reading.agree("classes", lambda: sorted({name for _, found in tree.values() for name in found}))
    files = {
        split: [path for paths in found.values() for path in paths]
        for split, (_, found) in tree.items()
    }
    count = sum(map(len, files.values()))
    if (size := count * 3 * side**2) > psutil.virtual_memory().total:
        raise SettingError(
            f"{count:,} images of data.image_size={side} take {size / 1e9:.0f} GB, "
            "which is more than this machine has."
        )
    decoded = {split: _Decoded(paths, side) for split, paths in files.items()}
    scales = _scales(list(decoded.values()), stated, reading)
    if stacks := [d.paths[i] for d in decoded.values() for i in np.flatnonzero(d.facts["pages"])]:
        reading.warnings.append(f"Only the first page is read of {listed(stacks, 1)}.")
    shallow = reading.agree(
        "8-bit", lambda: not any(d.facts["kind"].any() for d in decoded.values())
    )
    parts = {}
    for split, (folder, found) in tree.items():
        names = np.repeat(list(found), [len(paths) for paths in found.values()])
        squares = decoded[split].scaled(scales)
        if stated and shallow and not decoded[split].facts["kind"].any():  # Masks, for example.
            squares = np.rint(np.interp(np.arange(256), stated, [0, 255])).astype(np.uint8)[squares]
        parts[split] = Part(squares, names, str(folder))
    return parts


class _Decoded:
    """A split in two passes, because deep images can be scaled only once all have been seen."""

    def __init__(self, paths: list[str], side: int) -> None:
        self.paths, self._side = paths, side
        # A Path for each of 60,000 files would double the time.
        stats = [os.stat(path) for path in paths]  # noqa: PTH116
        self._identity = [side, paths, [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats]]
        self._bytes, self.facts = cached(self._identity, self._survey)

    def _survey(self) -> tuple[Values, Values]:
        squares = np.zeros((len(self.paths), 3, self._side, self._side), np.uint8)
        facts = np.zeros(len(self.paths), _FACTS)
        for index, path in enumerate(self.paths):
            with _naming(path):
                image, pages = image_file.decode(path)
                if isinstance(image, Image.Image):
                    squares[index], facts[index] = (
                        image_file.square(image, self._side),
                        (0, 0, 0, pages),
                    )
                else:
                    values = image_file.colours(image)
                    facts[index] = 1 + (image.dtype.kind == "f"), values.min(), values.max(), pages
        return squares, facts

    def scaled(self, scales: dict[str, list[float]]) -> Values:
        """All the images, with the deep ones between the black and white of their kind."""

        def decode() -> tuple[Values, Values]:
            squares = np.array(self._bytes)
            for index in np.flatnonzero(self.facts["kind"]):
                with _naming(self.paths[index]):
                    pixels = np.asarray(image_file.decode(self.paths[index])[0])
                    image = image_file.to_bytes(pixels, *scales[_KINDS[self.facts["kind"][index]]])
                    squares[index] = image_file.square(image, self._side)
            return squares, self.facts

        deep = self.facts["kind"].any()
        return cached([self._identity, scales], decode)[0] if deep else self._bytes


def _scales(
    decoded: list[_Decoded], stated: list[float] | None, reading: Reading
) -> dict[str, list[float]]:
    """Black and white for each kind of deep image."""
    if stated:
        return dict.fromkeys(_KINDS[1:], stated)
    facts = np.concatenate([split.facts for split in decoded])
    seen = {
        kind: (float(own["low"].min()), float(own["high"].max()))
        for code, kind in enumerate(_KINDS)
        if code and len(own := facts[facts["kind"] == code])
    }
    scales = reading.agree(
        "scales", lambda: {k: inputs.pixel_range(*seen[k], whole=k == "integer") for k in seen}
    )
    for kind, (low, high) in seen.items():
        black, white = scales.get(kind, (0, 0))
        slack = _OVERSHOOT * (white - black)
        if kind not in scales or low < black - slack or high > white + slack:
            theirs = (
                f"run from {black:g} to {white:g}" if kind in scales else "are of another depth"
            )
            raise SettingError(
                f"This device's {kind} pixels run from {low:g} to {high:g}, but the server's "
                f"{theirs}. Set data.pixel_range=[BLACK,WHITE] for the run."
            )
        reading.remarks.append(inputs.inferred(f"{kind} pixels", scales[kind]))
        for split in decoded:
            _check_contrast(split, kind, black, white, reading)
    return scales


def _check_contrast(
    split: _Decoded, kind: str, black: float, white: float, reading: Reading
) -> None:
    """Images that were saved on a smaller scale than the rest come out blank."""
    rows = np.flatnonzero(split.facts["kind"] == _KINDS.index(kind))
    levels = (split.facts["high"] - split.facts["low"])[rows] * 255 / (white - black)
    faint = rows[(levels > 0) & (levels < _FEW_LEVELS)]
    if len(faint) > len(rows) / 10:
        fault = (
            f"On the scale of {black:g} to {white:g}, {listed((split.paths[i] for i in faint), 1)} "
            "would be nearly blank. Save all images on one scale, or set data.pixel_range."
        )
        if len(faint) == len(split.paths) and levels.max() < 2:
            raise SettingError(fault)
        reading.warnings.append(fault)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each decoder fails in ways of its own.
        raise SettingError(f"The image {path} is broken: {error}. Mend or remove it.") from None
