"""Users' arrays and Datasets."""

import inspect
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.errors import SettingError
from spfl.conf.examples import Data
from spfl.conf.targets import build, locate
from spfl.workload.examples import Examples

_MAX_CLASSES = 1_000_000


def npz(path: Path, split: str, real: bool) -> Examples:
    """x_train, y_train, x_test and y_test from one file."""
    wanted = "Save x_train, y_train, x_test and y_test with numpy.savez, and set data.root to it."
    try:
        with np.load(path, allow_pickle=False) as file:
            names = {name.lower(): name for name in file.files}
            labels = {name: file[names[name]] for name in ("y_train", "y_test") if name in names}
            inputs, own = file[names[f"x_{split}"]], labels[f"y_{split}"]
    except KeyError as error:
        raise SettingError(f"{path} has no array {error}. {wanted}") from None
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        reason = "it is not an archive of plain arrays" if "pickle" in str(error) else error
        raise SettingError(f"Cannot read {path}: {reason}. {wanted}") from None
    if real:
        return from_arrays(inputs, own, f"{path} ({split})", 0, real)
    count = max(_labels(part, str(path)).max(initial=0) for part in labels.values()) + 1
    return from_arrays(inputs, own, f"{path} ({split})", count, real)


def custom(data: Data, split: str, workdir: str, real: bool) -> Examples:
    """A Dataset of (input, label), built by `data._target_` as torchvision's are."""
    if data.target is None:
        raise SettingError(
            "data=custom needs data._target_, as in data._target_=my_data.MyDataset."
        )
    offered = {"root": data.root, "train": split == "train", "split": split}
    dataset = build(data.target, data.args, "data", workdir, **offered)
    if isinstance(dataset, tuple) and len(dataset) == 2:
        dataset = dataset[split == "test"]
    elif not _takes_split(data.target, workdir):
        raise SettingError(
            f"data._target_={data.target} must take `train` or `split`, or return (train, test)."
        )
    indexed = hasattr(dataset, "__len__") and not hasattr(dataset, "__iter__")
    pairs = (dataset[index] for index in range(len(dataset))) if indexed else dataset
    return from_pairs(pairs, f"{data.target} ({split})", len(getattr(dataset, "classes", ())), real)


def _takes_split(target: str, workdir: str) -> bool:
    parameters = inspect.signature(locate(target, "data._target_", workdir)).parameters
    return "train" in parameters or "split" in parameters


def from_pairs(pairs: Iterable[Any], source: str, classes: int, real: bool) -> Examples:
    """Read (input, label) pairs into memory, once."""
    inputs: list[Values] = []
    labels = []
    try:
        for features, label in pairs:
            inputs.append(np.asarray(features))
            labels.append(np.asarray(label))
            if inputs[-1].shape != inputs[0].shape:
                raise ValueError(f"its shape is {inputs[-1].shape}, not {inputs[0].shape}")
    except Exception as error:
        raise SettingError(f"{source} failed near example {len(labels)}: {error}") from error
    return from_arrays(np.array(inputs), np.array(labels), source, classes, real)


def from_arrays(inputs: Values, labels: Values, source: str, classes: int, real: bool) -> Examples:
    """Check arrays, and put the channel of images first."""
    labels = labels.reshape(len(labels), -1).astype(np.float32) if real else _labels(labels, source)
    if inputs.ndim == 0 or len(inputs) != len(labels) or not len(labels):
        raise SettingError(f"{source} has {len(labels)} labels for inputs of shape {inputs.shape}.")
    if inputs.dtype.kind not in "biuf":
        raise SettingError(f"{source} has inputs of type {inputs.dtype}, which are not numbers.")
    if inputs.dtype != np.uint8:
        inputs = inputs.astype(np.int64 if inputs.dtype.kind in "iu" else np.float32, copy=False)
    if inputs.dtype.kind == "f" and not np.isfinite(inputs).all():
        first = np.argwhere(~np.isfinite(inputs))[0, 0]
        raise SettingError(f"{source} has NaN or infinity in example {first}.")
    if inputs.ndim == 1 or (inputs.ndim == 3 and inputs.dtype == np.uint8):
        inputs = inputs[:, None]
    elif inputs.ndim == 4 and inputs.shape[3] <= 4 < inputs.shape[1]:
        inputs = inputs.transpose(0, 3, 1, 2)
    names = [] if real else [str(label) for label in range(max(classes, labels.max() + 1))]
    return Examples(np.ascontiguousarray(inputs), labels, names)


def _labels(labels: Values, source: str) -> Values:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim == 1 and labels.dtype.kind in "biuf":
        usable = (labels >= 0) & (labels < _MAX_CLASSES) & (labels == np.floor(labels * 1.0))
        if usable.all():
            return labels.astype(np.int64)
    raise SettingError(
        f"{source}: each label must be one class number, or else set task=regression."
    )
