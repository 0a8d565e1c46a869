"""Bring the checkpoint and the fingerprint of a run of format 1 or 2 up to today's format."""

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
from safetensors.numpy import load

from spfl.channel.vectors import Values
from spfl.protocol import wire
from spfl.store.identity import CODE, VERSION, Fingerprint
from spfl.usercode import sources

_DEVICES = "uplink-devices/"
# For each of our classes that keeps a state: the prefix that it now has, and the names that it had.
_OURS = {
    "SPFLStrategy": ("spfl", r"price|moduli(/\d+)?"),
    "SPFLPlusStrategy": ("spfl_plus", r"memory/\d+"),
    "SPFLFocusStrategy": ("spfl_focus", r"edition|basis|(device|moment)/\d+"),
    "AirCompStrategy": ("aircomp", "left out"),
    "FedTOEStrategy": ("fedtoe", "cut"),
}
# Names that a user's method had to change for format 3: today's, as a pattern, and the old one.
_RENAMED = {
    rb"\bthis_round\b": b"now",
    rb"\bbase_bits\b": b"sign_bits",
    rb"\brefinement_bits\b": b"modulus_bits",
    rb"\bsquared-norm\b": b"energy",
    rb"\bsquared_norm\b": b"energy",
    rb"(?<=\.)base\b|\bbase(?==)": b"first",
    rb"(?<=\.)refinement\b|\brefinement(?==)": b"second",
}


def migrated_fingerprint(stored: Fingerprint, workdir: str) -> Fingerprint:
    """The fingerprint, with today's hash for each module that has only taken the new names."""
    found = dict(stored)
    for name in (name for name in stored if name.startswith(CODE) and VERSION not in stored):
        module = name.removeprefix(CODE)
        with suppress(KeyError, OSError):  # The module is gone.
            file = sources.reached_from(module, workdir)[module]
            spellings = {file.read_bytes().replace(b"\r\n", b"\n")}
            for new, old in _RENAMED.items():  # It may have had some of the new names already.
                spellings |= {re.sub(new, old, text) for text in spellings}
            if stored[name] in (hashlib.sha256(text).hexdigest() for text in spellings):
                found[name] = sources.digest(file)
    return found


def migrated_state(
    state: Mapping[str, Values], classes: Collection[str], with_optimiser: bool
) -> dict[str, Values]:
    """A checkpoint's arrays under the prefix of their owner: method, optimiser or devices.

    Before format 3 they shared one set of names. `classes` are the method's built-in ancestors.
    """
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
