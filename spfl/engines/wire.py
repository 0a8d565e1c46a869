"""Flower's records as plain MessagePack, between the local engine's processes."""

from collections.abc import Sequence
from typing import Any

import msgpack
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict


def pack(head: Any, contents: Sequence[RecordDict]) -> bytes:
    """Plain values and record dictionaries. A record that several share, the model, goes once."""
    records = {id(record): record for content in contents for record in content.values()}
    named = [{name: id(record) for name, record in content.items()} for content in contents]
    return msgpack.packb([head, [[key, *_plain(record)] for key, record in records.items()], named])


def unpack(frame: bytes) -> tuple[Any, list[RecordDict]]:
    """The inverse of `pack`."""
    head, plain, named = msgpack.unpackb(frame)
    records = {key: _record(kind, fields) for key, kind, fields in plain}
    return head, [RecordDict({name: records[key] for name, key in keys.items()}) for keys in named]


def _plain(record: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(record, ArrayRecord):
        return "arrays", {name: (a.dtype, a.shape, a.stype, a.data) for name, a in record.items()}
    return "metrics" if isinstance(record, MetricRecord) else "config", dict(record.items())


def _record(kind: str, fields: dict[str, Any]) -> ArrayRecord | MetricRecord | ConfigRecord:
    if kind == "arrays":
        return ArrayRecord(
            {n: Array(d, tuple(shape), s, data) for n, (d, shape, s, data) in fields.items()}
        )
    return MetricRecord(fields) if kind == "metrics" else ConfigRecord(fields)
