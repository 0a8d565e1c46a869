"""Data sets and partitioners from flwr-datasets, the extra `datasets`."""

import json
import os
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.extras import require
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.readers import table
from spfl.usercode.targets import build
from spfl.workload import own_data, splits
from spfl.workload.examples import Parts, Reading

if TYPE_CHECKING:
    from spfl.workload.columns import Sheet

_ROW = "spfl_row"


def read(settings: Settings, reading: Reading) -> Parts:
    """The splits, in the data set's own order."""
    data, tables = settings.data, _tables(settings)
    chosen = {s: name for s in reading.splits if (name := _choose(s, tables, data.label_column))}
    if not chosen:
        raise SettingError(f"{data.dataset} has no split that is named train.")
    reading.remarks += [f"the split {n} is the {s} set" for s, n in chosen.items() if n != s]
    labels = [data.label_column] if isinstance(data.label_column, str) else data.label_column
    first = tables[next(iter(chosen.values()))]
    column = _array_column(first.features, labels, settings)
    if column is None:
        from spfl.workload import columns

        sheets = {
            split: _sheet(tables[name], f"{data.dataset} ({name})", labels, reading)
            for split, name in chosen.items()
        }
        return columns.encode(sheets, settings, reading)
    parts, names = {}, {}
    for split, name in chosen.items():
        pairs = ((row[column], row[labels[0]]) for row in tables[name])
        parts[split] = own_data.from_pairs(pairs, f"{data.dataset} ({name})")
        names[split] = list(getattr(first.features[labels[0]], "names", ()))
    return own_data.named(parts, names, reading) if settings.task.classifies else parts


def _array_column(features: Any, labels: list[str], settings: Settings) -> str | None:
    """The column that holds each example's whole input, such as its image; None for a table."""
    given = settings.data.input_column or [name for name in features if name not in labels]
    inputs = [given] if isinstance(given, str) else given
    arrays = [name for name in inputs if name in features and not _is_scalar(features[name])]
    if not settings.data.input_column and len(arrays) == 1 and hasattr(features[arrays[0]], "mode"):
        inputs = arrays  # Beside an image, the other columns only describe it.
    if {*inputs, *labels} <= set(features) and len(inputs) == len(labels) == 1:
        is_text = "string" in str(features[inputs[0]])
        wide_label = not _is_scalar(features[labels[0]])
        if arrays or wide_label or not (is_text or settings.data.safeguards):
            return inputs[0]
    if arrays:
        raise SettingError(
            "Set data.input_column to one column of arrays or to several of single values, and "
            f"data.label_column to another. The columns are: {', '.join(features)}."
        )
    return None


def _is_scalar(feature: Any) -> bool:
    return type(feature).__name__ in ("Value", "ClassLabel")


def _sheet(split: Any, origin: str, labels: list[str], reading: Reading) -> "Sheet":
    """A table as text, as a CSV file would hold it."""
    from spfl.workload import columns

    scalars = {name: kind for name, kind in split.features.items() if _is_scalar(kind)}
    frame = split.select_columns(list(scalars)).to_pandas()
    for name, kind in scalars.items():
        if hasattr(kind, "names"):  # A class that is hidden, as −1, becomes a gap.
            frame[name] = frame[name].map(dict(enumerate(kind.names)))
    cells = frame.astype(str).astype(object).mask(frame.isna(), "")
    with table.naming(f"Table {origin}"):
        return columns.sheet(origin, table.Table(cells, ",", []), labels, reading)


def shards(settings: Settings, rows: Values | None, devices: int) -> list[Values]:
    """Each device's share of the training split's `rows`, as `data.partitioner` deals them."""
    data, tables = settings.data, _tables(settings)
    arguments = dict(data.partitioner or {})
    target = str(arguments.pop("_target_", ""))
    offered = {"num_partitions": devices, "partition_by": data.label_column, "seed": settings.seed}
    partitioner = build(target, arguments, "data.partitioner", settings.workdir, **offered)
    train = tables[_choose("train", tables, data.label_column)]
    if rows is not None:
        train = train.select(rows).flatten_indices(keep_in_memory=True)
    partitioner.dataset = train.add_column(_ROW, list(range(len(train))))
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
