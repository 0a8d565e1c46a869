"""Answer one saved message, as the process that a SuperNode starts for it does."""

from pathlib import Path

from flwr.common import serde
from flwr.proto.message_pb2 import Context, Message

from spfl.client_app.app import app

message = serde.message_from_proto(Message.FromString(Path("message.pb").read_bytes()))
context = serde.context_from_proto(Context.FromString(Path("context.pb").read_bytes()))
assert app(message, context).has_content()
