"""Data sets and partitioners from flwr-datasets, the extra `datasets`."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.errors import SettingError
from spfl.conf.examples import Data
from spfl.conf.targets import build
from spfl.workload.examples import Examples
from spfl.workload.own_data import from_pairs

_ROW = "spfl_row"


def load(data: Data, split: str, workdir: str, real: bool) -> Examples:
    """One split, in the data set's own order."""
    table = _table(data, split, workdir)
    others = [name for name in table.column_names if name != data.label_column]
    column = data.input_column or (others[0] if len(others) == 1 else None)
    if column not in others or data.label_column not in table.column_names:
        raise SettingError(
            f"Set data.input_column and data.label_column from: {', '.join(table.column_names)}."
        )
    classes = getattr(table.features[data.label_column], "num_classes", 0)
    pairs = ((row[column], row[data.label_column]) for row in table)
    return from_pairs(pairs, f"{data.dataset} ({split})", classes, real)


def shards(data: Data, rows: Values | None, devices: int, seed: int, workdir: str) -> list[Values]:
    """Each device's rows, as `data.partitioner` deals them."""
    arguments = dict(data.partitioner or {})
    target = str(arguments.pop("_target_", ""))
    offered = {"num_partitions": devices, "partition_by": data.label_column, "seed": seed}
    partitioner = build(target, arguments, "data.partitioner", workdir, **offered)
    table = _table(data, "train", workdir)
    table = table if rows is None else table.select(rows)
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


def _table(data: Data, split: str, workdir: str) -> Any:
    if data.dataset is None:
        raise SettingError("data=flwr needs data.dataset: a name on Hugging Face, or a folder.")
    folder = Path(workdir) / data.dataset
    name = str(folder) if folder.is_dir() else data.dataset
    try:
        return _federated(name, json.dumps(data.args)).load_split(split)
    except ImportError:
        raise SettingError("data=flwr needs the extra: pip install '.[datasets]'.") from None
    except (OSError, ValueError) as error:
        raise SettingError(f"data.dataset={data.dataset} cannot be loaded: {error}") from None


@lru_cache(maxsize=2)
def _federated(name: str, arguments: str) -> Any:
    from flwr_datasets import FederatedDataset

    return FederatedDataset(dataset=name, partitioners={}, shuffle=False, **json.loads(arguments))
