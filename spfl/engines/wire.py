"""Flower's records as plain MessagePack, between the local engine and its workers."""

from collections.abc import Sequence
from typing import Any

import msgpack
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from spfl.records import array, record

_KINDS: tuple[Any, ...] = (ArrayRecord, MetricRecord, ConfigRecord)


def pack(head: Any, contents: Sequence[RecordDict]) -> bytes:
    """Plain values and record dictionaries. A record that several share, the model, goes once."""
    records = {id(held): held for content in contents for held in content.values()}
    named = [{name: id(held) for name, held in content.items()} for content in contents]
    plain = [(key, _KINDS.index(type(held)), _fields(held)) for key, held in records.items()]
    return msgpack.packb([head, plain, named])


def unpack(frame: bytes) -> tuple[Any, list[RecordDict]]:
    """The inverse of `pack`."""
    head, plain, named = msgpack.unpackb(frame)
    records = {key: _record(_KINDS[kind], fields) for key, kind, fields in plain}
    return head, [
        record(RecordDict, {n: records[key] for n, key in keys.items()}) for keys in named
    ]


def _fields(held: Any) -> dict[str, Any]:
    if type(held) is ArrayRecord:
        return {name: (a.dtype, a.shape, a.stype, a.data) for name, a in held.items()}
    return dict(held.items())


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    if kind is ArrayRecord:
        fields = {n: array(d, tuple(shape), s, data) for n, (d, shape, s, data) in fields.items()}
    return record(kind, fields)
