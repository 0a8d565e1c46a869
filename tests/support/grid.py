"""A Flower grid in one process, as strict as a real one, and spfl's own ServerApp on it."""

import copy
import traceback
from itertools import count
from types import SimpleNamespace

from flwr.app import Context, Error, Message, RecordDict
from flwr.serverapp import Grid
from flwr.supercore.task_identity import TaskIdentity

import spfl
from spfl.client_app.app import app as client_app


class InProcess(Grid):
    """Device k is node k + 2. Messages are copied, and must be a list, as for a SuperLink."""

    set_run = create_message = None
    run = SimpleNamespace(run_id=1)

    def __init__(self, app, devices):
        TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1
        self.app, self.contexts, self.replies, self.errors = app, {}, {}, []
        self._nodes, self._keys = count(2), count()
        for device in range(devices):
            self.connect({"partition-id": device, "num-partitions": devices})

    def connect(self, config):
        node = next(self._nodes)
        self.contexts[node] = Context(1, node, config, RecordDict(), {})

    def get_node_ids(self):
        return list(self.contexts)

    def push_messages(self, messages):
        assert isinstance(messages, list), "a real grid walks its messages twice"
        return [self._answer(copy.deepcopy(message)) for message in messages]

    def pull_messages(self, message_ids):
        return [self.replies.pop(key) for key in message_ids if key in self.replies]

    def send_and_receive(self, messages, *, timeout=None):
        return self.pull_messages(self.push_messages(messages))

    def _answer(self, message):
        key = vars(message.metadata)["_message_id"] = str(next(self._keys))
        try:
            self.replies[key] = self.app(message, self.contexts[message.metadata.dst_node_id])
        except Exception:
            self.errors.append(traceback.format_exc())
            self.replies[key] = Message(Error(2, self.errors[-1]), reply_to=message)
        return key


def through_flower(*words, grid=None, out="flower"):
    """`spfl.run`, with the ServerApp and the ClientApp that `flwr run .` starts."""
    from spfl.conf import compose, resume
    from spfl.server_app import app, polling

    settings = resume.resolve(compose.parse([*words, f"out={out}"]))
    first, polling._FIRST_POLL_S = polling._FIRST_POLL_S, 0
    try:
        app._serve(grid or InProcess(client_app, settings.devices), settings, launched=False)
    finally:
        polling._FIRST_POLL_S = first
    return spfl.load(out)
