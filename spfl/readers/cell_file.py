"""Read a cell file: a table of `device`, `distance_m` and, if wanted, `power_dbm`."""

import re

from spfl.channel.cell import Cell
from spfl.limits import MAX_DEVICES
from spfl.readers import measurements, table
from spfl.readers.measurements import Column
from spfl.readers.text import read_text


def read_cell(path: str, default_power_dbm: float) -> Cell:
    """The cell in device order. Devices are numbered from 0, or from 1, without gaps."""
    columns = {
        "device": Column(0, MAX_DEVICES),
        "distance_m": Column(1e-3, 1e9, "m|meters?|metres?"),
        "power_dbm": Column(-300, 300, "dBm", default_power_dbm),
    }
    with table.naming(f"Cell file {path}"):
        rows, names = measurements.read(read_text(path, "cell file"), columns)
        if rows.empty:
            raise ValueError("it lists no devices")
        if len(rows) > MAX_DEVICES:
            raise ValueError(f"it lists more than the limit of {MAX_DEVICES:,} devices")
        for name in () if "power_dbm" in names else names:
            if re.search("pow|dbm", name):
                raise ValueError(f"the column {name} is not read; name it power_dbm, in dBm")
        for line, device in rows.device[rows.device.duplicated()].items():
            raise ValueError(f"line {line} lists device {device:g} again")
        first = min(int(rows.device.min()), 1)
        if missing := set(range(first, first + len(rows))) - set(rows.device):
            raise ValueError(f"device {min(missing)} is missing; number the devices without gaps")
    return Cell(*rows.sort_values("device")[["distance_m", "power_dbm"]].to_numpy(float, True).T)
