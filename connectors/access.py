"""Who may call a server of ours: the service and the proxy have the same rules."""

import hmac
import ipaddress
import re
from collections.abc import Mapping
from typing import NamedTuple

from pydantic import SecretStr

from streambal.errors import ConfigError


class Denial(NamedTuple):
    status: int
    error: str
    field: str

    @property
    def headers(self) -> dict[str, str]:
        return {"WWW-Authenticate": "Bearer"} if self.status == 401 else {}


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


class Access:
    """With a token, requires it. Without, the server is on loopback, and must keep other sites' pages out."""

    def __init__(self, host: str, token: SecretStr | None) -> None:
        self.token = token.get_secret_value().encode() if token else b""
        self._trusted_host: bytes | None = None
        if not (self.token or is_loopback(host)):
            raise ConfigError(f"host: {host} is not loopback, so requests need a token; set STREAMBAL_TOKEN")

    def denial(self, headers: Mapping[bytes, bytes]) -> Denial | None:
        """The headers' names are in lower case."""
        if self.token:
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() == b"bearer" and hmac.compare_digest(token, self.token):
                return None
            return Denial(401, "send the token as 'Authorization: Bearer TOKEN'", "Authorization")
        host = headers.get(b"host", b"localhost")
        if host != self._trusted_host:
            if not is_loopback(re.sub(r":\d+$", "", host.decode("latin-1"))):
                return Denial(403, "without a token, the host must be a loopback name", "Host")
            self._trusted_host = host
        if b"origin" in headers and headers[b"origin"].partition(b"://")[2] != host:
            return Denial(403, "without a token, other sites' pages may not call this service", "Origin")
        return None
