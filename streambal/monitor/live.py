"""The live page, its data, and /metrics: the same on the metrics port and on the service."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import orjson
from prometheus_client import CollectorRegistry, generate_latest

from streambal.engine.status import Health, Status
from streambal.monitor.metrics import StatusCollector
from streambal.pages import asset

PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_HISTORY_SECONDS = 600
_MOST_BARS = 24


class Watcher:
    """Samples the statuses every second, so that the page has a history as soon as it is opened."""

    def __init__(
        self,
        statuses: Callable[[], list[Status]],
        health: Callable[[], Health] = Health,
        statuses_of: Callable[[str], list[Status]] | None = None,
        listing: Callable[[], list[dict[str, Any]]] = list,
    ) -> None:
        """A service gives `statuses_of` one experiment by name, and a `listing` of them."""
        self._statuses_of, self._listing = statuses_of or (lambda _: statuses()), listing
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(StatusCollector(statuses, health))
        # Of many experiments, only those that somebody has looked at are sampled.
        self._histories: dict[str, deque[dict[str, Any]]] = {"": deque(maxlen=_HISTORY_SECONDS)}
        self._closed = threading.Event()
        self._sampler = threading.Thread(target=self._sample, name="streambal-watcher", daemon=True)
        self._sampler.start()

    def respond(self, path: str, experiment: str = "") -> tuple[str, bytes] | None:
        """The content type and content for a path, if it is one of ours."""
        if path == "/metrics":
            return "text/plain; version=0.0.4; charset=utf-8", generate_latest(self._registry)
        if path == "/live.json":
            return "application/json", orjson.dumps(self._snapshot(experiment))
        if path == "/":
            page = (
                asset("live.html").replace("/* style */", asset("page.css")).replace("/* script */", asset("live.js"))
            )
            return "text/html; charset=utf-8", page.encode()
        return None

    def close(self) -> None:
        self._closed.set()
        self._sampler.join()

    def _sample(self) -> None:
        while not self._closed.wait(1):
            for name, history in list(self._histories.items()):
                if statuses := self._statuses_of(name):
                    history.append(_point(statuses))

    def _snapshot(self, experiment: str) -> dict[str, Any]:
        listing = self._listing()
        if listing and experiment not in [entry["name"] for entry in listing]:
            experiment = listing[0]["name"]
        statuses = self._statuses_of(experiment)
        history = self._histories.setdefault(experiment if listing else "", deque(maxlen=_HISTORY_SECONDS))
        counts: dict[str, float] = {}
        running: dict[str, float] = {}
        worst: dict[str, tuple[float, float]] = {}
        for balance in (status.balance for status in statuses):
            for k, arm in enumerate(balance.arms):
                counts[arm] = counts.get(arm, 0.0) + float(balance.counts[k])
                if balance.loads is not None:
                    running[arm] = running.get(arm, 0.0) + float(balance.loads[k, 0])
            columns = zip(
                balance.features,
                np.abs(balance.scaled).max(axis=0).tolist(),
                np.abs(balance.imbalance).max(axis=0).tolist(),
                strict=True,
            )
            for name, scaled, own in columns:
                worst[name] = max(worst.get(name, (0.0, 0.0)), (scaled, own))
        return {
            "partitions": len(statuses),
            "experiment": experiment,
            "experiments": listing,
            "history": [*history.copy(), _point(statuses)] if statuses else [],
            "predictability": max((s.balance.predictability or 0 for s in statuses), default=0) or None,
            "rejected": sum(status.counters["rejected"] for status in statuses),
            "arms": [{"name": arm, "count": count, "running": running.get(arm)} for arm, count in counts.items()][
                :_MOST_BARS
            ],
            "features": [
                {"name": name, "scaled": scaled, "own": own}
                for name, (scaled, own) in sorted(worst.items(), key=lambda item: item[1], reverse=True)[:_MOST_BARS]
            ],
        }


def _point(statuses: list[Status]) -> dict[str, Any]:
    """Over several partitions, the worst of each figure."""
    balances = [status.balance for status in statuses]
    return {
        "time": time.time(),
        "records": sum(status.counters["records"] for status in statuses),
        "discrepancy": max(balance.discrepancy for balance in balances),
        "prefix": max(balance.prefix_discrepancy for balance in balances),
        "random": max(balance.coin_prefix_discrepancy for balance in balances),
        "bound": max((balance.bound for balance in balances if balance.bound is not None), default=None),
    }
