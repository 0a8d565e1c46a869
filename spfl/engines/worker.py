"""A worker of the local engine: it answers batches of messages that come down a pipe.

It keeps nothing. A node's state travels with its message, so a worker that hangs or crashes costs
only the message that it was on.
"""

import mmap
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from flwr.app import Context, Message, RecordDict

from spfl import records
from spfl.channel.vectors import Values
from spfl.engines import wire
from spfl.engines.processes import ending_with_parent
from spfl.store.folder import LOCK

App = Callable[[Message, Context], Message]
_TRAY_BYTES, _SIZE_BYTES = 24 * 2**20, 4


class _Line:
    """One end of a pipe. A frame that fits lies in shared memory, and only its size is piped."""

    def __init__(self, pipe: Any, tray: mmap.mmap) -> None:
        self.pipe, self._tray = pipe, tray

    def send(self, frame: bytes) -> None:
        if len(frame) <= len(self._tray):
            self._tray[: len(frame)] = frame
            frame = len(frame).to_bytes(_SIZE_BYTES)
        self.pipe.send_bytes(frame)

    def receive(self) -> tuple[Any, list[RecordDict]]:
        frame = self.pipe.recv_bytes()
        if len(frame) == _SIZE_BYTES:
            frame = memoryview(self._tray)[: int.from_bytes(frame)]
        return wire.unpack(frame)


class Worker:
    """A forked process, which shares the data that is already loaded, or else a thread."""

    def __init__(self, app: App, fork: bool) -> None:
        tray = mmap.mmap(-1, _TRAY_BYTES)
        self._line, theirs = (_Line(end, tray) for end in Pipe())
        self.pipe = self._line.pipe
        self.held: list[Message] = []
        """The batch that it has yet to answer."""
        # Which message it is on, and since when. Shared memory tells this without waking anyone.
        self._progress = np.frombuffer(mmap.mmap(-1, 16))
        self._pid = 0
        if not fork:
            arguments = app, theirs, self._progress
            threading.Thread(target=_serve, args=arguments, name="spfl-device", daemon=True).start()
            return
        end_with_parent = ending_with_parent(signal.SIGKILL)
        self._pid = os.fork()
        if not self._pid:
            try:
                end_with_parent()
                self.pipe.close()
                _leave_the_run_to_the_server()
                _serve(app, theirs, self._progress)
            finally:
                os._exit(0)
        theirs.pipe.close()

    def give(self, batch: list[Message], nodes: list[tuple[Any, bytes]]) -> None:
        """Send messages, each with its node's config and packed state."""
        heads = [
            (message.metadata.dst_node_id, message.metadata.message_type, *node)
            for message, node in zip(batch, nodes, strict=True)
        ]
        frame, self.held = wire.pack(heads, [message.content for message in batch]), batch
        self._progress[:] = 0, time.monotonic()
        with suppress(OSError):  # A dead worker shows when its pipe is read.
            self._line.send(frame)

    def take(self) -> list[tuple[Message, RecordDict | str, bytes]]:
        """Each message, its answer or the reason for none, and its node's new state."""
        heads, contents = self._line.receive()
        batch, self.held = self.held, []
        return [
            (message, content if reason is None else reason, state)
            for message, (reason, state), content in zip(batch, heads, contents, strict=True)
        ]

    def overdue(self, timeout: float | None) -> bool:
        """Whether it has spent longer than that on one message."""
        return bool(self.held and timeout and time.monotonic() - self._progress[1] > timeout)

    def end(self) -> list[Message]:
        """Stop it, and return its batch with the message that it was on first."""
        if self._pid:  # A thread cannot be killed. It ends when it finds its pipe closed.
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        self.pipe.close()
        place = int(self._progress[0])
        return self.held[place:] + self.held[:place]


def _leave_the_run_to_the_server() -> None:
    """Drop what a fork inherits: the say in when a run stops, and the lock on its folder."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    for file in psutil.Process().open_files():
        if Path(file.path).name == LOCK:
            with Path(os.devnull).open() as nothing:  # The number stays taken, for its owner.
                os.dup2(nothing.fileno(), file.fd)


def _serve(app: App, line: _Line, progress: Values) -> None:
    with line.pipe, suppress(EOFError, OSError):
        while True:
            line.send(_answer_batch(app, *line.receive(), progress))


def _answer_batch(app: App, heads: Any, contents: list[RecordDict], progress: Values) -> bytes:
    """A function of its own, so that an idle worker holds on to nothing."""
    pattern = Message(RecordDict(), *heads[0][:2])
    for index, (node, kind, config, packed) in enumerate(heads):
        progress[:] = index, time.monotonic()
        state = wire.unpack(packed)[1][0] if packed else records.record(RecordDict, {})
        context = Context(1, node, config, state, {})
        asked = records.message(contents[index], pattern, dst_node_id=node, message_type=kind)
        reason, contents[index] = _answer(app, asked, context)
        heads[index] = reason, wire.pack(None, [context.state]) if context.state else b""
    return wire.pack(heads, contents)


def _answer(app: App, message: Message, context: Context) -> tuple[str | None, RecordDict]:
    """No reason and the app's answer, or why it failed: a traceback that ends in one line."""
    try:
        reply = app(message, context)
        return (
            (reply.error.reason or "", RecordDict()) if reply.has_error() else (None, reply.content)
        )
    except (Exception, SystemExit) as error:
        line = " ".join(f"{type(error).__name__}: {error}".split())
        return traceback.format_exc().removesuffix(f"{line}\n") + line, RecordDict()
