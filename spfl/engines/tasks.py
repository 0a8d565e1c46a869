"""Start the process of each run that `spfl-link` has accepted.

This is the job of Flower's SuperExec. But that asks for work on a route that is open to anyone,
and puts each process's token on its command line, which every user of the host can read.
"""

import os
import subprocess
import threading
import time
from logging import ERROR
from pathlib import Path
from tempfile import TemporaryDirectory

from flwr.common import log
from flwr.proto.runtime_pb2 import AcquireTaskRequest
from flwr.server.superlink.linkstate import LinkState
from flwr.supercore.constant import (
    TASK_TYPE_TO_APPIO_API_ADDRESS_ARG,
    TASK_TYPE_TO_COMMAND,
    TaskType,
)
from flwr.supercore.utils import get_flwr_home
from flwr.superlink.config_loader import SuperLinkLifespanConfig
from flwr.superlink.servicer.runtime.runtime_handlers import acquire_task

from spfl.engines.processes import find_program

_POLL_S = 0.5


class Tasks:
    """Runs Flower's tasks, such as a ServerApp, against the SuperLink at `address`."""

    def __init__(self, config: SuperLinkLifespanConfig, address: str, umask: int) -> None:
        self.tokens: set[str] = set()
        """Those of the processes that are running."""
        self._config, self._address, self._umask = config, address, umask

    def serve(self, state: LinkState) -> None:
        """Start each task as it comes up, for ever."""
        request = AcquireTaskRequest(supported_task_types=list(TASK_TYPE_TO_COMMAND))
        while True:
            time.sleep(_POLL_S)
            try:
                found = acquire_task(request, state)
            except Exception as error:  # Such as a locked database, which must not end the loop.
                log(ERROR, "Could not look for new runs: %s", error)
                continue
            if found.token:
                task = TaskType(found.task.type), found.token
                threading.Thread(target=self._run, args=task, daemon=True).start()

    def _run(self, kind: TaskType, token: str) -> None:
        with TemporaryDirectory(prefix="task-", dir=get_flwr_home()) as private:
            (token_file := Path(private, "token")).write_text(token)
            command = [
                find_program(TASK_TYPE_TO_COMMAND[kind]),
                *(TASK_TYPE_TO_APPIO_API_ADDRESS_ARG[kind], self._address),
                *("--root-certificates", str(self._config.ssl_ca_certfile)),
                *("--token-file", str(token_file), "--parent-pid", str(os.getpid())),
            ]
            if self._config.runtime_dependency_install:
                command.append("--allow-runtime-dependency-installation")
            self.tokens.add(token)
            # Its output reaches `flwr run --stream` through the SuperLink.
            silent = subprocess.DEVNULL
            subprocess.run(
                command, stdout=silent, stderr=silent, start_new_session=True, umask=self._umask
            )
            self.tokens.discard(token)
