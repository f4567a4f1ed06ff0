"""One request's way to a worker, and its reply's way back."""

import asyncio
import bisect
import secrets
import time
from typing import Any

import aiohttp
import orjson
from aiohttp import web
from multidict import CIMultiDict, CIMultiDictProxy
from yarl import URL

from streambal import limits
from streambal.engine.routing.prompts import Prompt, prompt_of
from streambal.engine.routing.router import Dispatch

from .fleet import FIRST_BYTE_BOUNDS, Fleet, Member

# RFC 9110, section 7.6.1: these concern one connection.
_HOP_BY_HOP = frozenset(
    "connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer transfer-encoding "  # noqa: SIM905
    "upgrade".split()
)
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS")  # PUT and DELETE are too, but only on the same worker
_STATELESS_PATHS = ("/completions", "/embeddings", "/generate", "/rerank", "/score", "/tokenize")
_MOST_DELIVERIES = 2  # a request that crashes its worker must not crash them all
_SIZED_IN_THREAD = 1 << 20
_UNSIZED = Prompt(0, is_streamed=False)


def error_reply(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    """In the shape that OpenAI's clients show."""
    body = {"error": {"message": message, "type": "streambal_proxy_error", "param": None, "code": status}}
    return web.Response(status=status, body=orjson.dumps(body), content_type="application/json", headers=headers)


def _end_to_end(headers: CIMultiDictProxy[str]) -> CIMultiDict[str]:
    named = {name.strip().lower() for value in headers.getall("Connection", []) for name in value.split(",")}
    return CIMultiDict(
        [pair for pair in headers.items() if pair[0].lower() not in _HOP_BY_HOP and pair[0].lower() not in named]
    )


def _read(body: bytes) -> tuple[Prompt, bool]:
    """The prompt, and whether the worker is asked to store something. A bad body is for the worker to refuse."""
    try:
        document: Any = orjson.loads(body)
    except orjson.JSONDecodeError:
        return _UNSIZED, False
    return (prompt_of(document), bool(document.get("store"))) if isinstance(document, dict) else (_UNSIZED, False)


class Forwarder:
    def __init__(self, fleet: Fleet, keeps_authorization: bool) -> None:
        self._fleet, self._keeps_authorization = fleet, keeps_authorization
        self._via = f"1.1 streambal-{secrets.token_hex(4)}"
        self.in_flight = 0

    async def forward(self, request: web.BaseRequest) -> web.StreamResponse:
        if any(self._via in value for value in request.headers.getall("Via", [])):
            return error_reply(508, "this proxy is among its own workers")
        if self.in_flight >= limits.PROXY_REQUESTS:
            return error_reply(503, f"{limits.PROXY_REQUESTS:,} requests are in flight", {"Retry-After": "1"})
        self.in_flight += 1
        try:
            return await self._forward(request, time.monotonic())
        finally:
            self.in_flight -= 1

    async def _forward(self, request: web.BaseRequest, arrived: float) -> web.StreamResponse:
        try:
            body = await request.read()
        except web.HTTPRequestEntityTooLarge:
            return error_reply(413, f"the body is over the limit of {limits.PROXY_BODY_BYTES >> 20} MiB")
        prompt, stores = await asyncio.to_thread(_read, body) if len(body) > _SIZED_IN_THREAD else _read(body)
        is_stateless = request.method == "POST" and request.path.endswith(_STATELESS_PATHS) and not stores
        deliveries_left = _MOST_DELIVERIES if is_stateless or request.method in _IDEMPOTENT else 1
        fleet, headers, tried = self._fleet, self._headers_for(request), set[str]()
        for _ in range(len(fleet.members) + 1):
            with fleet.router.route(prompt, avoid=self._avoided(tried)) as dispatch:
                member, outcome = fleet.members[dispatch.worker], "cancelled"
                tried.add(dispatch.worker)
                try:
                    response, outcome = await self._relay(request, headers, body, dispatch, member, arrived)
                    return response
                except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
                    outcome = "unreachable"
                    fleet.mark_down(dispatch.worker, "it could not be reached")
                except TimeoutError:
                    outcome = "timed_out"
                    return error_reply(504, f"the worker sent nothing for {fleet.settings.worker_timeout:g} s")
                except aiohttp.ClientError:
                    outcome, deliveries_left = "broken", deliveries_left - 1
                    if not deliveries_left:
                        return error_reply(502, "the worker broke off before it replied, and may have had the request")
                finally:
                    member.outcomes[outcome] += 1
        return error_reply(502, "no worker could be reached", {"Retry-After": "1"})

    def _avoided(self, tried: set[str]) -> set[str]:
        """When all seem down, one that has not been tried is still the best hope."""
        fleet = self._fleet
        if not (avoided := fleet.down | tried):
            return avoided
        has_other = any(url not in avoided and not one["draining"] for url, one in fleet.router.status().items())
        return avoided if has_other else tried

    def _headers_for(self, request: web.BaseRequest) -> CIMultiDict[str]:
        headers = _end_to_end(request.headers)
        for name in ("Host", "Content-Length", "Expect", *(() if self._keeps_authorization else ["Authorization"])):
            headers.popall(name, None)
        headers.update(self._fleet.worker_key())
        headers.add("Via", self._via)
        headers["X-Forwarded-For"] = ", ".join([*headers.getall("X-Forwarded-For", []), request.remote or "unknown"])
        return headers

    async def _relay(
        self,
        request: web.BaseRequest,
        headers: CIMultiDict[str],
        body: bytes,
        dispatch: Dispatch,
        member: Member,
        arrived: float,
    ) -> tuple[web.StreamResponse, str]:
        """Raises only while the client has been sent nothing. Leaving early closes the worker's connection."""
        # The worker's address comes first and the path starts with a slash, so no request can name another host.
        url = URL(f"{dispatch.worker}/{request.rel_url.raw_path_qs.removeprefix('/')}", encoded=True)
        session = self._fleet.session
        async with session.request(
            request.method, url, headers=headers, data=body or None, allow_redirects=False
        ) as up:
            # Servers send the head at once. It waits for the first token, so that a retry stays possible until then.
            chunk = await up.content.readany() if request.method == "POST" else b""
            if up.status == 200 and dispatch.is_streamed:
                dispatch.first_byte()
                waited = time.monotonic() - arrived
                member.first_bytes[bisect.bisect_left(FIRST_BYTE_BOUNDS, waited)] += 1
                member.first_byte_seconds += waited
            response = web.StreamResponse(status=up.status, reason=up.reason, headers=_end_to_end(up.headers))
            response.headers.add("Via", self._via)
            try:
                await response.prepare(request)
                await response.write(chunk)
                while chunk := await up.content.readany():
                    await response.write(chunk)
                await response.write_eof()
            except (aiohttp.ClientError, OSError):
                is_gone = request.transport is None or request.transport.is_closing()
                if request.transport:  # with no last chunk, the client sees that the reply is not whole
                    request.transport.close()
                return response, "cancelled" if is_gone else "broken"
            return response, f"{up.status // 100}xx"
