"""The local engine: a Grid that hands its messages to a worker on each core."""

import ctypes
import platform
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, count
from multiprocessing.connection import wait

from flwr.app import ArrayRecord, Context, Error, Message, RecordDict
from flwr.serverapp import Grid
from flwr.supercore.task_identity import TaskIdentity

from spfl import records
from spfl.channel import protocol
from spfl.engines.worker import App, Worker
from spfl.server_app.polling import InterruptibleGrid
from spfl.strategy.threads import cores

_SERVER_NODE = 1
_CLIENT_RAISED = 2
_WAKE_S = 0.1
# A worker is handed messages in batches, which share one copy of the model and one answer.
_BATCH, _BATCH_BYTES = 32, 64 * 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class LocalGrid(InterruptibleGrid):
    """One node for each device. With `fork`, which is for Linux, the workers are processes."""

    def __init__(
        self,
        app: App,
        devices: int,
        workers: int | None = None,
        stop: Callable[[], bool] = lambda: False,
        fork: bool = False,
    ) -> None:
        super().__init__(None, stop)
        keep_freed_memory()
        # Messages can be made only inside a Flower task, and no public call starts one.
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = 1, _SERVER_NODE, 1
        self._app, self._fork = app, fork
        self._keys, self._node_ids = count(), count(_SERVER_NODE + 1)
        self._states: dict[int, bytes] = {}
        self._unpulled: dict[str, Message] = {}
        self.contexts: dict[int, Context] = {}
        for device in range(devices):
            self.connect({protocol.PARTITION_ID: device, protocol.NUM_PARTITIONS: devices})
        self._workers = [Worker(app, fork) for _ in range(min(cores(workers), devices))]

    def connect(self, node_config: dict[str, bool | float | int | str]) -> int:
        """Add a node, and return its id."""
        node = next(self._node_ids)
        self.contexts[node] = Context(1, node, node_config, RecordDict(), {})
        return node

    def close(self) -> None:
        """End the workers."""
        while self._workers:
            self._workers.pop().end()

    def get_node_ids(self) -> Iterable[int]:
        """The connected nodes."""
        self.check()
        return list(self.contexts)

    get_nodes = Grid.get_nodes  # These nodes have no names.

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Have the messages answered, and keep the replies until they are pulled."""
        keyed = {str(next(self._keys)): message for message in messages}
        for key, message in keyed.items():
            message.metadata.__dict__["_message_id"] = key  # As Flower's own grids do.
        for reply in self._exchange(iter(keyed.values()), None):
            self._unpulled[reply.metadata.reply_to_message_id] = reply
        return list(keyed)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """The replies to pushed messages."""
        return [self._unpulled.pop(key) for key in message_ids if key in self._unpulled]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies. Devices queue for cores, so each one's time counts from its own start."""
        return list(self._exchange(iter(messages), timeout))

    def _exchange(self, queue: Iterator[Message], timeout: float | None) -> Iterator[Message]:
        while True:
            for worker in self._workers:
                if not worker.held and (batch := self._next_batch(queue)):
                    worker.give(batch, [self._node(message) for message in batch])
            if not (busy := [worker for worker in self._workers if worker.held]):
                return
            ready = wait([worker.pipe for worker in busy], _WAKE_S)
            self.check()
            for worker in busy:
                if worker.pipe in ready:
                    try:
                        yield from self._replies(worker)
                    except (EOFError, OSError):
                        culprit, *others = self._replace(worker)
                        queue = chain(others, queue)
                        yield _failure(culprit, "its process crashed or was killed")
                elif worker.overdue(timeout):
                    queue = chain(self._replace(worker)[1:], queue)

    def _next_batch(self, queue: Iterator[Message]) -> list[Message]:
        most, batch, size = min(-(-len(self.contexts) // len(self._workers)), _BATCH), [], 0
        for message in queue:
            batch.append(message)
            # An answer may be as large as its request, so arrays count even where they are shared.
            size += len(self._node(message)[1]) + sum(map(_bytes_in, message.content.values()))
            if len(batch) == most or size >= _BATCH_BYTES:
                break
        return batch

    def _node(self, message: Message) -> tuple[object, bytes]:
        node = message.metadata.dst_node_id
        return self.contexts[node].node_config, self._states.get(node, b"")

    def _replies(self, worker: Worker) -> Iterator[Message]:
        for message, answer, state in worker.take():
            self._states[message.metadata.dst_node_id] = state
            if isinstance(answer, str):
                yield _failure(message, answer)
            else:
                asked = message.metadata
                origin = {"src_node_id": asked.dst_node_id, "dst_node_id": asked.src_node_id}
                yield records.message(
                    answer, message, **origin, reply_to_message_id=asked.message_id
                )

    def _replace(self, worker: Worker) -> list[Message]:
        unanswered = worker.end()
        self._workers[self._workers.index(worker)] = Worker(self._app, self._fork)
        return unanswered


def _bytes_in(record: object) -> int:
    return sum([len(array.data) for array in record.values()]) if type(record) is ArrayRecord else 0


def _failure(message: Message, reason: str) -> Message:
    """The error reply that Flower gives for a ClientApp that failed."""
    return Message(Error(_CLIENT_RAISED, reason), reply_to=message)


def keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, and faulting them in again slows each step."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
