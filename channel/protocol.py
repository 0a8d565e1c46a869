"""The names in the messages between server and devices, and the limits on them."""

VERSION = 1

MESSAGE_TYPE = "train"
"""Of every step: it is the one type that all Flower apps handle."""

# Records.
ARRAYS = "arrays"
CONFIG = "config"
UPLINK = "uplink"
"""The envelope, in both directions."""
REPORT = "uplink-report"
ORDER = "uplink-order"
VECTORS = "uplink-vectors"
"""The reference going down, the packets coming up, and the raw gradient for diagnostics."""
STATE = "uplink-state"
"""A device's state, which goes up for a checkpoint and down again on resume."""
APP = "uplink-app/"
"""The prefix of an app's own records, which go up with its report."""
EXAMPLES = "num-examples"

# The steps that an envelope can ask for.
HELLO, TRAIN, UPLOAD, SAVE, LOSS = "hello", "train", "upload", "save", "loss"

# An upload's two packets, under the names that released devices give them.
PACKETS = ("first", "second")

# A node's settings, as Flower's simulation engine names them.
PARTITION_ID = "partition-id"
NUM_PARTITIONS = "num-partitions"
DATA_ROOT = "data-root"

MAX_DEVICES = 100_000
MAX_BITS = 16
MAX_PARAMETERS = 250_000_000
"""A model and its reference vector go down together, so this keeps a message under 2 GB."""
