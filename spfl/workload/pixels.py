"""Find the black and white of a set of images. All share them, so that a dim image stays dim."""

from collections.abc import Callable

import numpy as np

from spfl.channel.vectors import Values
from spfl.workload.examples import Reading

EXTENT = np.dtype([("peak", "f8", 2), ("solid", "f8", 2), ("place", "i8", 2)])
"""An image's extremes, each as (−darkest, brightest): of any pixel, of a 2 × 2 block, and where."""

_WHITES = (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_FEW_LEVELS = 8
_DIM_BYTES = 32
_SAMPLE = 200
_WAY_OUT = "Save all images on one scale, or set data.pixel_range=[BLACK,WHITE]."


def extents(images: Values) -> Values:
    """The `EXTENT` of each image. The last two axes are its rows and columns."""
    found = np.zeros(len(images), EXTENT)
    for rows in np.array_split(np.arange(len(images)), min(images.size // 2**20 + 1, len(images))):
        for side, sign in enumerate((-1.0, 1.0)):
            solid = values = sign * images[rows].astype(float)
            if images.ndim > 2 and min(images.shape[-2:]) > 1:
                solid = np.minimum(solid[..., 1:, :], solid[..., :-1, :])
                solid = np.minimum(solid[..., 1:], solid[..., :-1])
            found["peak"][rows, side] = values.reshape(len(rows), -1).max(1)
            found["place"][rows, side] = values.reshape(len(rows), -1).argmax(1)
            found["solid"][rows, side] = solid.reshape(len(rows), -1).max(1)
    return found


def bounds(found: Values, reading: Reading) -> tuple[float, float]:
    """The darkest and the brightest value, without a sensor's hot or dead pixels.

    Those are single pixels far outside all else, in few images or always in one place.
    """
    peaks, solid = found["peak"].copy(), found["solid"].max(0)
    for side in (0, 1) if reading.rescales and solid.sum() > 0 else ():
        stray = peaks[:, side] > solid[side] + 2 * solid.sum()
        rest = np.where(stray, found["solid"][:, side], peaks[:, side])
        if peaks[:, side].max() <= rest.max() + 2 * (rest.max() + solid[1 - side]):
            continue
        stuck = np.unique(found["place"][stray, side], return_counts=True)[1].max() / stray.sum()
        if stray.sum() <= max(1, len(found) / 10) or stuck > 0.9:
            peaks[:, side] = rest
    return 0.0 - float(peaks[:, 0].max()), float(peaks[:, 1].max())


def black_and_white(found: Values, whole: bool, reading: Reading) -> list[float]:
    """The scale of images with these extents, whose pixels are `whole` numbers or not.

    It is that of the usual depth that the pixels fill, so that a few more images seldom move it.
    Pixels that fill none, such as signed ones, keep their own range.
    """
    low, high = bounds(found, reading)
    if found["peak"].max(0).sum() > high - low:
        reading.remarks.append("stray pixels far outside the rest are clipped")
    white = next((white for white in _WHITES if high <= white), 0)
    as_bytes = whole and white < 256 and not reading.rescales
    if low >= 0 and white and (high - low >= white / 8 or low == high or as_bytes):
        return [0, white]
    return [low, high if high > low else low + 1]


def dim_bytes(splits: list[Values], reading: Reading) -> list[float] | None:
    """The scale of 8-bit images that use under an eighth of their range, such as masks of ones."""
    sample = np.concatenate([images[:: len(images) // _SAMPLE + 1].ravel() for images in splits])
    if not reading.rescales or np.ptp(np.quantile(sample, [0.01, 0.99])) >= _DIM_BYTES:
        return None
    low, high = bounds(np.concatenate([extents(images) for images in splits]), reading)
    return [low, high] if 0 < high - low < _DIM_BYTES else None


def check_contrast(
    found: Values, scale: list[float], name: Callable[[int], str], reading: Reading
) -> None:
    """Refuse a split in which many images would be blank, as those on a smaller scale are."""
    level, spans = (scale[1] - scale[0]) / 255, found["peak"].sum(1)
    faint = (spans > 0) & (spans < _FEW_LEVELS * level)
    fractions = faint & (found["peak"][:, 1] < 1.01) & (spans > 0.5)
    if (faint := faint if faint.mean() > 0.1 else fractions).any():
        reading.refuse(
            f"On the scale of {scale[0]:g} to {scale[1]:g}, {name(int(faint.argmax()))} would be "
            f"nearly blank, as would {faint.sum() - 1:,} more. {_WAY_OUT}"
        )
    solid = found["solid"].max(0).sum()
    if 0 < solid < _FEW_LEVELS * level and not faint.any():
        reading.refuse(
            f"Single pixels, as in {name(int(spans.argmax()))}, set a scale of {scale[0]:g} to "
            f"{scale[1]:g}, on which all else is nearly blank. They may be signal or noise, so "
            "set data.pixel_range=[BLACK,WHITE]."
        )


def check_fit(images: Values, scale: list[float], origin: str, reading: Reading) -> None:
    """Refuse a device's images if much of them lies far outside the server's scale."""
    sample, (black, white) = images[:: len(images) // _SAMPLE + 1], scale
    if ((sample > 2 * white - black) | (sample < 2 * black - white)).mean() > 0.1:
        reading.refuse(f"{origin} lies far outside the scale of {black:g} to {white:g}. {_WAY_OUT}")


def scale_remark(what: str, scale: list[float]) -> str:
    """The remark that tells the user which scale was inferred."""
    return (
        f"{what} are scaled from {scale[0]:g} to {scale[1]:g}, inferred (data.pixel_range sets it)"
    )
