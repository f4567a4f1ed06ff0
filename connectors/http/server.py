"""Running the service."""

import asyncio
import gc
import logging
import signal
import socket
import sqlite3
from collections.abc import Callable
from contextlib import closing

import uvicorn
from fastapi import FastAPI

from streambal.config import ServiceSettings
from streambal.engine.connectors import OpenSink, scheme_of
from streambal.engine.records.batch import Position
from streambal.engine.records.fields import AddedFields
from streambal.engine.responder import Responder, warm_up
from streambal.engine.running.protocols import Sink
from streambal.errors import ConfigError, StreambalError
from streambal.monitor.live import Watcher

from .app import create_app
from .batcher import EVENT_FIELD, ID_FIELD
from .guard import is_loopback

_TICK_SECONDS = 0.25
_log = logging.getLogger("streambal")


def serve(
    settings: ServiceSettings, open_sink: OpenSink, reload: Callable[[], ServiceSettings], app: FastAPI | None = None
) -> None:
    """Until SIGTERM or Ctrl-C. `app` may bring routes of its own."""
    if not is_loopback(settings.host) and not (settings.token and settings.token.get_secret_value()):
        raise ConfigError(f"host: {settings.host} is not loopback, so requests need a token; set STREAMBAL_TOKEN")
    if settings.output and (scheme_of(settings.output) != "file" or {ID_FIELD, EVENT_FIELD} & set(settings.columns)):
        raise ConfigError(
            f"output: it must be a JSON Lines file, and no column may be named {ID_FIELD} or {EVENT_FIELD}"
        )
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    with socket.create_server((settings.host, settings.port), family=family, backlog=2048) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            closing(_open_responder(settings, open_sink)) as responder,
            closing(Watcher(responder.statuses)) as watcher,
        ):
            warm_up(settings)
            config = uvicorn.Config(
                create_app(responder, watcher, settings.token.get_secret_value() if settings.token else None, app),
                log_level="warning",
                access_log=False,
                proxy_headers=False,
                timeout_graceful_shutdown=10,
            )
            server = uvicorn.Server(config)
            # Requests that wait for a batch outlive young collections, and full ones would stall the loop.
            gc.freeze()
            gc.set_threshold(50_000)
            # uvicorn raises the signal again once it has drained; we still have a commit to make.
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: setattr(server, "should_exit", True))
            host = f"[{settings.host}]" if family == socket.AF_INET6 else settings.host
            _log.info("Serving on http://%s:%d", host, listener.getsockname()[1])
            with asyncio.Runner(loop_factory=config.get_loop_factory()) as runner:
                runner.run(_run(server, listener, responder, reload))


def _open_responder(settings: ServiceSettings, open_sink: OpenSink) -> Responder:
    def open_log(position: Position) -> Sink:
        described = settings.changed(id=ID_FIELD, event=EVENT_FIELD)
        fields = AddedFields.avoiding(settings.columns, described)
        return open_sink(described, fields, position, append=not settings.state)

    return Responder(settings, open_log) if settings.output else Responder(settings)


async def _run(
    server: uvicorn.Server, listener: socket.socket, responder: Responder, reload: Callable[[], ServiceSettings]
) -> None:
    loop = asyncio.get_running_loop()

    def attempt(what: str, action: Callable[[], None]) -> None:
        try:
            action()
        except (StreambalError, OSError, sqlite3.Error) as error:
            _log.warning("%s failed, and nothing changed: %s", what, error)

    def tick() -> None:
        attempt("upkeep", responder.tick)
        loop.call_later(_TICK_SECONDS, tick)

    if hasattr(signal, "SIGHUP"):
        loop.add_signal_handler(
            signal.SIGHUP, attempt, "reloading the settings", lambda: responder.reconfigure(reload())
        )
    tick()
    await server.serve([listener])
