"""Data sets and partitioners from flwr-datasets, the extra `datasets`."""

import json
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.extras import require
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.usercode.targets import build
from spfl.workload import own_data, splits
from spfl.workload.examples import Parts, Reading

_ROW = "spfl_row"


def read(settings: Settings, reading: Reading) -> Parts:
    """The splits, in the data set's own order."""
    data, tables = settings.data, _tables(settings)
    label = data.label_column
    parts, names = {}, {}
    for split in reading.splits:
        if (name := _choose(split, tables, label)) is None:
            continue
        if name != split:
            reading.remarks.append(f"the split {name} is the {split} set")
        table = tables[name]
        others = [column for column in table.column_names if column != label]
        column = data.input_column or (others[0] if len(others) == 1 else None)
        if column not in others or label not in table.column_names:
            raise SettingError(
                "Set data.input_column and data.label_column, each to one of: "
                f"{', '.join(table.column_names)}."
            )
        pairs = ((row[column], row[label]) for row in table)
        parts[split] = own_data.from_pairs(pairs, f"{data.dataset} ({name})")
        names[split] = list(getattr(table.features[label], "names", ()))
    if not parts:
        raise SettingError(f"{data.dataset} has no split that is named train.")
    return own_data.named(parts, names, reading) if settings.task.classifies else parts


def shards(settings: Settings, rows: Values | None, devices: int) -> list[Values]:
    """Each device's share of the training split's `rows`, as `data.partitioner` deals them."""
    data, tables = settings.data, _tables(settings)
    arguments = dict(data.partitioner or {})
    target = str(arguments.pop("_target_", ""))
    offered = {"num_partitions": devices, "partition_by": data.label_column, "seed": settings.seed}
    partitioner = build(target, arguments, "data.partitioner", settings.workdir, **offered)
    table = tables[_choose("train", tables, data.label_column)]
    if rows is not None:
        table = table.select(rows).flatten_indices(keep_in_memory=True)
    partitioner.dataset = table.add_column(_ROW, list(range(len(table))))
    try:
        if partitioner.num_partitions != devices:
            raise ValueError(
                f"it makes {partitioner.num_partitions} partitions, but devices={devices}"
            )
        dealt = [np.array(partitioner.load_partition(k)[_ROW], int) for k in range(devices)]
        if not all(map(len, dealt)):
            raise ValueError("it leaves a device without examples")
    except ValueError as error:
        raise SettingError(f"data.partitioner failed: {error}") from None
    return dealt


def _choose(split: str, tables: Any, label: str | list[str]) -> str | None:
    """The best name for a split. Benchmarks hide their test labels behind −1."""
    names = splits.named(split, tables)
    hidden = [
        name
        for name in names
        if label in tables[name].column_names and all(v in (-1, None) for v in tables[name][label])
    ]
    return next((name for name in names if name not in hidden), names[0] if names else None)


def _tables(settings: Settings) -> Any:
    data = settings.data
    if data.dataset is None:
        raise SettingError("data=flwr needs data.dataset: a name on Hugging Face, or a folder.")
    # Both libraries read their switch when they are imported.
    os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    require("flwr_datasets", "data=flwr")
    folder = Path(settings.workdir) / data.dataset
    name, stamps = data.dataset, []
    if folder.is_dir():  # Its files may change between two runs of one process.
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        name, stamps = str(folder), [(str(path), path.stat().st_mtime_ns) for path in files]
    try:
        return _prepared(name, json.dumps(data.args), hash(tuple(stamps)))
    except (ImportError, OSError, ValueError, RuntimeError) as error:
        raise SettingError(f"data.dataset={data.dataset} cannot be loaded: {error}") from None


@lru_cache(maxsize=2)
def _prepared(name: str, arguments: str, version: int) -> Any:
    """The data set's tables, by the names of their splits."""
    from flwr_datasets import FederatedDataset

    given = {"partitioners": {}, "shuffle": False, **json.loads(arguments)}
    federated, tables = FederatedDataset(dataset=name, **given), {}
    for split in (*splits.NAMES["train"], *splits.NAMES["test"]):
        try:
            tables[split] = federated.load_split(split)
        except ValueError as error:
            if "not present" not in str(error):  # It has no public list of its splits.
                raise
    return tables
