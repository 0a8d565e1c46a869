"""Pack nested tensors and plain values into named arrays, to store them without pickle."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spfl.channel.vectors import Values

_SEQUENCES = {"list": list, "tuple": tuple, "set": set}


def array_of(tensor: Tensor) -> Values:
    """A copy of a tensor in its own type. NumPy lacks bfloat16, which becomes float32."""
    wide = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    return wide.numpy(force=True).copy()


def packed(value: Any, name: str) -> dict[str, Values]:
    """An array `name/N` for each tensor in `value`, and its outline as JSON's bytes under `name`.

    Raises `TypeError` if it holds anything but tensors, arrays, numbers, text and containers.
    """
    arrays: dict[str, Values] = {}

    def outline(item: Any) -> Any:
        place = f"{name}/{len(arrays)}"
        if type(item) is Tensor:  # A copy of a Parameter would not be that Parameter.
            arrays[place] = array_of(item)
            return ["tensor", place, str(item.dtype).removeprefix("torch."), str(item.device)]
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf":
            arrays[place] = np.array(item)
            return ["array" if isinstance(item, np.ndarray) else "scalar", place]
        if type(item) is dict:
            return ["dict", *map(outline, item.items())]
        if type(item) in _SEQUENCES.values():
            return [type(item).__name__, *map(outline, item)]
        if item is None or type(item) in (bool, int, float, str):
            return item
        raise TypeError(f"a {type(item).__name__} cannot be stored as arrays")

    text = json.dumps(outline(value))
    return arrays | {name: np.frombuffer(text.encode(), np.uint8)}


def unpacked(arrays: Mapping[str, Values], name: str) -> Any:
    """A copy of the value that was packed under `name`."""

    def filled(outline: Any) -> Any:
        match outline:
            case ["tensor", place, kind, device]:
                return torch.tensor(arrays[place], dtype=getattr(torch, kind), device=device)
            case ["array", place]:
                return arrays[place].copy()
            case ["scalar", place]:
                return arrays[place][()]
            case ["dict", *pairs]:
                return dict(map(filled, pairs))
            case [kind, *items]:
                return _SEQUENCES[kind](map(filled, items))
        return outline

    return filled(json.loads(arrays[name].tobytes()))
