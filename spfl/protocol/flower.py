"""The names and forms under which our messages travel in Flower's records."""

from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from spfl.channel.vectors import Values
from spfl.protocol import wire
from spfl.protocol.messages import Model

VERSION = 3
MESSAGE_TYPE = "train"
"""The Flower type of all our messages: the one type that every Flower app handles."""
HELLO = "hello"
"""The step in which a node says which device it is."""
LACKING = "lacking"
"""The step of a reply that is a `Lack`."""

UPLINK = "uplink"
"""The one record of a message, in both directions: the step, the round, and the rest as bytes."""
ARRAYS = "arrays"
"""The record of a large model that goes down whole. Flower stores that once for all devices."""
LARGE_MODEL_BYTES = 4 * 2**20
NEWS = "uplink-news"
"""In the config of an evaluation under a coded downlink: what stands in for the model."""
LACKS_COPY = "node {} lacks the server's copy of the model (packets held: {})"
"""The error with which a node answers such an evaluation, where a training would give a `Lack`."""

# The names of a node's notes.
BRIEF, CODE = "brief", "code"
"""For spfl's own app: the settings, and the user's modules."""
NAMES = "names"
"""For another app: the names that it has for its records."""
CONFIG = "config/"
"""The prefix of each entry of an app's config. None stands for the round's number."""

EXAMPLES = "num-examples"
CLIPPING_NORM = "clipping_norm"
"""The key of the config under which Flower's privacy mods look for the norm."""

# A node's settings, as Flower's simulation engine names them.
PARTITION_ID = "partition-id"
NUM_PARTITIONS = "num-partitions"
DATA_ROOT, STATE_DIR = "data-root", "state-dir"
BUDGETS = ("uplink-bytes", "downlink-bytes")


def envelope(step: str, number: int, body: Any) -> ConfigRecord:
    """The record that carries one of our messages in round `number`."""
    return ConfigRecord({"step": step, "round": number, "body": wire.pack(body)})


def as_record(model: Model) -> ArrayRecord:
    """A model in Flower's form."""
    return ArrayRecord({name: Array(array) for name, array in model.items()})


def as_model(record: Any) -> dict[str, Values]:
    """The inverse of `as_record`."""
    return {name: array.numpy() for name, array in record.items()}


def pack_metrics(content: RecordDict) -> bytes:
    """All the records of an app's answer but its arrays."""
    kinds = content.metric_records, content.config_records
    return wire.pack([{name: dict(record) for name, record in kind.items()} for kind in kinds])


def unpack_metrics(packed: bytes) -> RecordDict:
    """The inverse of `pack_metrics`. Flower's records check their values."""
    metrics, configs = wire.unpack(packed) if packed else ({}, {})
    records: dict[str, Any] = {name: MetricRecord(values) for name, values in metrics.items()}
    return RecordDict(records | {name: ConfigRecord(values) for name, values in configs.items()})
