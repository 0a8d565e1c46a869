"""Read a cell file: a table of `device`, `distance_m` and, if wanted, `power_dbm`."""

import re

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.protocol import MAX_DEVICES
from spfl.errors import SettingError
from spfl.readers import table
from spfl.readers.text import read_text

_RANGES = {"device": (0, MAX_DEVICES), "distance_m": (1e-3, 1e9), "power_dbm": (-300, 300)}


def read_cell(path: str, default_power_dbm: float) -> Cell:
    """The cell in device order. Devices are numbered from 0, or from 1, without gaps."""
    try:
        rows, mark = table.named_rows(
            read_text(path, "cell file"), ("device", "distance_m"), _RANGES
        )
        if not rows:
            raise ValueError("it lists no devices")
        if len(rows) > MAX_DEVICES:
            raise ValueError(f"it lists more than the limit of {MAX_DEVICES:,} devices")
        for name in () if "power_dbm" in rows[0][1] else rows[0][1]:
            if re.search("pow|dbm", name):
                raise ValueError(f"the column {name} is not read; name it power_dbm, in dBm")
        devices: dict[float, tuple[float, float]] = {}
        for line, row in rows:
            device = _value(row, "device", line, mark)
            if device in devices:
                raise ValueError(f"line {line} lists device {device:g} again")
            power = _value(row, "power_dbm", line, mark) if row.get("power_dbm") else None
            distance = _value(row, "distance_m", line, mark)
            devices[device] = distance, default_power_dbm if power is None else power
        first = min(min(devices), 1)
        for wanted in range(int(first), int(first) + len(devices)):
            if wanted not in devices:
                raise ValueError(f"device {wanted} is missing; number the devices without gaps")
    except SettingError:
        raise
    except ValueError as error:
        raise SettingError(f"Cell file {path}: {error}.") from None
    distances, powers = np.array([devices[device] for device in sorted(devices)], float).T
    return Cell(distances, powers)


def _value(row: dict[str, str], column: str, line: int, mark: str | None) -> float:
    return table.bounded(row, column, line, mark, _RANGES[column], whole=column == "device")
