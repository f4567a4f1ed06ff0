"""The metrics port of `streambal run`."""

import logging
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from streambal.config import WatchSettings
from streambal.engine.status import Health, Status
from streambal.errors import ConfigError
from streambal.monitor.live import PAGE_HEADERS, Watcher

_log = logging.getLogger("streambal")


@contextmanager
def serving_metrics(
    settings: WatchSettings, statuses: Callable[[], list[Status]], health: Callable[[], Health]
) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            status, found = 200, watcher.respond(path)
            if path in ("/health", "/ready"):
                is_well = health().is_alive if path == "/health" else health().is_ready
                status, found = (
                    200 if is_well else 503,
                    ("application/json", b'{"status":"%s"}' % (b"ok" if is_well else b"unavailable")),
                )
            content_type, content = found or ("text/plain", b"not found\n")
            self.send_response(status if found else 404)
            for name, value in (
                PAGE_HEADERS | {"Content-Type": content_type, "Content-Length": str(len(content))}
            ).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, format: str, *arguments: Any) -> None:
            """Scrapes are not news."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in settings.metrics_host else socket.AF_INET

    try:
        server = Server((settings.metrics_host, settings.metrics_port or 0), Handler)
    except OSError as error:
        raise ConfigError(
            f"metrics_port: cannot listen on {settings.metrics_host}:{settings.metrics_port}: {error.strerror}"
        ) from None
    with server, closing(Watcher(statuses, health)) as watcher:
        threading.Thread(target=server.serve_forever, args=(0.05,), name="streambal-metrics", daemon=True).start()
        _log.info("Metrics and the live page are on http://%s:%d", settings.metrics_host, server.server_port)
        try:
            yield
        finally:
            server.shutdown()
