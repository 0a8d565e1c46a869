"""Read a cell file: a table of `device`, `distance_m` and, if wanted, `power_dbm`."""

import re

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.protocol import MAX_DEVICES
from spfl.conf import table
from spfl.conf.errors import SettingError, suggest
from spfl.conf.text import read_text

_RANGES = {"device": (0, MAX_DEVICES), "distance_m": (1e-3, 1e9), "power_dbm": (-300, 300)}
Rows = list[tuple[int, dict[str, str]]]


def read_cell(path: str, default_power_dbm: float) -> Cell:
    """The cell in device order. Devices are numbered from 0, or from 1, without gaps."""
    try:
        rows, separator = _table(read_text(path, "cell file"))
        if not rows:
            raise ValueError("it lists no devices")
        if len(rows) > MAX_DEVICES:
            raise ValueError(f"it lists more than the limit of {MAX_DEVICES:,} devices")
        numbers = (row.get(name, "") for _, row in rows for name in _RANGES)
        mark = table.decimal_mark(numbers, separator)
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


def _table(text: str) -> tuple[Rows, str]:
    """The rows below the header with their line numbers, and the separator."""
    found = table.parse(text, lambda header: "device" in header and "distance_m" in header)
    if found is None:
        words = re.findall(r"\w+", text[:400])
        hint = next((h for word in words if (h := suggest(word, ["distance_m"]))), "")
        raise ValueError(
            f"no header has both the columns device and distance_m.{hint}".rstrip(".?")
        )
    header = found.header
    for name in header:
        if name in _RANGES and header.count(name) > 1:
            raise ValueError(f"the column {name} appears twice")
        if name not in _RANGES and "power_dbm" not in header and re.search("pow|dbm", name):
            raise ValueError(f"the column {name} is not read; name it power_dbm, in dBm")
    rows = [(line, dict(zip(header, cells, strict=True))) for line, cells in found.rows]
    return rows, found.separator


def _value(row: dict[str, str], column: str, line: int, mark: str | None) -> float:
    text = row.get(column, "")
    where = f"line {line}, {column}={text!r}"
    value = table.to_number(text, mark, where)
    if value is None or (column == "device" and value != int(value)):
        raise ValueError(f"{where} is not a {'whole ' * (column == 'device')}number")
    low, high = _RANGES[column]
    if not low <= value <= high:
        raise ValueError(f"{where} is not between {low:g} and {high:g}")
    return value
