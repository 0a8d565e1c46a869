"""The names and forms under which our messages travel in Flower's records."""

from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord

from spfl.channel.vectors import Values
from spfl.protocol import wire
from spfl.protocol.messages import Model

VERSION = 2
MESSAGE_TYPE = "train"
"""The Flower type of all our messages: the one type that every Flower app handles."""
HELLO = "hello"
"""The step in which a node says which device it is."""

# The names of records.
ARRAYS, CONFIG = "arrays", "config"
UPLINK = "uplink"
"""The envelope, in both directions: the step, the round, and our message as bytes."""
NAMES = "uplink-names"
"""The names that the app has for its records."""
APP = "uplink-app/"
"""The prefix of an app's own records, which go up with its report."""
EXAMPLES = "num-examples"
CLIPPING_NORM = "clipping_norm"
"""The key of the config under which Flower's privacy mods look for the norm."""

# A node's settings, as Flower's simulation engine names them.
PARTITION_ID = "partition-id"
NUM_PARTITIONS = "num-partitions"
DATA_ROOT = "data-root"


def envelope(step: str, number: int, body: Any) -> ConfigRecord:
    """The record that carries one of our messages in round `number`."""
    return ConfigRecord({"step": step, "round": number, "body": wire.pack(body)})


def as_record(model: Model) -> ArrayRecord:
    """A model in Flower's form."""
    return ArrayRecord({name: Array(array) for name, array in model.items()})


def as_model(record: Any) -> dict[str, Values]:
    """The inverse of `as_record`."""
    return {name: array.numpy() for name, array in record.items()}
