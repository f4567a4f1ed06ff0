"""A short way to the busiest handlers."""

from collections.abc import Awaitable, Callable, Mapping

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from .replies import Refusal

Handler = Callable[[Request], Awaitable[Response]]


class DirectPosts:
    """Calls these POST handlers without the router, whose dependency solving costs more than an assignment."""

    def __init__(self, app: ASGIApp, handlers: Mapping[str, Handler]) -> None:
        self._app, self._handlers = app, handlers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        handler = self._handlers.get(scope["path"]) if scope.get("method") == "POST" else None
        if handler is None:
            await self._app(scope, receive, send)
            return
        try:
            response = await handler(Request(scope, receive))
        except Refusal as refusal:
            response = refusal.response()
        await response(scope, receive, send)
