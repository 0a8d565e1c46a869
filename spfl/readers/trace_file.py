"""Read a trace: a table of `round`, `device` and `gain_db`."""

from functools import lru_cache

import numpy as np

from spfl.channel.vectors import Values
from spfl.limits import MAX_DEVICES
from spfl.readers import measurements, table
from spfl.readers.measurements import Column
from spfl.readers.text import read_text

_COLUMNS = {
    "round": Column(1, 10**9),
    "device": Column(0, MAX_DEVICES),
    # A gain above 0 dB amplifies, so such a column holds losses or ratios of signal to noise.
    "gain_db": Column(-1000, 0, "dB|decibels?"),
}


def read_trace(path: str) -> Values:
    """The gains in dB, with a row for each round. Devices are numbered from 0, or from 1."""
    with table.naming(f"Trace file {path}"):
        return _gains(read_text(path, "trace file"))


@lru_cache(maxsize=2)
def _gains(text: str) -> Values:
    rows, _ = measurements.read(text, _COLUMNS)
    if rows.empty:
        raise ValueError("it lists no gains")
    for line, number, device, _ in rows[rows.duplicated(["round", "device"])].itertuples():
        raise ValueError(f"line {line} lists device {device:g} in round {number:g} again")
    numbers, devices, gains = rows.sort_values(["round", "device"]).to_numpy().T
    first = min(devices.min(), 1)
    count = int(devices.max() - first + 1)
    listed = np.count_nonzero((numbers - 1) * count + devices - first == np.arange(len(rows)))
    if listed < numbers[-1] * count:
        raise ValueError(
            f"device {listed % count + first:g} has no gain in round {listed // count + 1}; "
            "write -300 for a link that was down"
        )
    grid = gains.reshape(-1, count).copy()
    grid.flags.writeable = False
    return grid
