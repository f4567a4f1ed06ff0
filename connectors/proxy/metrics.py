"""The proxy's Prometheus metrics."""

import itertools
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from .fleet import FIRST_BYTE_BOUNDS, Fleet

_GAUGES = {
    "up": "1 while the worker passes its health checks.",
    "draining": "1 while a worker that was removed finishes its requests.",
    "in_flight": "Requests on the worker.",
    "waiting_tokens": "Prompt tokens that the worker has still to read, as estimated.",
    "tokens_per_second": "How fast it reads prompts, as learned.",
}


def workers_of(fleet: Fleet) -> dict[str, dict[str, float]]:
    return {url: figures | {"up": fleet.members[url].is_up} for url, figures in fleet.router.status().items()}


class FleetCollector(Collector):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def collect(self) -> Iterator[Metric]:
        workers = workers_of(self._fleet)
        for name, text in _GAUGES.items():
            gauge = GaugeMetricFamily(f"streambal_proxy_{name}", text, labels=["worker"])
            for url, figures in workers.items():
                gauge.add_metric([url], figures[name])
            yield gauge
        counts = CounterMetricFamily("streambal_proxy_attempts", "By how each ended.", labels=["worker", "outcome"])
        waits = HistogramMetricFamily(
            "streambal_proxy_first_byte_seconds", "From a streamed request to its first token.", labels=["worker"]
        )
        for url, member in self._fleet.members.items():
            for outcome, count in member.outcomes.items():
                counts.add_metric([url, outcome], count)
            buckets = zip([*map(str, FIRST_BYTE_BOUNDS), "+Inf"], itertools.accumulate(member.first_bytes), strict=True)
            waits.add_metric([url], list(buckets), member.first_byte_seconds)
        yield from (counts, waits)
