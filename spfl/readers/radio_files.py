"""Read a cell file and a trace: tables whose columns have fixed names, units and limits."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from spfl.channel.cell import Cell, without_radio
from spfl.channel.vectors import Values
from spfl.limits import MAX_BUDGET_BYTES, MAX_DEVICES
from spfl.readers.text import naming, plain_name, read_text

_BYTES = "bytes?(_(per_|a_)?round)?"
# Fewer than 50 bytes hold no header, so the mark in 2,000 or 16.000 can only be for thousands.
_THOUSANDS = r"^([1-9]|[1-4]\d)[.,](\d{3})(?=$| )"
# Each column's least and greatest value, and the spellings of its unit. Without one, it counts.
_COLUMNS = {
    "round": (1, 10**9, ""),
    "device": (0, MAX_DEVICES, ""),
    "distance_m": (1e-3, 1e9, "m|meters?|metres?"),
    "power_dbm": (-300, 300, "dbm"),
    "uplink_bytes": (1, MAX_BUDGET_BYTES, _BYTES),
    "downlink_bytes": (1, MAX_BUDGET_BYTES, _BYTES),
    # A gain above 0 dB amplifies, so such a column holds losses or ratios of signal to noise.
    "gain_db": (-1000, 0, "db|decibels?"),
}
# A cell file may leave these out. A title that only hints at one would be passed over in silence.
_HINTS = {
    "power_dbm": "pow|dbm",
    "uplink_bytes": "^(uplink|budget)$|(^|_)(up|ul_).*(bytes?|budget|bits|[km]b)$",
    "downlink_bytes": "^downlink$|(^|_)(down|dl_).*(bytes?|budget|bits|[km]b)$",
}


def read_cell(path: str, default_power_dbm: float, radio: bool = True) -> Cell:
    """The distances, powers and budgets in device order. Devices are numbered from 0, or from 1.

    Without a `radio`, only the budgets are read.
    """
    text = read_text(path, "cell file")
    with naming(f"Cell file {path}"):
        table, rows = _parsed(text, "device", *["distance_m"] * radio)
        if not 0 < len(rows) <= MAX_DEVICES:
            raise ValueError(f"it lists {len(rows) or 'no'} devices; give 1 to {MAX_DEVICES:,}")
        columns = {n: _optional(table, n, not radio) for n in ("uplink_bytes", "downlink_bytes")}
        if radio:
            power = _optional(table, "power_dbm", expected=True)
            power = np.full(len(rows), np.nan) if power is None else power
            columns["power_dbm"] = np.where(np.isnan(power), default_power_dbm, power)
            columns["distance_m"] = rows.distance_m.to_numpy()
        elif all(column is None for column in columns.values()) and not _is_radio(table):
            raise ValueError("it has no column uplink_bytes or downlink_bytes")
        for line, device in rows.device[rows.device.duplicated()].items():
            raise ValueError(f"line {line} lists device {device:g} again")
        first = min(int(rows.device.min()), 1)
        if missing := set(range(first, first + len(rows))) - set(rows.device):
            raise ValueError(f"device {min(missing)} is missing; number the devices without gaps")
    order = np.argsort(rows.device.to_numpy())
    found = {name: column[order] for name, column in columns.items() if column is not None}
    return replace(without_radio(len(rows)), **found)


def read_trace(path: str) -> Values:
    """The gains in dB, with a row for each round. Devices are numbered from 0, or from 1."""
    text = read_text(path, "trace file")
    with naming(f"Trace file {path}"):
        return _gains(text)


@lru_cache(maxsize=2)
def _gains(text: str) -> Values:
    _, rows = _parsed(text, "round", "device", "gain_db")
    if rows.empty:
        raise ValueError("it lists no gains")
    for line, number, device, _ in rows[rows.duplicated(["round", "device"])].itertuples():
        raise ValueError(f"line {line} lists device {device:g} in round {number:g} again")
    numbers, devices, gains = rows.sort_values(["round", "device"]).to_numpy().T
    first = min(devices.min(), 1)
    count = int(devices.max() - first + 1)
    listed = np.count_nonzero((numbers - 1) * count + devices - first == np.arange(len(rows)))
    if listed < numbers[-1] * count:
        where = f"device {listed % count + first:g} has no gain in round {listed // count + 1}"
        raise ValueError(f"{where}; write -300 for a link that was down")
    grid = gains.reshape(-1, count).copy()
    grid.flags.writeable = False
    return grid


def _parsed(text: str, *needed: str) -> tuple[Any, Any]:
    """The `Table` with the `needed` columns, and a DataFrame of their checked numbers."""
    from spfl.readers.table import parse  # It needs pandas, which a device may lack.

    for error in re.finditer(r"(?m)^#(N/A|[A-Z/0]+[!?])(?=[,;\t])", text):  # It is no comment.
        line = text.count("\n", 0, error.start()) + 1
        raise ValueError(f"line {line} begins with the spreadsheet's error {error[0]}")
    if (table := parse(text, set(needed).issubset, safeguards=True, comments=True)) is None:
        raise ValueError(f"no header has the columns {', '.join(needed)}")
    return table, table.cells[[]].assign(**{name: _checked(table, name) for name in needed})


def _is_radio(table: Any) -> bool:
    """Whether a cell file was written for a radio, and so may well have no budgets."""
    return "distance_m" in map(plain_name, table.cells)


def _optional(table: Any, column: str, expected: bool) -> Values | None:
    """The numbers of a column that may have empty cells, which are NaN; None if it is not there.

    If it is `expected`, one that seems meant for it under another title is refused.
    """
    names = [*map(plain_name, table.cells)]
    if column in names:
        return _checked(table, column, may_be_empty=True)
    for name in names:
        if expected and re.search(_HINTS[column], name):
            unit = "dBm" if column == "power_dbm" else "bytes a round"
            raise ValueError(f"the column {name} is not read; name it {column}, in {unit}")
    return None


def _checked(table: Any, column: str, may_be_empty: bool = False) -> Values:
    """A column's numbers, which must be in its unit and limits."""
    from spfl.readers.numerals import refuse

    (low, high, unit), cells = _COLUMNS[column], table.cells[name := table.named(column)]
    for stated in (table.units[name], table.stated_units.get(name, "")) if unit else ():
        capital_b = unit == _BYTES and stated.strip(" ([])") == "B"  # A small b is a bit.
        if not capital_b and not re.fullmatch(f"(in_)?({unit})|", plain_name(stated)):
            raise ValueError(f"{column} is in {stated.strip()}; convert it to fit its name")
    if unit == _BYTES:
        table.cells[name] = cells.str.replace(_THOUSANDS, r"\1\2", regex=True)
    values = table.numbers(name) + 0.0
    refuse(cells, np.isnan(values) & ((cells != "") | (not may_be_empty)), "is not a number")
    refuse(cells, (values % 1 > 0) & (unit in ("", _BYTES)), "is not a whole number")
    refuse(cells, (values < low) | (values > high), f"is not between {low:g} and {high:g}")
    return values
