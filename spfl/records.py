"""Flower's records, made without its checks of every key and value.

Those checks took a tenth of a round of small batches. Use these only for values whose types are
known. They rely on how the pinned release of Flower stores a record, which a test confirms.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, Metadata, MetricRecord, RecordDict

from spfl.channel.vectors import Values

T = TypeVar("T", ArrayRecord, ConfigRecord, MetricRecord, RecordDict)
_EMPTY = {kind: vars(kind()) for kind in (ArrayRecord, ConfigRecord, MetricRecord, RecordDict)}


def record(kind: type[T], items: Mapping[str, Any]) -> T:
    """`kind(items)`."""
    made = object.__new__(kind)
    vars(made).update(_EMPTY[kind], _data=dict(items))
    return made


def array(dtype: str, shape: tuple[int, ...], stype: str, data: bytes) -> Array:
    """`Array(dtype, shape, stype, data)`."""
    made = object.__new__(Array)
    vars(made).update(dtype=dtype, shape=shape, stype=stype, data=data, is_dirty=True)
    return made


def message(content: RecordDict, like: Message, **metadata: Any) -> Message:
    """A message with the metadata of another, but for the fields named."""
    head, made = object.__new__(Metadata), object.__new__(Message)
    vars(head).update(vars(like.metadata), **{f"_{name}": v for name, v in metadata.items()})
    vars(made).update(_metadata=head, _content=content, _error=None)
    return made


def saved(values: Values) -> Array:
    """`Array(values)`, whose header is written once for each shape and type."""
    if not values.flags.c_contiguous or not values.size:
        return Array(values)
    kind, stype, header = _header(values.dtype, values.shape)
    return array(kind, values.shape, stype, b"".join([header, values.data]))


@lru_cache(maxsize=4096)
def _header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[str, str, bytes]:
    blank = np.zeros(shape, dtype)
    sample = Array(blank)
    return sample.dtype, sample.stype, sample.data[: -blank.nbytes]


def raw(**contents: bytes | Values) -> ArrayRecord:
    """Bytes and flat arrays with no header, so that what is charged is what is sent."""
    arrays = {
        name: array("uint8", (len(content),), "spfl.bytes", content)
        if isinstance(content, bytes)
        else array(content.dtype.str, (content.size,), "spfl.bytes", content.tobytes())
        for name, content in contents.items()
    }
    return record(ArrayRecord, arrays)
