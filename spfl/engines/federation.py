"""A private Flower federation on loopback: a SuperLink, its SuperNodes, and `flwr run`."""

import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spfl.engines.processes import Processes, free_ports, supervised
from spfl.errors import SpflError
from spfl.store.folder import FLOWER_HOME

QUIET = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
"""These keep Flower and Ray from calling out, and Ray on loopback, unless the user sets them."""

_START_S = 120.0
_LOOPBACK = ("--insecure", "--host", "127.0.0.1", "--port")
Process = subprocess.Popen[bytes]


def ray_cluster() -> str | None:
    """The address of the running Ray cluster that the user wants to join, if any."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") else address


def _search_path() -> str:
    return os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])


class Federation:
    """Its programs keep their state in `home` and their output in `logs`."""

    def __init__(self, processes: Processes, home: Path, logs: Path) -> None:
        self.home, self.logs, self._processes = home, logs, processes
        self._ports: Iterator[int] = iter(())
        self.port = 0

    def start(self, log: str, program: str, *arguments: str, **environment: str) -> Process:
        """Start one of Flower's programs."""
        command = [shutil.which(program, path=_search_path()) or program, *arguments]
        return self._processes.start(command, self.logs / f"{log}.log", **environment)

    def start_superlink(self, nodes: int, simulated: bool = False) -> Process:
        """Start the SuperLink, with ports set aside for `nodes`, and wait until it listens."""
        self.port, *ports = free_ports(1 + nodes)
        self._ports = iter(ports)
        (self.home / "config.toml").write_text(
            '[superlink]\ndefault = "spfl"\n'
            f'[superlink.spfl]\naddress = "127.0.0.1:{self.port}"\ninsecure = true\n'
        )
        flags = ["--disable-runtime-dependency-installation", *["--simulation"] * simulated]
        superlink = self.start("superlink", "flower-superlink", *_LOOPBACK, str(self.port), *flags)
        self.wait_for(superlink)
        return superlink

    def wait_for(self, superlink: Process) -> None:
        """Return once the SuperLink listens."""
        deadline = time.monotonic() + _START_S
        while superlink.poll() is None and time.monotonic() < deadline:
            try:
                return socket.create_connection(("127.0.0.1", self.port), timeout=1).close()
            except OSError:
                time.sleep(0.2)
        raise SpflError(f"The SuperLink did not start. See {self.logs / 'superlink.log'}.")

    def start_supernode(self, device: int, devices: int, stock: bool = False) -> Process:
        """Start a device's node: `spfl-node`, or with `stock` Flower's own."""
        port = next(self._ports)
        program = ["flower-supernode"] if stock else [sys.executable, "-Pm", "spfl.engines.node"]
        return self.start(
            f"device-{device}",
            *(*program, *_LOOPBACK, str(port), "--superlink", f"127.0.0.1:{self.port}"),
            *("--node-config", f"partition-id={device} num-partitions={devices}"),
            # Nodes that share a home race to unpack the app.
            FLWR_HOME=str(self.home / f"node-{port}"),
        )

    def submit(self, app: Path, *arguments: str) -> Process:
        """`flwr run`, with the ServerApp's output in server.log."""
        (self.logs / "server.log").write_bytes(b"")
        return self.start("server", "flwr", "run", str(app), "spfl", "--stream", *arguments)


@contextmanager
def federation(logs: Path, workdir: str) -> Iterator[Federation]:
    """A federation with nothing started yet. All of it ends with the block."""
    with tempfile.TemporaryDirectory(None, FLOWER_HOME, logs, ignore_cleanup_errors=True) as home:
        ours = {"PATH": _search_path(), "FLWR_HOME": home, "PYTHONUNBUFFERED": "1"}
        defaults = dict(QUIET)
        if ray_cluster():  # Its other machines must be able to reach this one.
            del defaults["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]
        else:  # Unasked, Ray would join whichever cluster was last started here.
            ours["RAY_ADDRESS"] = "local"
        with supervised({**defaults, **os.environ, **ours}, workdir) as processes:
            yield Federation(processes, Path(home), logs)
