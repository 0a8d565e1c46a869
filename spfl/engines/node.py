"""`spfl-node`: Flower's SuperNode, with its arguments, for a device that answers at once.

Flower's own starts a process for each message, and sleeps 3 s whenever it finds none. This one
uses Flower's `--isolation process` to keep one process for a whole run, and asks more often
while messages keep coming. Flower has no option for its sleeps, so they are replaced here.
"""

import atexit
import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from flwr.supernode import start_client_internal as loop
from flwr.supernode.cli.flower_supernode import _parse_args_run_supernode, flower_supernode

_SHORTEST_POLL_S = 0.05
_POLL_SHARE = 0.1
"""Of the time since the last message: what a poll may add to it."""
_REST = 8
"""A pause lasts this many times its poll, so that many nodes leave a busy SuperLink in peace."""
_IDLE_S = 900.0
"""After this long without a message, the device gets its memory back."""
_END_S = 5.0
_UNSUPPORTED = {
    "runtime_dependency_install": "--allow-runtime-dependency-installation",
    "ssl_certfile": "--ssl-certfile",
    "superexec_auth_secret_file": "--superexec-auth-secret-file",
}


class Keeper:
    """Keeps the process of resident.py for the present run, and wakes it for each message."""

    def __init__(self, address: str) -> None:
        # By its path, so that it imports the spfl that the run brings and not this one.
        script = str(Path(__file__).with_name("resident.py"))
        self._command = [sys.executable, "-P", script, address, str(os.getpid())]
        self._process: subprocess.Popen[bytes] | None = None
        self._pull = loop._pull_and_store_message
        self._run: int | None = None
        self._answering, self._since, self._poll_s = False, time.monotonic(), 0.0

    def pull(self, **arguments: Any) -> int | None:
        """Flower's look for a message, which returns its run."""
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
        """Flower's sleep, cut short. A look for the app's reply costs no traffic."""
        least = max(_SHORTEST_POLL_S, _REST * self._poll_s)
        if self._answering:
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
        self._process.stdin.write(b"\n")


def main() -> None:
    """Run the node until it is stopped."""
    parser = _parse_args_run_supernode()
    arguments = parser.parse_args()
    for name, flag in _UNSUPPORTED.items():
        if getattr(arguments, name):
            parser.error(f"{flag} needs flower-supernode")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(arguments.host, arguments.host)
    keeper = Keeper(f"[{host}]:{arguments.port}" if ":" in host else f"{host}:{arguments.port}")
    atexit.register(keeper.end)
    vars(loop).update(_pull_and_store_message=keeper.pull, time=keeper)
    # A message is announced before its arrays are there, and Flower would wait 1 s for them.
    vars(loop)["pull_objects"] = partial(
        vars(loop)["pull_objects"], initial_backoff=_SHORTEST_POLL_S
    )
    sys.argv += ["--isolation", "process"]
    flower_supernode()


if __name__ == "__main__":
    main()
