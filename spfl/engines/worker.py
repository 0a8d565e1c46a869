"""A worker of the local engine: it calls one function on each job of a batch, and keeps nothing."""

import mmap
import os
import signal
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import psutil

from spfl.channel.vectors import Values
from spfl.engines.processes import ending_with_parent
from spfl.protocol import wire
from spfl.store.folder import LOCK

Work = Callable[[Any, Any], Any]
"""Takes what a batch shares, and one job."""
_SHARED_BYTES, _SIZE_BYTES = 24 * 2**20, 4
_END_S = 2.0


class _ToProcess:
    """One end of a pipe. A value that fits lies in shared memory, and only its size is piped."""

    def __init__(self, pipe: Any, shared: Any) -> None:
        self.pipe, self._shared = pipe, shared

    def send(self, value: Any) -> None:
        frame = wire.pack(value)
        if len(frame) <= len(self._shared):
            self._shared[: len(frame)] = frame
            frame = len(frame).to_bytes(_SIZE_BYTES)
        self.pipe.send_bytes(frame)

    def receive(self) -> Any:
        frame = self.pipe.recv_bytes()
        if len(frame) == _SIZE_BYTES:
            frame = memoryview(self._shared)[: int.from_bytes(frame)]
        return wire.unpack(frame)


class _ToThread(_ToProcess):
    """One end of a pipe between threads. The value lies in a list, and the pipe only wakes."""

    def send(self, value: Any) -> None:
        self._shared.append(value)
        self.pipe.send_bytes(b"")

    def receive(self) -> Any:
        self.pipe.recv_bytes()
        return self._shared.pop()


class Worker:
    """A forked process, which shares the data that is already loaded, or else a thread."""

    def __init__(self, work: Work, fork: bool) -> None:
        kind, shared = (_ToProcess, mmap.mmap(-1, _SHARED_BYTES)) if fork else (_ToThread, [])
        self._line, theirs = (kind(end, shared) for end in Pipe())
        self.pipe = self._line.pipe
        self.batch: list[int] = []
        """The jobs that it has yet to answer."""
        # Which job it is on, and since when. Shared memory tells this without waking anyone.
        self._progress = np.frombuffer(mmap.mmap(-1, 16))
        self._pid = 0
        if not fork:
            arguments = work, theirs, self._progress
            self._thread = Thread(target=_serve, args=arguments, name="spfl-device", daemon=True)
            self._thread.start()
            return
        end_with_parent = ending_with_parent(signal.SIGKILL)
        self._pid = os.fork()
        if not self._pid:
            try:
                end_with_parent()
                self.pipe.close()
                _ignore_signals_and_drop_the_lock()
                _serve(work, theirs, self._progress)
            finally:
                os._exit(0)
        theirs.pipe.close()

    def give(self, shared: Any, jobs: Mapping[int, Any]) -> None:
        """Start on a batch of numbered jobs."""
        self.batch, self._progress[:] = list(jobs), (0, time.monotonic())
        with suppress(OSError):  # A dead worker shows when its pipe is read.
            self._line.send((shared, list(jobs.values())))

    def take(self) -> dict[int, Any]:
        """Each job's result or, as text, why it failed."""
        results = dict(zip(self.batch, self._line.receive(), strict=True))
        self.batch = []
        return results

    def overdue(self, timeout: float | None) -> bool:
        """Whether it has spent longer than that on one job."""
        return bool(self.batch and timeout and time.monotonic() - self._progress[1] > timeout)

    def end(self) -> list[int]:
        """Stop it, and return its batch with the job that it was on first."""
        if self._pid:  # A thread cannot be killed. It ends when it finds its pipe closed.
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        self.pipe.close()
        if not self._pid:  # torch aborts the process if one of its threads ends while Python does.
            self._thread.join(_END_S)
        place = int(self._progress[0])
        return self.batch[place:] + self.batch[:place]


def _ignore_signals_and_drop_the_lock() -> None:
    """Leave Ctrl-C and the folder's lock to the server, which decides when a run stops."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    for file in psutil.Process().open_files():
        if Path(file.path).name == LOCK:
            with Path(os.devnull).open() as nothing:  # The number stays taken, for its owner.
                os.dup2(nothing.fileno(), file.fd)


def _serve(work: Work, line: _ToProcess, progress: Values) -> None:
    with line.pipe, suppress(EOFError, OSError):
        while True:
            line.send(_results(work, progress, *line.receive()))


def _results(work: Work, progress: Values, shared: Any, jobs: list[Any]) -> list[Any]:
    """The results of a batch. As a function of its own, it leaves an idle worker no arrays."""
    results = []
    for place, job in enumerate(jobs):
        progress[:] = place, time.monotonic()
        try:
            results.append(work(shared, job))
        except (Exception, SystemExit) as error:  # The traceback, ending in one line.
            line = " ".join(f"{type(error).__name__}: {error}".split())
            results.append(traceback.format_exc().removesuffix(f"{line}\n") + line)
    return results
