"""A Grid that calls the ClientApp on threads of this process."""

import ctypes
import platform
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from itertools import count
from queue import SimpleQueue

from flwr.app import Context, Error, Message, RecordDict
from flwr.supercore.task_identity import TaskIdentity

from spfl.channel import protocol
from spfl.server_app.polling import InterruptibleGrid
from spfl.strategy.threads import cores

_SERVER_NODE = 1
_CLIENT_RAISED = 2
WAKE_S = 0.1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


App = Callable[[Message, Context], Message]


def failure(message: Message, reason: str) -> Message:
    """The error reply that Flower gives for a ClientApp that failed."""
    return Message(Error(_CLIENT_RAISED, reason), reply_to=message)


def answer(app: App, message: Message, context: Context) -> Message:
    """The app's reply, or its exception as an error reply."""
    try:
        return app(message, context)
    except (Exception, SystemExit) as error:
        return failure(message, f"{type(error).__name__}: {error}")


def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, and faulting them in again slows each step."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)


@dataclass
class _Task:
    message: Message
    reply: Future[Message] = field(default_factory=Future)
    started: float | None = None
    abandoned: bool = False


class LocalGrid(InterruptibleGrid):
    """One node for each device. torch and NumPy release the interpreter while they compute."""

    def __init__(
        self,
        app: App,
        devices: int,
        workers: int | None = None,
        stop: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(None, stop)
        _keep_freed_memory()
        # Messages can be made only inside a Flower task, and no public call starts one.
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = 1, _SERVER_NODE, 1
        self._app, self._workers = app, min(cores(workers), devices)
        self._queue: SimpleQueue[_Task | None] = SimpleQueue()
        self._pushed: dict[str, _Task] = {}
        self._keys, self._node_ids = count(), count(_SERVER_NODE + 1)
        self.contexts: dict[int, Context] = {}
        for device in range(devices):
            self.connect({protocol.PARTITION_ID: device, protocol.NUM_PARTITIONS: devices})
        for _ in range(self._workers):
            self._start_worker()

    def connect(self, node_config: dict[str, bool | float | int | str]) -> int:
        """Add a node, and return its id."""
        node = next(self._node_ids)
        self.contexts[node] = Context(1, node, node_config, RecordDict(), {})
        return node

    def close(self) -> None:
        """Let the threads end once their present tasks are done."""
        while not self._queue.empty():
            self._queue.get()
        for _ in range(self._workers):
            self._queue.put(None)

    def get_node_ids(self) -> Iterable[int]:
        """The connected nodes."""
        self.check()
        return list(self.contexts)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Queue messages."""
        keys = []
        for message in messages:
            keys.append(key := str(next(self._keys)))
            message.metadata.__dict__["_message_id"] = key  # As Flower's own grids do.
            self._pushed[key] = task = _Task(message)
            self._queue.put(task)
        return keys

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """The replies that are ready."""
        ready = [key for key in message_ids if self._pushed[key].reply.done()]
        return [self._pushed.pop(key).reply.result() for key in ready]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies. Devices queue for cores here, so each one's time counts from its start."""
        tasks = waiting = [self._pushed.pop(key) for key in self.push_messages(messages)]
        while waiting:
            # Tasks start in order, so it is enough to watch those that the workers may hold.
            wait([task.reply for task in waiting[-self._workers :]], WAKE_S)
            self.check()
            waiting = [task for task in waiting if not (task.reply.done() or task.abandoned)]
            for task in waiting[: self._workers]:
                if timeout and task.started and time.monotonic() - task.started > timeout:
                    task.abandoned = True  # A thread cannot be killed, only replaced.
                    self._start_worker()
        return [task.reply.result() for task in tasks if not task.abandoned]

    def _start_worker(self) -> None:
        threading.Thread(target=self._work, name="spfl-device", daemon=True).start()

    def _work(self) -> None:
        while task := self._queue.get():
            task.started, message = time.monotonic(), task.message
            context = self.contexts[message.metadata.dst_node_id]
            # A task that outlives its timeout must not write over a later round's state.
            own = replace(context, state=context.state.copy())
            reply = answer(self._app, message, own)
            if not task.abandoned:
                context.state = own.state
            task.reply.set_result(reply)
            if task.abandoned:
                return
