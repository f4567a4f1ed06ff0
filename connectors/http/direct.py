"""A short way to the busiest handlers."""

from collections.abc import Awaitable, Callable, Mapping

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from .experiment import Experiment
from .registry import Registry
from .replies import Refusal

NAMED = "/v1/experiments/"
Handler = Callable[[Experiment, Request], Awaitable[Response]]


class DirectPosts:
    """Calls these POST handlers without the router, whose dependency solving costs more than an assignment."""

    def __init__(self, app: ASGIApp, registry: Registry, handlers: Mapping[str, Handler]) -> None:
        self._app, self._registry, self._handlers = app, registry, handlers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        handler = name = None
        if scope.get("method") == "POST":
            prefix, _, action = scope["path"].rpartition("/")
            if prefix == "/v1" or (prefix.startswith(NAMED) and "/" not in (name := prefix[len(NAMED) :])):
                handler = self._handlers.get(action)
        if handler is None:
            await self._app(scope, receive, send)
            return
        try:
            response = await handler(self._registry.find(name), Request(scope, receive))
        except Refusal as refusal:
            response = refusal.response()
        await response(scope, receive, send)
