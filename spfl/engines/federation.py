"""A private Flower federation on loopback: a SuperLink, its SuperNodes, and `flwr run`.

Every user of a host can reach its loopback, so this is closed as a real deployment is: with
`spfl-link`, TLS and a key for each node. The secrets lie in a folder that only this user can open.
"""

import os
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.request import getproxies_environment

import httpx
import tomli_w
from flwr.cli.constant import ACCESS_TOKEN_STORE_KEY
from flwr.proto.control_pb2 import RegisterNodeRequest, RegisterNodeResponse, UnregisterNodeRequest
from flwr.supercore.credential_store.file_credential_store import FileCredentialStore
from flwr.supercore.protobuf.constants import PROTOBUF_MEDIA_TYPE

from spfl.engines.keys import write_certificate, write_node_key
from spfl.engines.processes import (
    QUIET,
    Processes,
    find_program,
    free_ports,
    search_path,
    supervised,
)
from spfl.errors import SpflError
from spfl.store.folder import FLOWER_HOME

_START_S = 120.0
_HOST = "127.0.0.1"
Process = subprocess.Popen[bytes]


def ray_cluster() -> str | None:
    """The address of the running Ray cluster that the user wants to join, if any."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") else address


class Federation:
    """Starts Flower's programs, with their state and secrets in `home` and output in `logs`."""

    def __init__(self, processes: Processes, home: Path, logs: Path) -> None:
        self.home, self.logs, self._processes = home, logs, processes
        self.certificate = home / "link.crt"
        self.port = 0
        self._ports: Iterator[int] = iter(())
        self._node_ids: dict[int, int] = {}

    @property
    def address(self) -> str:
        """The SuperLink's host and port."""
        return f"{_HOST}:{self.port}"

    def start(self, log: str, program: str, *arguments: str, **environment: str) -> Process:
        """Start a program, with its output in `log`.log."""
        command = [find_program(program), *arguments]
        return self._processes.start(command, self.logs / f"{log}.log", **environment)

    def start_superlink(self, nodes: int, simulated: bool = False, stock: bool = False) -> Process:
        """Start the SuperLink, with ports set aside for `nodes`, and wait until it listens.

        It is `spfl-link`, or with `stock` Flower's own, which is open to the host's other users.
        """
        self.port, *ports = free_ports(1 + nodes)
        self._ports = iter(ports)
        write_certificate(self.certificate, key := self.home / "link.key", _HOST)
        certificate = str(self.certificate)
        connection = {"address": self.address, "root-certificates": certificate}
        config = tomli_w.dumps({"superlink": {"default": "spfl", "spfl": connection}})
        (self.home / "config.toml").write_text(config, "utf-8")
        ours = sys.executable, "-Pm", "spfl.engines.link"
        superlink = self.start(
            "superlink",
            *(("flower-superlink", "--enable-supernode-auth") if stock else ours),
            *("--host", _HOST, "--port", str(self.port), "--ssl-keyfile", str(key)),
            *("--ssl-certfile", certificate, "--ssl-ca-certfile", certificate),
            "--disable-runtime-dependency-installation",
            *(["--simulation"] if simulated else []),
        )
        self._wait_until_listening(superlink)
        return superlink

    def register(self, device: int, public_key: bytes) -> None:
        """Make this the device's only key, as `flwr supernode register` does in a process."""
        if device in self._node_ids:
            self._call("unregister-node", UnregisterNodeRequest(node_id=self._node_ids[device]))
        request = RegisterNodeRequest(public_key=public_key, name=f"partition-id={device}")
        answer = RegisterNodeResponse.FromString(self._call("register-node", request))
        self._node_ids[device] = answer.node_id

    def start_supernode(
        self, device: int, devices: int, stock: bool = False, via: str = "", config: str = ""
    ) -> Process:
        """Start a device's node under a new key: `spfl-node`, or with `stock` Flower's own.

        `via` is the address of a relay to the SuperLink, and `config` more of its node config.
        """
        port = next(self._ports)
        self.register(device, write_node_key(key := self.home / f"node-{port}.key"))
        program = ["flower-supernode"] if stock else [sys.executable, "-Pm", "spfl.engines.node"]
        return self.start(
            f"device-{device}",
            *(*program, "--host", _HOST, "--port", str(port), "--superlink", via or self.address),
            *("--root-certificates", str(self.certificate)),
            *("--auth-supernode-private-key", str(key)),
            *("--node-config", f"partition-id={device} num-partitions={devices} {config}".strip()),
            # Nodes that share a home race to unpack the app.
            FLWR_HOME=str(self.home / f"node-{port}"),
        )

    def submit(self, app: Path, *arguments: str) -> Process:
        """Start `flwr run`, with the ServerApp's output in server.log."""
        (self.logs / "server.log").write_bytes(b"")
        return self.start("server", "flwr", "run", str(app), "spfl", "--stream", *arguments)

    def _wait_until_listening(self, superlink: Process) -> None:
        deadline = time.monotonic() + _START_S
        while superlink.poll() is None and time.monotonic() < deadline:
            try:
                return socket.create_connection((_HOST, self.port), timeout=1).close()
            except OSError:
                time.sleep(0.2)
        raise SpflError(f"The SuperLink did not start. See {self.logs / 'superlink.log'}.")

    def _call(self, route: str, request: RegisterNodeRequest | UnregisterNodeRequest) -> bytes:
        store = FileCredentialStore(self.home / "credentials.yaml")
        token = (store.get(ACCESS_TOKEN_STORE_KEY % self.address) or b"none").decode()
        answer = httpx.post(
            f"https://{self.address}/v1/control/{route}",
            content=request.SerializeToString(),
            headers={"authorization": f"Bearer {token}", "content-type": PROTOBUF_MEDIA_TYPE},
            verify=ssl.create_default_context(cafile=self.certificate),
            trust_env=False,
            timeout=_START_S,
        )
        return answer.raise_for_status().content


@contextmanager
def federation(logs: Path, workdir: str) -> Iterator[Federation]:
    """A federation with nothing started yet. All of it ends with the block."""
    with tempfile.TemporaryDirectory(None, FLOWER_HOME, logs, ignore_cleanup_errors=True) as home:
        ours = {"PATH": search_path(), "FLWR_HOME": home, "PYTHONUNBUFFERED": "1"}
        defaults = dict(QUIET)
        if not ray_cluster():
            ours["RAY_ADDRESS"] = "local"  # Or Ray joins whichever cluster was last started here.
            defaults["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # This keeps it on loopback.
        if proxies := getproxies_environment():
            ours["no_proxy"] = f"{_HOST},{proxies.get('no', '')}"
        with supervised({**defaults, **os.environ, **ours}, workdir) as processes:
            yield Federation(processes, Path(home), logs)
