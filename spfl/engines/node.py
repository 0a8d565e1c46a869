"""`spfl-node`: Flower's SuperNode, with its arguments, but quicker and closed to other users.

Flower's own starts a process for each message, and sleeps 3 s whenever it finds none. This one
uses Flower's `--isolation process` to keep one process for a whole run, and asks more often
while messages keep coming. Flower has no option for its sleeps, so they are replaced here.
The node's local port serves that one process only, which it knows by a token.
"""

import atexit
import os
import secrets
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from flwr.supercore import telemetry
from flwr.supercore.address import resolve_bind_address
from flwr.supernode import main as local_api
from flwr.supernode import start_client_internal as loop
from flwr.supernode.cli.flower_supernode import _parse_args_run_supernode, flower_supernode

from spfl.engines.gate import Gate, has_token
from spfl.engines.processes import QUIET

_SHORTEST_POLL_S = 0.05
_POLL_SHARE = 0.1
"""The pause between polls, as a share of the time since the last message."""
_PAUSE_PER_POLL = 8
"""A pause is at least this many times as long as the last poll, to spare a busy SuperLink."""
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
        self._answering, self._since, self._poll_s = False, time.monotonic(), 0.0

    def pull(self, **arguments: Any) -> int | None:
        """Poll the SuperLink as Flower does. If a message came, wake the app and return its run."""
        began = time.monotonic()
        if self._answering:
            self._since = began
        run = self._pull(**arguments)
        self._poll_s = time.monotonic() - began
        self._answering = run is not None
        if run is not None:
            self._since = time.monotonic()
            self._wake(run)
        elif time.monotonic() > self._since + _IDLE_S:
            self.end()
        return run

    def sleep(self, seconds: float) -> None:
        """Replaces `time.sleep` in Flower's loop, and sleeps less while messages keep coming."""
        least = max(_SHORTEST_POLL_S, _PAUSE_PER_POLL * self._poll_s)
        if self._answering:  # Looking for the app's reply costs no traffic.
            least = _SHORTEST_POLL_S / 5
        time.sleep(min(max(_POLL_SHARE * (time.monotonic() - self._since), least), seconds))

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


def main() -> None:
    """Run the node until it is stopped."""
    parser = _parse_args_run_supernode()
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
    # A message is announced before its arrays are there, and Flower would wait 1 s for them.
    vars(loop)["pull_objects"] = partial(
        vars(loop)["pull_objects"], initial_backoff=_SHORTEST_POLL_S
    )
    sys.argv += ["--isolation", "process"]
    flower_supernode()


if __name__ == "__main__":
    main()
