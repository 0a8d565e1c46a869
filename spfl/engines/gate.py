"""The check in front of the ports of `spfl-link` and `spfl-node`, which refuses by default."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from flwr.supercore.error import ApiErrorCode
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send


@dataclass
class Gate:
    """A web app that passes to `app` the requests that `admits` accepts, and refuses the rest.

    It stands outside Flower's routing, so it also covers routes that it has never heard of.
    """

    app: ASGIApp
    admits: Callable[[HTTPConnection], bool]
    refusal: str

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self.app
        if scope["type"] != "lifespan" and not self.admits(HTTPConnection(scope)):
            # In this form, Flower's commands show the text to their user.
            error = {"code": ApiErrorCode.RUNTIME_AUTHENTICATION_FAILED, "detail": self.refusal}
            answer = JSONResponse(error, 401)
        await answer(scope, receive, send)


def has_token(request: HTTPConnection, token: str) -> bool:
    """Whether the request carries this bearer token."""
    given = request.headers.get("authorization", "")
    return secrets.compare_digest(given.encode(), f"Bearer {token}".encode())
