"""Plain values and NumPy arrays as MessagePack. Unlike a pickle, reading it runs no code."""

from typing import Any

import msgpack
import numpy as np


def pack(value: Any) -> bytes:
    """The bytes of a value. An array that stands in several places is written once."""
    places: dict[int, int] = {}
    arrays: list[Any] = []

    def placed(array: Any) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        if not isinstance(array, np.ndarray) or array.dtype.hasobject:
            raise TypeError(f"a {type(array).__name__} is neither a number nor an array of numbers")
        if id(array) not in places:
            places[id(array)] = len(arrays)
            flat = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            arrays.append((array.dtype.str, array.shape, flat.data))
        return msgpack.ExtType(0, places[id(array)].to_bytes(4))

    tree = msgpack.packb(value, default=placed)
    return msgpack.packb((tree, arrays))


def unpack(packed: bytes | memoryview) -> Any:
    """The inverse of `pack`. Tuples come back as lists, and arrays are read-only."""
    tree, described = msgpack.unpackb(packed)
    arrays = [np.frombuffer(data, kind).reshape(shape) for kind, shape, data in described]
    return msgpack.unpackb(
        tree, ext_hook=lambda _, place: arrays[int.from_bytes(place)], strict_map_key=False
    )
