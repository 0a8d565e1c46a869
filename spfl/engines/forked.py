"""The local engine on a process for each core. Threads spend small batches waiting for the GIL.

Workers are forked, so they share the data that is already loaded. They keep nothing: a node's state
travels with its message, and a worker that hangs or crashes costs only the message that it was on.
"""

import mmap
import os
import signal
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, wait

import numpy as np
from flwr.app import ArrayRecord, Context, Message, RecordDict

from spfl.channel.vectors import Values
from spfl.engines import wire
from spfl.engines.local import WAKE_S, App, LocalGrid, answer, failure
from spfl.engines.processes import ending_with_parent
from spfl.strategy.threads import cores

# A worker is handed messages in batches, which share one copy of the model and one answer.
_BATCH, _BATCH_BYTES = 16, 64 * 2**20
_BUFFER_BYTES = 4 * 2**20


class _Worker:
    """A forked process, and the batch of messages that it has yet to answer."""

    def __init__(self, app: App) -> None:
        ends = socket.socketpair()
        for end in ends:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self.pipe, theirs = (Connection(end.detach()) for end in ends)
        self.held: list[Message] = []
        # Which of them it is on, and since when. Shared memory tells this without waking anyone.
        self.progress = np.frombuffer(mmap.mmap(-1, 16))
        end_with_parent = ending_with_parent(signal.SIGKILL)
        self._pid = os.fork()
        if not self._pid:
            try:
                end_with_parent()
                self.pipe.close()
                _serve(app, theirs, self.progress)
            finally:
                os._exit(0)
        theirs.close()

    def end(self) -> None:
        os.kill(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)
        self.pipe.close()


def _serve(app: App, pipe: Connection, progress: Values) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # The server decides when a run stops.
        signal.signal(number, signal.SIG_IGN)
    while True:
        heads, contents = wire.unpack(pipe.recv_bytes())
        for index, (node, kind, config, packed) in enumerate(heads):
            progress[:] = index, time.monotonic()
            state = wire.unpack(packed)[1][0] if packed else RecordDict()
            reply = answer(
                app, Message(contents[index], node, kind), Context(1, node, config, state, {})
            )
            heads[index] = (
                reply.error.reason if reply.has_error() else None,
                wire.pack(None, [state]),
            )
            contents[index] = reply.content if reply.has_content() else RecordDict()
        pipe.send_bytes(wire.pack(heads, contents))
        del heads, contents


class ForkedGrid(LocalGrid):
    """A `LocalGrid` whose exchanges run in worker processes. For Linux, without a GPU."""

    def __init__(
        self,
        app: App,
        devices: int,
        workers: int | None = None,
        stop: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(app, devices, 1, stop)
        self._states: dict[int, bytes] = {}
        self._pool = [_Worker(app) for _ in range(min(cores(workers), devices))]

    def close(self) -> None:
        """End the workers."""
        super().close()
        while self._pool:
            self._pool.pop().end()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies. Each device's time counts from when a worker turns to it."""
        queue, replies = deque(messages), list[Message]()
        while queue or any(worker.held for worker in self._pool):
            idle = [worker for worker in self._pool if not worker.held]
            share = min(-(-len(queue) // len(self._pool)), _BATCH)
            for worker in idle:
                self._hand_over(worker, queue, share)
            ready = wait([worker.pipe for worker in self._pool if worker.held], WAKE_S)
            self.check()
            for place, worker in enumerate(self._pool):
                if worker.pipe in ready:
                    try:
                        replies += self._take(worker)
                        continue
                    except (EOFError, OSError):
                        culprit = worker.held[int(worker.progress[0])]
                        replies.append(failure(culprit, "its process crashed or was killed"))
                elif not (
                    worker.held and timeout and time.monotonic() - worker.progress[1] > timeout
                ):
                    continue
                worker.end()
                del worker.held[int(worker.progress[0])]
                queue.extend(worker.held)
                self._pool[place] = _Worker(self._app)
        return replies

    def _hand_over(self, worker: _Worker, queue: deque[Message], most: int) -> None:
        heads: list[tuple[int, str, object, bytes]] = []
        size = 0
        # An answer may be as large as its request, so arrays count even where they are shared.
        while queue and len(heads) < most and size < _BATCH_BYTES:
            worker.held.append(message := queue.popleft())
            node, kind = message.metadata.dst_node_id, message.metadata.message_type
            state = self._states.get(node, b"")
            heads.append((node, kind, self.contexts[node].node_config, state))
            records = (r for r in message.content.values() if isinstance(r, ArrayRecord))
            size += len(state) + sum(len(array.data) for r in records for array in r.values())
        if heads:
            frame = wire.pack(heads, [message.content for message in worker.held])
            worker.progress[:] = 0, time.monotonic()
            with suppress(OSError):  # A dead worker shows when its pipe is read.
                worker.pipe.send_bytes(frame)

    def _take(self, worker: _Worker) -> list[Message]:
        heads, contents = wire.unpack(worker.pipe.recv_bytes())
        held, worker.held, replies = worker.held, [], []
        for message, (reason, state), content in zip(held, heads, contents, strict=True):
            self._states[message.metadata.dst_node_id] = state
            replies.append(
                Message(content, reply_to=message) if reason is None else failure(message, reason)
            )
        return replies
