"""`spfl-link`: Flower's SuperLink, with its arguments, closed to all but its operator and nodes.

The operator is whoever can read a token in Flower's credential file, from which the ordinary
`flwr` commands take it. Flower's own accounts need its commercial edition and an OIDC provider.
"""

import asyncio
import os
import secrets
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

import uvicorn
from flwr.cli.auth_plugin import OidcCliPlugin
from flwr.common.constant import FLWR_INTERNAL_GRPC_CONTROL_API, FLWR_INTERNAL_GRPC_FLEET_API
from flwr.supercore import http_logging
from flwr.supercore.address import resolve_bind_address
from flwr.supercore.auth.typing import AccountAuthCredentials
from flwr.supercore.constant import TASK_TOKEN_HEADER
from flwr.supercore.logger import console_handler
from flwr.superlink.cli.flower_superlink import (
    SuperLinkLifespan,
    _parse_args_run_superlink,
    _parse_superlink_lifespan_config,
)
from flwr.superlink.config_loader import SuperLinkLifespanConfig
from flwr.superlink.main import create_app
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp

from spfl.engines import parcel
from spfl.engines.exchange import Exchange
from spfl.engines.gate import Gate, has_token
from spfl.engines.node_rules import NodeRules, registered_nodes
from spfl.engines.processes import QUIET
from spfl.engines.tasks import Tasks
from spfl.strategy.flower.roster import registered_device

NODE_ROUTES = frozenset(
    f"/v1/fleet/{name}"
    for name in (
        *("activate-node", "deactivate-node", "send-node-heartbeat", "get-run", "get-fab"),
        *("pull-messages", "pull-object", "confirm-message-received"),
        *("push-messages", "push-object"),
    )
)
"""Flower's routes that need no token. On these, it asks for a registered key's signature."""
_KEEP_ALIVE_S = 120
"""How long an idle connection stays open. It outlasts the pause between heartbeats."""
_GRACE_S = 0.5


class _Server(uvicorn.Server):
    """A web server that stops promptly. Uvicorn would wait for each node that waits for work."""

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        asyncio.get_running_loop().call_later(_GRACE_S, self._hang_up)
        await super().shutdown(sockets)

    def _hang_up(self) -> None:
        for connection in list(self.server_state.connections):
            connection.transport.abort()


def main() -> None:
    """Serve until stopped."""
    os.environ.update(QUIET | dict(os.environ))
    # The database holds the runs' tokens and messages. The runs' own files keep the user's mask.
    umask = os.umask(0o077)
    config = _configuration()
    host = f"[{config.host}]" if ":" in config.host else config.host
    address = resolve_bind_address(f"{host}:{config.port}")
    token, tasks = _operator_token(address), Tasks(config, address, umask)

    app = create_app(config, SuperLinkLifespan)
    state = app.state.linkstate_factory.state()
    if any(registered_device(node.name) is None for node in registered_nodes(state)):
        sys.exit(
            f"{config.database} holds keys that are bound to no device. Give --database a new "
            "file, and register each key again with --name partition-id=N."
        )
    app.user_middleware.append(Middleware(NodeRules, state=state))
    app.add_middleware(Exchange, state=state)
    app.add_middleware(_compressing_bundles)

    def admits(request: HTTPConnection) -> bool:
        return (
            request.scope["path"] in NODE_ROUTES
            or request.scope["path"] in parcel.ROUTES  # These ask for a signature, or its ticket.
            or request.headers.get(TASK_TOKEN_HEADER) in tasks.tokens
            or has_token(request, token)
        )

    refusal = f"Only the user who started this spfl-link may use it, under the address {address}."
    threading.Thread(target=tasks.serve, args=(state,), daemon=True).start()
    served = uvicorn.Config(
        Gate(app, admits, refusal),
        host=config.host,
        port=config.port,
        ssl_certfile=config.ssl_certfile,
        ssl_keyfile=config.ssl_keyfile,
        log_config=http_logging.get_uvicorn_log_config(console_handler.level),
        timeout_keep_alive=_KEEP_ALIVE_S,
        server_header=False,
        date_header=False,
    )
    vars(http_logging)["ROUTINE_ACCESS_PATHS"] |= set(parcel.ROUTES)  # Not a line for each.
    with suppress(KeyboardInterrupt):
        (server := _Server(served)).run()
    if not server.started:
        sys.exit(1)


def _compressing_bundles(app: ASGIApp) -> ASGIApp:
    """The web app, with a run's app bundle compressed. Flower's archive only stores its files."""
    zipped = GZipMiddleware(app, compresslevel=6)
    return lambda scope, *rest: (zipped if scope.get("path") == "/v1/fleet/get-fab" else app)(
        scope, *rest
    )


def _configuration() -> SuperLinkLifespanConfig:
    """Flower's reading of the arguments, with keys required and no way around the gate."""
    parser = _parse_args_run_superlink()
    parser.description = "Start a Flower SuperLink that serves only you and your registered nodes."
    arguments = parser.parse_args()
    if arguments.insecure or arguments.isolation == "process":
        parser.error("--insecure and --isolation process need flower-superlink")
    for other_port in (FLWR_INTERNAL_GRPC_CONTROL_API, FLWR_INTERNAL_GRPC_FLEET_API):
        os.environ.pop(other_port, None)
    if (database := Path(arguments.database).expanduser()).is_file():
        database.chmod(0o600)
    sys.argv += ["--enable-supernode-auth", "--isolation", "process"]
    return _parse_superlink_lifespan_config()


def _operator_token(address: str) -> str:
    """The token that this user's `flwr` sends to `address`. The first start makes it."""
    login = OidcCliPlugin(address)
    login.load_tokens()
    if not login.access_token:
        login.store_tokens(AccountAuthCredentials(secrets.token_hex(32), refresh_token="unused"))
    return str(login.access_token)


if __name__ == "__main__":
    main()
