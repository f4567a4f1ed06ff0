"""Running the service."""

import asyncio
import gc
import logging
import signal
import socket
from collections.abc import Callable
from contextlib import closing

import uvicorn
from fastapi import FastAPI

from streambal.config import ExperimentSettings, ServiceSettings
from streambal.config.experiments import experiments_of
from streambal.engine.responder import warm_up
from streambal.monitor.live import Watcher

from ..access import Access
from .app import create_app
from .experiment import EXPECTED
from .registry import Registry
from .upgrade import DecliningUpgrades

_TICK_SECONDS = 0.25
_log = logging.getLogger("streambal")


def serve(settings: ServiceSettings, reload: Callable[[], ServiceSettings], app: FastAPI | None = None) -> None:
    """Until SIGTERM or Ctrl-C. `app` may bring routes of its own."""
    access = Access(settings.host, settings.token)
    experiments = experiments_of(settings)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    with socket.create_server((settings.host, settings.port), family=family, backlog=2048) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            closing(Registry(experiments)) as registry,
            closing(Watcher(registry.statuses, registry.health, registry.statuses_of, registry.listing)) as watcher,
        ):
            _warmed(experiments)
            config = uvicorn.Config(
                create_app(registry, watcher, access, app),
                http=DecliningUpgrades,
                ws="none",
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
                runner.run(_run(server, listener, registry, reload))


def _warmed(experiments: dict[str, ExperimentSettings]) -> dict[str, ExperimentSettings]:
    kinds = {(one.preset, one.policy_name, bool(one.strata), len(one.arms) > 2): one for one in experiments.values()}
    for settings in kinds.values():
        warm_up(settings)
    return experiments


async def _run(
    server: uvicorn.Server, listener: socket.socket, registry: Registry, reload: Callable[[], ServiceSettings]
) -> None:
    loop, is_asked = asyncio.get_running_loop(), asyncio.Event()

    async def reloading() -> None:
        while await is_asked.wait():
            is_asked.clear()
            try:  # a new policy may take seconds to compile
                registry.reload(await asyncio.to_thread(lambda: _warmed(experiments_of(reload()))))
            except EXPECTED as error:
                _log.warning("reloading the settings failed, and nothing changed: %s", error)

    def tick() -> None:
        loop.call_later(_TICK_SECONDS, tick)
        registry.tick()

    if hasattr(signal, "SIGHUP"):
        loop.add_signal_handler(signal.SIGHUP, is_asked.set)
    tick()
    reloader = loop.create_task(reloading())
    await server.serve([listener])
    reloader.cancel()
