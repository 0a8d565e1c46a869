"""Read a trace: a table of `round`, `device` and `gain_db`."""

from functools import lru_cache

import numpy as np

from spfl.channel.protocol import MAX_DEVICES
from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.readers import table
from spfl.readers.text import read_text

# A gain above 0 dB amplifies, so such a column holds losses or ratios of signal to noise.
_RANGES = {"round": (1, 10**9), "device": (0, MAX_DEVICES), "gain_db": (-1000, 0)}


def read_trace(path: str) -> Values:
    """The gains in dB, with a row for each round. Devices are numbered from 0, or from 1."""
    text = read_text(path, "trace file")
    try:
        return _gains(text)
    except ValueError as error:
        raise SettingError(f"Trace file {path}: {error}.") from None


@lru_cache(maxsize=2)
def _gains(text: str) -> Values:
    rows, mark = table.named_rows(text, tuple(_RANGES), _RANGES)
    if not rows:
        raise ValueError("it lists no gains")
    gains: dict[tuple[int, int], float] = {}
    for line, row in rows:
        number, device, gain = (
            table.bounded(row, name, line, mark, _RANGES[name], whole=name != "gain_db")
            for name in _RANGES
        )
        if (entry := (int(number), int(device))) in gains:
            raise ValueError(f"line {line} lists device {device:g} in round {number:g} again")
        gains[entry] = gain
    numbers, devices = zip(*gains, strict=True)
    listed = range(min(min(devices), 1), max(devices) + 1)
    try:
        grid = np.array([[gains[n, k] for k in listed] for n in range(1, max(numbers) + 1)], float)
    except KeyError as missing:
        number, device = missing.args[0]
        raise ValueError(
            f"device {device} has no gain in round {number}; write -300 for a link that was down"
        ) from None
    grid.flags.writeable = False
    return grid
