"""The process that answers all of a run's messages on a node, so that it loads torch only once.

node.py starts it, and for each message writes it a line with the token of the node's port. It then
does what `flwr-clientapp` does for one message, for any ClientApp. It imports nothing of spfl.
"""

import os
import sys
from functools import cache
from logging import ERROR
from pathlib import Path
from typing import Any

from flwr.app import Error, Message
from flwr.cli.install import install_from_fab
from flwr.clientapp import ClientApp
from flwr.clientapp.utils import get_load_client_app_fn
from flwr.common import log
from flwr.common.constant import ErrorCode, SubStatus
from flwr.proto.runtime_pb2 import AcquireTaskRequest
from flwr.supercore.app_utils import start_parent_process_monitor
from flwr.supercore.constant import TASK_TOKEN_HEADER, TaskType
from flwr.supercore.heartbeat import HeartbeatSender, make_task_heartbeat_fn_http
from flwr.supercore.interceptors import RuntimeVersionHttpInterceptor
from flwr.supercore.retry import make_simple_http_retry_invoker
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output


class _Tokens:
    """Adds the node's token, and the present task's, to each request. So one client serves all."""

    node = task = ""

    def intercept(self, call: Any, call_next: Any) -> Any:
        call.request.headers["authorization"] = f"Bearer {self.node}"
        call.request.headers[TASK_TOKEN_HEADER] = self.task
        return call_next(call)


def serve(address: str) -> None:
    """Take a task from the SuperNode at `address` for each line of the input."""
    tokens = _Tokens()
    client = RuntimeHttpClient.from_server_address(
        server_address=address,
        insecure=True,
        root_certificates=None,
        interceptors=[RuntimeVersionHttpInterceptor(component_name="flwr-clientapp"), tokens],
        retry_invoker=make_simple_http_retry_invoker(),
    )
    with os.fdopen(os.dup(0), "rb") as calls, Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)  # The app must not read, or wait for, our lines.
        for line in calls:
            tokens.node = line.decode().strip()
            task = client.AcquireTask(
                AcquireTaskRequest(supported_task_types=[TaskType.CLIENT_APP])
            )
            if task.token:
                tokens.task = task.token
                _answer(client)


def _answer(client: RuntimeHttpClient) -> None:
    heartbeat = HeartbeatSender(make_task_heartbeat_fn_http(client))
    heartbeat.start()
    try:
        message, context, run, fab = pull_task_input(client)
        status, reason = SubStatus.COMPLETED, ""
        try:
            reply = _app(run.fab_id, run.fab_version, fab.hash_str, fab.content)(message, context)
        except Exception as error:
            log(ERROR, "ClientApp raised an exception", exc_info=error)
            status, reason = SubStatus.FAILED, f"{type(error).__name__}: {error}"
            reply = Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)
        push_message(client, reply, context)
    finally:
        heartbeat.stop()
    push_task_output(client, context, status, reason)


@cache
def _app(name: str, version: str, digest: str, bundle: bytes) -> ClientApp:
    install_from_fab(bundle, skip_prompt=True)
    return get_load_client_app_fn("", None, multi_app=True)(name, version, digest)


if __name__ == "__main__":
    start_parent_process_monitor(int(sys.argv[2]))
    serve(sys.argv[1])
