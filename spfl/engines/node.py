"""`spfl-node`: Flower's SuperNode, with its arguments, but quicker, leaner and closed to others.

Flower's own starts a process for each message. This one uses Flower's `--isolation process` to keep
one process for a whole run. The node's local port serves that process only, which it knows by a
token. Flower has no options for how a node talks to its SuperLink, so those parts are replaced.
"""

import atexit
import os
import secrets
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from flwr.supercore import heartbeat, telemetry
from flwr.supercore.address import resolve_bind_address
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supernode import fleet_http_connection
from flwr.supernode import main as local_api
from flwr.supernode import start_client_internal as loop

from spfl.engines.bundles import cached_bundle
from spfl.engines.exchange_client import ExchangeClient
from spfl.engines.gate import Gate, has_token
from spfl.engines.keys import new_key
from spfl.engines.processes import QUIET

cli = import_module("flwr.supernode.cli.flower_supernode")  # A function hides its name.

_SHORTEST_LOOK_S, _LOOK_SHARE = 0.01, 0.05
"""The pause between looks for the app's reply: at least, and as a share of its time so far."""
_OBJECT_RETRY_S = 0.1
"""A message is announced before its objects are there, and Flower would wait 1 s for them."""
_HEARTBEAT_SHARE = 1.2
"""Of 25 s, for a heartbeat every 30 s, not 20. Flower still gives a node up after 60 s."""
_IDLE_S = 900.0
"""After this long without a message, the ClientApp's process ends and frees its memory."""
_END_S = 5.0
_UNSUPPORTED = {
    "runtime_dependency_install": "--allow-runtime-dependency-installation",
    "ssl_certfile": "--ssl-certfile",
    "superexec_auth_secret_file": "--superexec-auth-secret-file",
}


class AppProcess:
    """The process that runs the present run's ClientApp (resident.py), woken for each message."""

    def __init__(self, address: str, token: str) -> None:
        # By its path, so that it imports the spfl that the run brings and not this one.
        script = str(Path(__file__).with_name("resident.py"))
        self._command = [sys.executable, "-P", script, address, str(os.getpid())]
        self._token = token
        self._process: subprocess.Popen[bytes] | None = None
        self._pull = loop._pull_and_store_message
        self._run: int | None = None
        self._answering = False
        self._worked = self._polled = time.monotonic()

    def pull(self, **arguments: Any) -> int | None:
        """Ask the SuperLink for a message. If one came, wake the app and return its run."""
        if not arguments["trusted_entities"]:  # Otherwise each run's signatures are needed.
            arguments["get_fab"] = partial(cached_bundle, arguments["get_fab"])
        if self._answering:
            self._worked = time.monotonic()
        run = self._pull(**arguments)
        self._polled, self._answering = time.monotonic(), run is not None
        if run is not None:
            self._wake(run)
        elif self._polled > self._worked + _IDLE_S:
            self.end()
        return run

    def sleep(self, seconds: float) -> None:
        """Replaces `time.sleep` in Flower's loop. The client paces the polls, so this is short."""
        share = _LOOK_SHARE * (time.monotonic() - self._polled)
        time.sleep(min(max(share, _SHORTEST_LOOK_S), seconds))

    def end(self) -> None:
        """End the process, once it has handed back the node's state."""
        if (process := self._process) is not None:
            self._process = None
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=_END_S)
            process.kill()
            process.wait()

    def _wake(self, run: int) -> None:
        if run != self._run or (self._process and self._process.poll() is not None):
            self.end()  # Another run has other code.
        if self._process is None:
            self._process = subprocess.Popen(self._command, stdin=subprocess.PIPE, bufsize=0)
            self._run = run
        assert self._process.stdin is not None
        self._process.stdin.write(f"{self._token}\n".encode())


def _close_local_port(token: str) -> None:
    """Put a gate before the port on which Flower hands out messages and takes their replies."""
    create_app = local_api.create_app
    admits, refusal = partial(has_token, token=token), "This port serves only the node's own app."
    vars(local_api)["create_app"] = lambda **given: Gate(create_app(**given), admits, refusal)


def _spare_the_wire() -> None:
    """Have Flower's loop talk through our client, which reads replies from the node's store."""
    stores, key = ObjectStoreFactory(), new_key()
    ExchangeClient.store = stores.store()
    vars(cli)["ObjectStoreFactory"] = lambda: stores
    vars(fleet_http_connection).update(
        FleetHttpClient=ExchangeClient, generate_key_pairs=lambda: (key, key.public_key())
    )
    vars(heartbeat)["HEARTBEAT_BASE_MULTIPLIER"] = _HEARTBEAT_SHARE
    vars(loop)["pull_objects"] = partial(
        vars(loop)["pull_objects"], initial_backoff=_OBJECT_RETRY_S
    )


def main() -> None:
    """Run the node until it is stopped."""
    parser = cli._parse_args_run_supernode()
    arguments = parser.parse_args()
    for name, flag in _UNSUPPORTED.items():
        if getattr(arguments, name):
            parser.error(f"{flag} needs flower-supernode")
    os.environ.update(QUIET | dict(os.environ))
    telemetry.FLWR_TELEMETRY_ENABLED = os.environ["FLWR_TELEMETRY_ENABLED"]  # Read on import.
    host = f"[{arguments.host}]" if ":" in arguments.host else arguments.host
    token = secrets.token_hex(32)
    _close_local_port(token)
    app = AppProcess(resolve_bind_address(f"{host}:{arguments.port}"), token)
    atexit.register(app.end)
    vars(loop).update(_pull_and_store_message=app.pull, time=app)
    _spare_the_wire()
    sys.argv += ["--isolation", "process"]
    cli.flower_supernode()


if __name__ == "__main__":
    main()
