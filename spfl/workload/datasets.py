"""Load the data that the settings name: on the server, and then alike on every device."""

import hashlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.conf.extras import require
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload import (
    archive,
    checks,
    flower_datasets,
    image_folder,
    inputs,
    labels,
    own_data,
    partition,
    repeats,
    splits,
    standard,
)
from spfl.workload.examples import Examples, Part, Parts, Reading, listed

_DIGESTS = {"train": "training data", "test": "test data"}
_log = logging.getLogger("spfl")
_latest: dict[str, tuple[dict[str, Any], Examples]] = {}
"""The schema and training set that `checked` read last, for the devices in this process."""


@dataclass(frozen=True)
class Loaded:
    """The test set, and what else the server learns by reading the data."""

    test: Examples
    note: str
    """One line on what was loaded."""
    warnings: list[str]
    digests: dict[str, str]
    """Hashes of the content of the training data and the test data, before any is set aside."""
    schema: dict[str, Any]
    """What the devices must agree on, as JSON values."""

    @property
    def preparation(self) -> dict[str, Any]:
        """The columns, scales and classes that one needs to use the trained model on new inputs."""
        schema = self.schema
        return {name: schema.get(name) for name in ("shape", "columns", "moments", "classes")} | {
            "scale": schema.get("scale") or schema.get("dim") or schema.get("scales") or None
        }


def checked(settings: Settings, need_train: bool) -> Loaded:
    """Read and check both splits. Without `need_train`, the training split may be missing."""
    _latest.clear()
    loaded, train = _read_and_check(settings, need_train)
    if need_train and train is not None:
        _latest[_identity(settings)] = loaded.schema, train
    return loaded


def for_device(settings: Settings, schema: dict[str, Any], own_root: str | None) -> Examples:
    """The training examples, read as the server's `schema` says, from `own_root` if given."""
    if own_root is not None:
        root = str(Path(own_root).expanduser().absolute())
        data = settings.data.model_copy(update={"root": root})
        settings = settings.model_copy(update={"data": data})
    if (latest := _latest.get(_identity(settings))) and latest[0] == schema:
        return latest[1]
    reading = _reading(settings, splits=("train",), schema=dict(schema))
    parts = _read(settings, reading)
    train = _examples(parts, settings, reading)["train"]
    same = schema["digest"] is not None and schema["digest"] == _digest(parts["train"])
    if same or own_root is None:  # What the server scores on must not be trained on.
        train, _ = splits.divide(train, settings, schema["unsplit"], reading)
    train = _scaled(train, parts["train"], settings, reading)
    if not same:
        checks.against_server(train, reading)
        for warning in reading.warnings:
            _log.warning("Warning: %s", warning)
    return train


def load(settings: Settings, split: str) -> Examples:
    """The examples that a run trains on, for `train`, or all that it may score on, for `test`."""
    data = settings.data.model_copy(update={"test_examples": None})
    loaded, train = _read_and_check(settings.model_copy(update={"data": data}), split == "train")
    return train if split == "train" and train is not None else loaded.test


def shards(settings: Settings, train: Examples, devices: int) -> list[Values]:
    """The indices of each device's examples."""
    if settings.data.name == "flwr" and settings.data.partitioner:
        return flower_datasets.shards(settings, train.rows, devices)
    rng = Key(settings.seed).stream("partition")
    return partition.deal(train.labels, devices, settings.partition, rng)


