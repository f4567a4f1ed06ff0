"""The rules of access, in front of every route that shows or changes data."""

from starlette.types import ASGIApp, Receive, Scope, Send

from ..access import Access
from .replies import Refusal

_OPEN_PATHS = ("/", "/health", "/ready", "/docs", "/openapi.json")


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_guarded = scope["type"] == "http" and scope["path"] not in _OPEN_PATHS
        if is_guarded and (denial := self._access.denial(dict(scope["headers"]))):
            response = Refusal(*denial).response()
            response.headers.update(denial.headers)
            await response(scope, receive, send)
        else:
            await self._app(scope, receive, send)
