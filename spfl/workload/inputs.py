"""Put inputs in the shape and on the scale that a model expects."""

from dataclasses import replace

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload.examples import Examples, Part, Parts, Reading

_WHITES = (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
# Inputs whose largest size lies between these train well as they are.
_TRAINABLE = (0.01, 16)
_LEAST_SIDE = 8


def pixel_range(low: float, high: float, whole: bool) -> list[float]:
    """Black and white for pixels between `low` and `high`, which are `whole` numbers or not.

    They are those of the usual depth that the pixels fill, so that a few more images seldom move
    them. Pixels that fill none, such as signed ones, keep their own range.
    """
    white = next((white for white in _WHITES if high <= white), None)
    if low >= 0 and white and (high - low >= white / 8 or low == high or (whole and white < 256)):
        return [0, white]
    return [low, high if high > low else low + 1]


def settled(parts: Parts, settings: Settings, reading: Reading) -> dict[str, Values]:
    """Each split's inputs as bytes, int64 or float32, with the channel of images first."""
    arrays = {split: _numbers(part) for split, part in parts.items()}
    has_bytes = any(array.dtype == np.uint8 for array in arrays.values())
    stated = settings.data.pixel_range
    deep = [array for array in arrays.values() if array.dtype != np.uint8]
    scale = reading.agree("scale", lambda: stated or _scale(deep, has_bytes, settings, reading))
    as_bytes = reading.agree("bytes", lambda: has_bytes)
    found = {}
    for split, array in arrays.items():
        is_bytes = array.dtype == np.uint8
        if not scale and is_bytes != as_bytes:
            raise SettingError(
                f"{parts[split].origin} has inputs of type {array.dtype}, and so another scale "
                "than the server's. Save them alike."
            )
        if array.ndim == 3 and (is_bytes or scale or settings.model.name == "lenet"):
            array = array[:, None]
        if scale and (stated or not is_bytes):
            array = ((array - np.float64(scale[0])) * (4 / (scale[1] - scale[0])) - 2).astype("f4")
        elif not is_bytes:
            array = array.astype(np.int64 if array.dtype.kind in "iu" else np.float32, copy=False)
        found[split] = np.ascontiguousarray(array)
        shape = tuple(reading.schema.setdefault("shape", list(array.shape[1:])))
        if array.shape[1:] != shape:
            other = "the server's" if reading.on_device else "the training inputs"
            raise SettingError(
                f"{parts[split].origin} has inputs of shape {array.shape[1:]}, "
                f"but {other} have shape {shape}."
            )
    return found


def standardised(sets: dict[str, Examples], reading: Reading) -> dict[str, Examples]:
    """Columns with the mean 0 and spread 1 over the first of `sets`. A gap becomes the mean."""

    def moments() -> list[list[float]]:
        columns = np.ma.masked_invalid(next(iter(sets.values())).inputs)
        mean, spread = columns.mean(0).filled(0), columns.std(0).filled(0)
        varies = (columns.max(0) > columns.min(0)).filled(False)
        return [mean.tolist(), np.where(varies, spread, np.maximum(np.abs(mean), 1)).tolist()]

    mean, spread = reading.agree("moments", moments)
    reading.agree("shape", lambda: [len(mean)])
    reading.remarks.append("each column is standardised")
    return {
        name: replace(part, inputs=np.nan_to_num((part.inputs - mean) / spread).astype(np.float32))
        for name, part in sets.items()
    }


def _numbers(part: Part) -> Values:
    inputs = part.inputs
    if inputs.dtype.kind not in "biuf":
        raise SettingError(
            f"{part.origin} has inputs of type {inputs.dtype}, which are not real numbers."
        )
    if not inputs.size:
        raise SettingError(f"{part.origin} has empty inputs, of shape {inputs.shape}.")
    if inputs.dtype.kind == "f":
        usable = np.abs(inputs.reshape(len(inputs), -1)).max(1) <= np.finfo(np.float32).max
        if not usable.all():
            raise SettingError(f"{part.origin} has NaN or infinity in example {usable.argmin()}.")
    if inputs.ndim == 4 and inputs.shape[3] <= 4 < inputs.shape[1]:
        return inputs.transpose(0, 3, 1, 2)
    return inputs[:, None] if inputs.ndim == 1 else inputs


def _scale(
    deep: list[Values], beside_bytes: bool, settings: Settings, reading: Reading
) -> list[float] | None:
    """Black and white, if these arrays are pixels that a model cannot use as they are."""
    if not deep:
        return None
    low, high = min(float(a.min()) for a in deep), max(float(a.max()) for a in deep)
    first, size = deep[0], max(-low, high)
    whole = all(array.dtype.kind != "f" for array in deep)
    awkward = size > _TRAINABLE[1] or 0 < size < _TRAINABLE[0]
    sixteen_bits = whole and first.dtype.itemsize == 2
    # A user's model may want token ids, or scale its inputs itself. Ours do neither.
    our_model = settings.model.target.startswith("spfl.")
    pictures = _are_pictures(first.shape[1:], sixteen_bits)
    if beside_bytes or (pictures and (sixteen_bits or (awkward and our_model))):
        scale = pixel_range(low, high, whole)
        reading.remarks.append(inferred(f"{first.dtype.name} pixels", scale))
        return scale
    if awkward and (pictures or our_model):
        reading.warnings.append(
            f"The inputs run from {low:g} to {high:g} and reach the model unscaled. If they are "
            "pixels, set data.pixel_range=[BLACK,WHITE]; if features, standardise them."
        )
    return None


def _are_pictures(shape: tuple[int, ...], sixteen_bits: bool) -> bool:
    if len(shape) == 3:
        return shape[0] <= 4 <= min(shape[1:])
    if len(shape) != 2:
        return False
    if sixteen_bits:
        return min(shape) >= _LEAST_SIDE / 2
    return min(shape) >= max(_LEAST_SIDE, max(shape) / 2)  # Longer ones may well be sequences.


def inferred(what: str, scale: list[float]) -> str:
    """The remark that a scale was not given."""
    return (
        f"{what} are scaled from {scale[0]:g} to {scale[1]:g}, inferred (data.pixel_range sets it)"
    )
