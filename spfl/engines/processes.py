"""Start other programs, and be sure that they end."""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

QUIET = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
}
"""Environment variables that keep Flower and Ray from calling out. The user's own values win."""

_PR_SET_PDEATHSIG = 1
_GRACE_S = 4.0


def search_path() -> str:
    """PATH, with this Python's programs first, so that its environment need not be activated."""
    return os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])


def find_program(name: str) -> str:
    """The program's full path, or just its name if it is not found."""
    return shutil.which(name, path=search_path()) or name


def free_ports(count: int) -> list[int]:
    """Different ports that are free on loopback."""
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def ending_with_parent(number: int) -> Callable[[], object]:
    """A call for a newly forked child, after which Linux signals it when its parent dies."""
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, number)


class Processes:
    """A group of child programs that run until `stop`. Ctrl-C reaches only this process."""

    def __init__(self, environment: Mapping[str, str], workdir: str) -> None:
        self._environment, self._workdir = environment, workdir
        self.started: list[subprocess.Popen[bytes]] = []

    def start(
        self, command: Sequence[str], log: Path, **environment: str
    ) -> subprocess.Popen[bytes]:
        """Start a program with its output in `log`. On Linux it ends if this process is killed."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=self._workdir,
                env={**self._environment, **environment},
                start_new_session=True,
                preexec_fn=ending_with_parent(signal.SIGTERM) if sys.platform == "linux" else None,
            )
        self.started.append(process)
        return process

    def stop(self) -> None:
        """End them and all that they started: politely, then by force."""
        family = []
        for process in self.started:
            if process.poll() is None:
                with suppress(psutil.Error):
                    family += [
                        parent := psutil.Process(process.pid),
                        *parent.children(recursive=True),
                    ]
        for member in family:
            with suppress(psutil.Error):
                member.terminate()
        for member in psutil.wait_procs(family, _GRACE_S)[1]:
            with suppress(psutil.Error):
                member.kill()
        for process in self.started:
            if sys.platform != "win32":  # Children of a program that died stay in its group.
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        self.started = []


@contextmanager
def supervised(environment: Mapping[str, str], workdir: str) -> Iterator[Processes]:
    """An empty `Processes`, which is stopped when the block ends, however it ends."""
    processes = Processes(environment, workdir)
    try:
        yield processes
    finally:
        processes.stop()
