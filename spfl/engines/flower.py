"""The simulation and deployment engines: a private SuperLink on loopback, and `flwr run`."""

import csv
import json
import os
import shlex
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spfl import errors
from spfl.conf.extras import require
from spfl.conf.schema import Settings
from spfl.engines.federation import Process, federation, ray_cluster
from spfl.errors import Interrupted, SettingError, SpflError
from spfl.server_app.loop import Watcher
from spfl.store import folder
from spfl.store.checkpoint import CHECKPOINT, Checkpoint
from spfl.store.tables import ROUNDS
from spfl.strategy.threads import cores
from spfl.usercode.own_code import refuse_unimportable

MAX_LOCAL_SUPERNODES = 200
"""Each is two processes and more, on one machine."""

_STOP_S, _POLL_S, _CONNECT_S = 60.0, 0.2, 20.0
_PROJECT = """\
[project]
name = "spfl-run"
version = "1.0.0"

[tool.flwr.app]
publisher = "spfl"

[tool.flwr.app.components]
serverapp = "spfl.apps:server_app"
clientapp = "spfl.apps:client_app"

[tool.flwr.app.config]
settings = {settings}
"""


def refuse_unavailable(settings: Settings) -> None:
    """Raise an error if the engine cannot run here."""
    if settings.engine != "local":
        refuse_unimportable(settings.plain(), f"engine={settings.engine}")
    if settings.engine == "simulation":
        require("ray", "engine=simulation")
    if settings.engine == "simulation" and (address := ray_cluster()):
        _refuse_unreachable(address)
    if settings.engine == "deployment" and (settings.devices or 0) > MAX_LOCAL_SUPERNODES:
        raise SettingError(
            f"engine=deployment starts at most {MAX_LOCAL_SUPERNODES} devices on one machine."
        )


def _refuse_unreachable(address: str) -> None:
    """Refuse an address at which no cluster listens. Ray would try for minutes in silence."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if port.isdecimal():  # Or it is `auto`, which fails at once.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_S).close()
    except (OSError, OverflowError) as error:
        raise SettingError(
            f"No Ray cluster answers at RAY_ADDRESS={address}: {error}. "
            "Unset it to have Ray started for this run."
        ) from None


def write_app(path: Path, settings: Settings) -> None:
    """A Flower app that only points to the installed spfl."""
    path.mkdir()
    quoted = json.dumps(json.dumps(settings.plain()))  # An ASCII JSON string is a TOML string.
    (path / "pyproject.toml").write_text(_PROJECT.format(settings=quoted))


def train(
    settings: Settings, path: Path, watch: Watcher, stop: Callable[[], bool]
) -> dict[str, Any]:
    """Run the ServerApp on a folder that is ready for it, and return the summary."""
    logs = path / folder.LOGS
    with folder.writing(logs):
        logs.mkdir(exist_ok=True)
        if (path / ROUNDS).exists():  # Rows past the checkpoint are about to be redone.
            sizes = (
                Checkpoint.load(path / CHECKPOINT).table_sizes
                if (path / CHECKPOINT).exists()
                else {}
            )
            os.truncate(path / ROUNDS, sizes.get(ROUNDS, 0))
    devices, simulated = settings.devices or 0, settings.engine == "simulation"
    with federation(logs, settings.workdir) as flower:
        app = flower.home / "app"
        write_app(app, settings.model_copy(update={"out": str(path), "resume": True}))
        superlink = flower.start_superlink(0 if simulated else devices, simulated)
        for device in range(0 if simulated else devices):
            flower.start_supernode(device, devices)
        stream = flower.submit(app, *(_ray_arguments(settings) if simulated else ()))
        _follow(path, [superlink, stream], watch, stop)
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


def _ray_arguments(settings: Settings) -> list[str]:
    config = f"num-supernodes={settings.devices} client-resources-num-cpus=1"
    if not ray_cluster():  # A cluster that exists has its own cores.
        config += f" init-args-num-cpus={min(cores(settings.workers), settings.devices or 1)}"
    return ["--federation-config", config]


def _follow(path: Path, needed: list[Process], watch: Watcher, stop: Callable[[], bool]) -> None:
    """Show the rounds until the run ends. `flwr run` exits 0 even on failure, so files decide."""
    deadline, offset = float("inf"), 0
    header: list[str] = []
    begun = (path / ROUNDS).stat().st_size if (path / ROUNDS).exists() else 0
    while True:
        ended = any((path / name).exists() for name in (folder.SUMMARY, folder.FAILURE))
        ended = ended or any(process.poll() is not None for process in needed)
        # Flower takes two minutes to notice a killed ServerApp. Its lock is freed at once.
        ended = ended or (offset > begun and not folder.in_use(path))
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
