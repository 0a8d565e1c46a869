"""The simulation and deployment engines: a private SuperLink on loopback, and `flwr run`."""

import csv
import json
import os
import shlex
import shutil
import socket
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from spfl.conf import errors
from spfl.conf.errors import Interrupted, SettingError, SpflError
from spfl.conf.schema import Settings
from spfl.engines.processes import Processes, free_ports, supervised
from spfl.server_app import folder
from spfl.server_app.checkpoint import CHECKPOINT, Checkpoint
from spfl.server_app.loop import Watcher
from spfl.server_app.records import ROUNDS
from spfl.strategy.threads import cores

MAX_LOCAL_SUPERNODES = 200
"""Each is two processes and more, on one machine."""

QUIET = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
"""These keep Flower and Ray from calling out, and Ray on loopback, unless the user sets them."""

_START_S, _STOP_S, _POLL_S = 120.0, 60.0, 0.2
_PROJECT = """\
[project]
name = "spfl-run"
version = "1.0.0"

[tool.flwr.app]
publisher = "spfl"

[tool.flwr.app.components]
serverapp = "spfl_server:app"
clientapp = "spfl_client:app"

[tool.flwr.app.config]
settings = {settings}
"""


def refuse_unavailable(settings: Settings) -> None:
    """Raise an error if the engine cannot run here."""
    if settings.engine == "simulation" and find_spec("ray") is None:
        raise SettingError("engine=simulation needs Ray: pip install '.[simulation]'.")
    if settings.engine == "deployment" and (settings.devices or 0) > MAX_LOCAL_SUPERNODES:
        raise SettingError(
            f"engine=deployment starts at most {MAX_LOCAL_SUPERNODES} devices on one machine."
        )


def environment(home: Path) -> dict[str, str]:
    """The environment for Flower's programs, with their state under `home`."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    return {**QUIET, **os.environ, "PATH": path, "FLWR_HOME": str(home), "PYTHONUNBUFFERED": "1"}


def write_app(path: Path, settings: Settings) -> None:
    """A Flower app that only points to the installed spfl."""
    path.mkdir()
    quoted = json.dumps(json.dumps(settings.plain()))  # An ASCII JSON string is a TOML string.
    (path / "pyproject.toml").write_text(_PROJECT.format(settings=quoted))
    for side in ("server", "client"):
        (path / f"spfl_{side}.py").write_text(
            f"from spfl.{side}_app.app import app as _app\n\napp = _app\n"
        )


def wait_for_port(port: int, process: subprocess.Popen[bytes], log: Path) -> None:
    """Return once a program listens on loopback."""
    deadline = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < deadline:
        try:
            return socket.create_connection(("127.0.0.1", port), timeout=1).close()
        except OSError:
            time.sleep(_POLL_S)
    raise SpflError(f"The SuperLink did not start. See {log}.")


def train(
    settings: Settings, path: Path, watch: Watcher, stop: Callable[[], bool]
) -> dict[str, Any]:
    """Run the ServerApp on a folder that is ready for it, and return the summary."""
    logs = path / "logs"
    with folder.writing(logs):
        logs.mkdir(exist_ok=True)
        if (path / ROUNDS).exists():  # Rows past the checkpoint are about to be redone.
            sizes = (
                Checkpoint.load(path / CHECKPOINT).table_sizes
                if (path / CHECKPOINT).exists()
                else {}
            )
            os.truncate(path / ROUNDS, sizes.get(ROUNDS, 0))
    with (
        tempfile.TemporaryDirectory(prefix="spfl-", ignore_cleanup_errors=True) as scratch,
        supervised(environment(Path(scratch)), settings.workdir) as processes,
    ):
        write_app(
            Path(scratch) / "app", settings.model_copy(update={"out": str(path), "resume": True})
        )
        _start(settings, processes, Path(scratch), logs)
        _follow(path, processes.started[0], processes.started[-1], watch, stop)
    if (path / folder.SUMMARY).exists():
        return folder.read_json(path / folder.SUMMARY)
    if (path / folder.FAILURE).exists():
        failure = folder.read_json(path / folder.FAILURE)
        raise getattr(errors, failure["kind"], SpflError)(failure["message"])
    again = f"To go on from the last checkpoint: spfl run resume=true {shlex.quote(f'out={path}')}"
    if stop():
        raise Interrupted(f"Stopped. {again}")
    said = (logs / "server.log").read_text(errors="replace").strip().splitlines()
    cause = next((line for line in reversed(said) if line.startswith("spfl: ")), "")
    raise SpflError(
        f"The ServerApp ended early; see {logs}. {cause.removeprefix('spfl: ')} {again}"
    )


def _start(settings: Settings, processes: Processes, home: Path, logs: Path) -> None:
    def program(name: str) -> str:
        return shutil.which(name, path=environment(home)["PATH"]) or name

    devices, simulated = settings.devices or 0, settings.engine == "simulation"
    port, *node_ports = free_ports(1 if simulated else 1 + devices)
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "spfl"\n[superlink.spfl]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    )
    loopback = ["--insecure", "--host", "127.0.0.1", "--port"]
    superlink = [program("flower-superlink"), *loopback, str(port), *["--simulation"] * simulated]
    superlink.append("--disable-runtime-dependency-installation")
    wait_for_port(port, processes.start(superlink, logs / "superlink.log"), logs / "superlink.log")
    for device, node_port in enumerate(node_ports):
        supernode = [program("flower-supernode"), *loopback, str(node_port)]
        supernode += ["--superlink", f"127.0.0.1:{port}"]
        supernode += ["--node-config", f"partition-id={device} num-partitions={devices}"]
        # Nodes that share a Flower home race to unpack the app.
        processes.start(
            supernode, logs / f"device-{device}.log", FLWR_HOME=str(home / f"node-{device}")
        )
    submit = [program("flwr"), "run", str(home / "app"), "spfl", "--stream"]
    if simulated:
        federation = f"num-supernodes={devices} client-resources-num-cpus=1"
        if "RAY_ADDRESS" not in os.environ:
            federation += f" init-args-num-cpus={min(cores(settings.workers), devices)}"
        if settings.train.device.startswith("cuda"):
            federation += f" client-resources-num-gpus={1 / cores(settings.workers):.4f}"
        submit += ["--federation-config", federation]
    (logs / "server.log").write_bytes(b"")
    processes.start(submit, logs / "server.log")


def _follow(
    path: Path,
    superlink: subprocess.Popen[bytes],
    stream: subprocess.Popen[bytes],
    watch: Watcher,
    stop: Callable[[], bool],
) -> None:
    """Show the rounds until the run ends. `flwr run` exits 0 even on failure, so files decide."""
    deadline, header, offset = float("inf"), [], 0
    while True:
        ended = any((path / name).exists() for name in (folder.SUMMARY, folder.FAILURE))
        ended = ended or stream.poll() is not None or superlink.poll() is not None
        if (path / ROUNDS).exists():
            with (path / ROUNDS).open("rb") as file:
                file.seek(offset)
                lines = [line for line in file if line.endswith(b"\n")]
            offset += sum(map(len, lines))
            for values in csv.reader(line.decode() for line in lines):
                header = header or values
                if values is not header:
                    watch({name: float(v) for name, v in zip(header, values, strict=True) if v})
        if ended or time.monotonic() > deadline:
            return
        if stop() and deadline == float("inf"):
            with folder.writing(path / folder.STOP):
                (path / folder.STOP).touch()
            deadline = time.monotonic() + _STOP_S
        time.sleep(_POLL_S)
