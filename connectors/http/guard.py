"""Who may call the service."""

import hmac
import ipaddress
import re

from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from .replies import Refusal

# These show no data.
_OPEN_PATHS = ("/", "/health", "/ready", "/docs", "/openapi.json")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


class Guard:
    """With a token, requires it. Without, the service is on loopback, and must keep other sites' pages out."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token and token.encode()
        self._trusted_host: bytes | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = (
            self._refusal(dict(scope["headers"]))
            if scope["type"] == "http" and scope["path"] not in _OPEN_PATHS
            else None
        )
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, headers: dict[bytes, bytes]) -> Response | None:
        if self._token:
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() == b"bearer" and hmac.compare_digest(token, self._token):
                return None
            response = Refusal(401, "send the token as 'Authorization: Bearer TOKEN'", "Authorization").response()
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        host = headers.get(b"host", b"localhost")
        if host != self._trusted_host:
            if not is_loopback(re.sub(r":\d+$", "", host.decode("latin-1"))):
                return Refusal(403, "without a token, the host must be a loopback name", "Host").response()
            self._trusted_host = host
        if b"origin" in headers and headers[b"origin"].partition(b"://")[2] != host:
            return Refusal(403, "without a token, other sites' pages may not call this service", "Origin").response()
        return None
