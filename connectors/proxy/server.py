"""Running the proxy."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import closing

import aiohttp
from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest

from streambal import limits
from streambal.config import ProxySettings
from streambal.errors import ConfigError, StreambalError

from ..access import Access
from ..descriptors import allow_many_open_files
from .fleet import Fleet
from .forwarding import Forwarder, error_reply
from .metrics import FleetCollector, workers_of

_CONNECT_SECONDS = 3
_KEEP_ALIVE_SECONDS = 4  # the usual servers close an idle connection after 5
_log = logging.getLogger("streambal")


class _WithoutText(logging.Logger):
    """aiohttp's messages quote the bad request, which may hold a prompt or a key."""

    def handle(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            _log.warning("a request failed with %s", getattr(record.exc_info and record.exc_info[0], "__name__", None))


def serve(settings: ProxySettings, reload: Callable[[], ProxySettings]) -> None:
    """Until SIGTERM or Ctrl-C, and then until the streams have finished."""
    access = Access(settings.host, settings.token)
    if not settings.workers:
        raise ConfigError("workers: name the model servers, as in --workers http://10.0.0.1:8000,http://10.0.0.2:8000")
    new_loop: Callable[[], asyncio.AbstractEventLoop] | None = None
    if sys.platform != "win32":
        import uvloop

        new_loop = uvloop.new_event_loop
    allow_many_open_files()
    gc.freeze()
    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(_run(settings, access, reload))


def _session(settings: ProxySettings) -> aiohttp.ClientSession:
    """It adds nothing, keeps no cookies, and takes no proxy from the environment."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_SECONDS),
        timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=settings.worker_timeout),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        auto_decompress=False,
    )


def _application(fleet: Fleet, access: Access) -> web.Application:
    forwarder, registry = Forwarder(fleet, not access.token), CollectorRegistry(auto_describe=False)
    registry.register(FleetCollector(fleet))

    async def handle(request: web.Request) -> web.StreamResponse:
        own = request.path if request.method in ("GET", "HEAD") else None
        if own in ("/health", "/ready"):
            is_well = own == "/health" or any(one["up"] and not one["draining"] for one in workers_of(fleet).values())
            return web.json_response({"status": "ok" if is_well else "unavailable"}, status=200 if is_well else 503)
        if denial := access.denial({name.lower(): value for name, value in request.raw_headers}):
            return error_reply(denial.status, denial.error, denial.headers)
        if own == "/metrics":
            return web.Response(body=generate_latest(registry), headers={"Content-Type": "text/plain; version=0.0.4"})
        if own == "/streambal/status":
            return web.json_response({"workers": workers_of(fleet)})
        if request.method in ("CONNECT", "TRACE"):  # TRACE would echo the workers' key
            return error_reply(405, f"{request.method} is not passed on")
        return await forwarder.forward(request)

    application = web.Application(client_max_size=limits.PROXY_BODY_BYTES)
    application.router.add_route("*", "/{path:(?s:.*)}", handle)
    return application


async def _run(settings: ProxySettings, access: Access, reload: Callable[[], ProxySettings]) -> None:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()

    def stop(number: int) -> None:
        loop.remove_signal_handler(number)  # a second one does not wait
        stopping.set()

    def reload_workers() -> None:
        try:
            fleet.set_workers(reload().workers)
            _log.info("Reloaded the workers.")
        except (StreambalError, OSError) as error:
            _log.warning("reloading the settings failed, and nothing changed: %s", error)

    async with _session(settings) as session:
        with closing(Fleet(settings, session)) as fleet:
            if sys.platform != "win32":
                loop.add_signal_handler(signal.SIGHUP, reload_workers)
                for number in (signal.SIGTERM, signal.SIGINT):
                    loop.add_signal_handler(number, stop, number)
            runner = web.AppRunner(
                _application(fleet, access),
                handler_cancellation=True,
                shutdown_timeout=settings.worker_timeout,
                auto_decompress=False,
                access_log=None,
                logger=_WithoutText("proxy"),
            )
            await runner.setup()
            try:
                await web.TCPSite(runner, settings.host, settings.port, backlog=2048).start()
                _log.info("Proxying on port %d to %d workers.", runner.addresses[0][1], len(settings.workers))
                await stopping.wait()
            finally:
                await runner.cleanup()
