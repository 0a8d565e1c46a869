"""Bring the state in a checkpoint of format 1 or 2 up to today's format.

Those kept the arrays of the method, the optimiser and the devices under one set of names.
"""

import json
import re
from collections.abc import Collection, Mapping

import numpy as np
from safetensors.numpy import load

from spfl.channel.vectors import Values
from spfl.protocol import wire

_DEVICES = "uplink-devices/"
# For each of our classes that keeps a state: the prefix that it now has, and the names that it had.
_OURS = {
    "SPFLStrategy": ("spfl", r"price|moduli(/\d+)?"),
    "SPFLPlusStrategy": ("spfl_plus", r"memory/\d+"),
    "SPFLFocusStrategy": ("spfl_focus", r"edition|basis|(device|moment)/\d+"),
    "AirCompStrategy": ("aircomp", "left out"),
    "FedTOEStrategy": ("fedtoe", "cut"),
}


def migrated_state(
    state: Mapping[str, Values], classes: Collection[str], with_optimiser: bool
) -> dict[str, Values]:
    """`classes` are those of ours that the run's method descends from."""
    moved = {}
    for name, array in state.items():
        if name.startswith(_DEVICES):
            name = name.removeprefix(_DEVICES)
            moved[f"devices/{name}"] = _device(array) if name.isdecimal() else array
        elif with_optimiser and re.fullmatch("velocity|adam/(mean|square|steps)", name):
            moved[f"optimiser/{name}"] = array
        else:
            ours = (_OURS[kind] for kind in classes if kind in _OURS)
            owner = "".join(f"{prefix}/" for prefix, names in ours if re.fullmatch(names, name))
            moved[f"method/{owner}{name}"] = array
    return moved


def _device(copy: Values) -> Values:
    """A device's state, which was a safetensors file of the records in its Flower context."""
    parts = {name: array.tobytes() for name, array in load(copy.tobytes()).items()}
    memory: dict[str, object] = {"state": load(parts["uplink-state/arrays"])}
    if "uplink-sent/order" in parts:
        packets = parts["uplink-sent/base"], parts["uplink-sent/refinement"]
        memory["sent"] = *json.loads(parts["uplink-sent/order"]), *packets
    return np.frombuffer(wire.pack(memory), np.uint8)
