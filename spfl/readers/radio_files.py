"""Read a cell file and a trace: tables whose columns have fixed names, units and limits."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.vectors import Values
from spfl.limits import MAX_DEVICES
from spfl.readers.text import naming, plain_name, read_text

# Each column's least and greatest value, and the spellings of its unit. Without one, it counts.
_COLUMNS = {
    "round": (1, 10**9, ""),
    "device": (0, MAX_DEVICES, ""),
    "distance_m": (1e-3, 1e9, "m|meters?|metres?"),
    "power_dbm": (-300, 300, "dbm"),
    # A gain above 0 dB amplifies, so such a column holds losses or ratios of signal to noise.
    "gain_db": (-1000, 0, "db|decibels?"),
}


def read_cell(path: str, default_power_dbm: float) -> Cell:
    """The distances and powers in device order. Devices are numbered from 0, or from 1."""
    text = read_text(path, "cell file")
    with naming(f"Cell file {path}"):
        table, rows = _parsed(text, "device", "distance_m")
        if not 0 < len(rows) <= MAX_DEVICES:
            raise ValueError(f"it lists {len(rows) or 'no'} devices; give 1 to {MAX_DEVICES:,}")
        powers = [name for name in map(plain_name, table.cells) if re.search("pow|dbm", name)]
        if powers and "power_dbm" not in powers:
            raise ValueError(f"the column {powers[0]} is not read; name it power_dbm, in dBm")
        power = _checked(table, "power_dbm", default_power_dbm) if powers else default_power_dbm
        for line, device in rows.device[rows.device.duplicated()].items():
            raise ValueError(f"line {line} lists device {device:g} again")
        first = min(int(rows.device.min()), 1)
        if missing := set(range(first, first + len(rows))) - set(rows.device):
            raise ValueError(f"device {min(missing)} is missing; number the devices without gaps")
    return Cell(*rows.assign(power=power).set_index("device").sort_index().to_numpy(copy=True).T)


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

    if (table := parse(text, set(needed).issubset, safeguards=True, comments=True)) is None:
        raise ValueError(f"no header has the columns {', '.join(needed)}")
    return table, table.cells[[]].assign(**{name: _checked(table, name) for name in needed})


def _checked(table: Any, column: str, default: float = np.nan) -> Values:
    """A column's numbers, which must be in its unit and limits. An empty cell is the `default`."""
    from spfl.readers.numerals import refuse

    (low, high, unit), cells = _COLUMNS[column], table.cells[name := table.named(column)]
    for stated in (table.units[name], table.stated_units.get(name, "")) if unit else ():
        if not re.fullmatch(f"(in_)?({unit})|", plain_name(stated)):
            raise ValueError(f"{column} is in {stated.strip()}; convert it to fit its name")
    values = np.where(cells == "", default, table.numbers(name) + 0.0)
    refuse(cells, np.isnan(values), "is not a number")
    refuse(cells, (values % 1 > 0) & (not unit), "is not a whole number")
    refuse(cells, (values < low) | (values > high), f"is not between {low:g} and {high:g}")
    return values