def _read_and_check(settings: Settings, need_train: bool) -> tuple[Loaded, Examples | None]:
    """Read, split, scale and check the data. Also returns the training set, if there is one."""
    share = settings.data.holdout
    reading = _reading(settings, need_train=need_train or bool(share))
    parts = _read(settings, reading)
    sets = _examples(parts, settings, reading)
    digests = {_DIGESTS[split]: _digest(part) for split, part in parts.items()}
    if unsplit := "test" not in sets:
        digests["test data"] = digests["training data"]
        reading.remarks.append(
            "there is no test split, so the seed holds a fifth of each class out"
        )
    train, test = sets.get("train"), sets.get("test")
    if train is not None:
        if settings.data.name == "npz":
            checks.no_label_column(parts["train"], reading)
        train, scored = splits.divide(train, settings, unsplit, reading)
        if scored is None:
            checks.same_scale(parts["train"], parts["test"], settings.task.classifies, reading)
        test = repeats.unseen(train, sets["test"], reading) if scored is None else scored
    assert test is not None
    if share:
        reading.remarks.append(f"data.holdout={share:g} is scored, and the test set is not")
    inputs.decide_scales(test if train is None else train, settings, reading)
    test, present = inputs.standardised(test, reading.schema), checks.classes_present(test)
    if train is not None:
        train = _scaled(train, parts["train"], settings, reading)
        present |= checks.classes_present(train)
        checks.splits_agree(train, test, settings, reading)
    schema = reading.schema | {
        "unsplit": unsplit,
        "digest": digests.get("training data"),
        "spread": checks.spread(test),
        "present": sorted(present),
    }
    if (most := settings.data.test_examples) is not None and most < len(test):
        reading.remarks.append(f"data.test_examples picks {most:,} of {len(test):,}")
        test = test.take(np.sort(Key(0).stream("test").permutation(len(test))[:most]))
    note = _note(train, test, "held-out" if share else "test", reading.remarks)
    return Loaded(test, note, list(dict.fromkeys(reading.warnings)), digests, schema), train


def _reading(settings: Settings, **wanted: Any) -> Reading:
    data = settings.data
    return Reading(safeguards=data.safeguards, rescales=data.standardise is not False, **wanted)


def _scaled(train: Examples, part: Part, settings: Settings, reading: Reading) -> Examples:
    """The training set on the model's scale, with a `redraw` if `part` has one."""

    def redraw(rows: Values, key: Key, use: str) -> Examples:
        assert part.redraw is not None
        again = _reading(settings, splits=("train",), schema=reading.schema)
        fresh = _examples({"train": part.redraw(rows, key, use)}, settings, again)["train"]
        return inputs.standardised(fresh, reading.schema)

    return replace(inputs.standardised(train, reading.schema), redraw=part.redraw and redraw)


def _read(settings: Settings, reading: Reading) -> Parts:
    data, root = settings.data, Path(settings.data.root)
    try:
        match data.name:
            case "folder":
                parts = image_folder.read(root, data.image_size, data.pixel_range, reading)
            case "npz":
                parts = archive.read(root, reading)
            case "csv":
                require("pandas", "data=csv")  # A device's install leaves it out.
                from spfl.workload import csv_table

                parts = csv_table.read(settings, reading)
            case "flwr":
                parts = flower_datasets.read(settings, reading)
            case "custom":
                parts = own_data.read(settings, reading)
            case _:
                parts = standard.read(data, reading)
    except OSError as error:
        raise SettingError(f"The data at {root} cannot be read: {error}.") from None
    if "train" not in parts and reading.need_train:
        place = data.dataset if data.name == "flwr" else root
        why = "data.holdout is taken from" if data.holdout else "the devices need"
        raise SettingError(f"{place} has no training split, which {why}.")
    return parts


def _examples(parts: Parts, settings: Settings, reading: Reading) -> dict[str, Examples]:
    as_labels = labels.as_classes if settings.task.classifies else labels.as_targets
    answers = as_labels(parts, reading)
    arrays = {split: part.inputs for split, part in parts.items()}
    if settings.data.name == "folder":  # Its reader has scaled them.
        reading.decide("shape", lambda: list(next(iter(arrays.values())).shape[1:]))
    elif "columns" not in reading.schema or settings.data.pixel_range:
        arrays = inputs.as_arrays(parts, settings, reading)
    classes = reading.schema["classes"]
    return {s: Examples(arrays[s], answers[s], classes, part.rows) for s, part in parts.items()}


def _identity(settings: Settings) -> str:
    return repr((settings.data, settings.task, settings.model, settings.seed, settings.workdir))


def _digest(part: Part) -> str:
    digest = hashlib.sha256()
    for array in (part.inputs, part.labels):
        digest.update(f"{array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _note(train: Examples | None, test: Examples, scored: str, remarks: list[str]) -> str:
    counts = f"{len(test):,} {scored} examples"
    if train is not None:
        counts = f"{len(train):,} training and {counts}"
    answers = f"{test.outputs} real-valued target{'s' * (test.outputs > 1)}"
    if test.classes:
        answers = f"{test.outputs:,} class{'es' * (test.outputs > 1)} ({listed(test.classes, 10)})"
    shape = "x".join(map(str, test.inputs.shape[1:]))
    return "; ".join([f"{counts} of shape {shape}, {answers}", *dict.fromkeys(remarks)]) + "."
