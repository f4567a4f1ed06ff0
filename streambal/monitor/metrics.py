"""Prometheus metrics, read from the runners' own counters at scrape time."""

import itertools
from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from streambal.engine.running.latency import LATENCY_BOUNDS
from streambal.engine.status import Balance, Health, Status

# Series by arm and feature stop here, because levels come from the data.
MOST_ARMS, MOST_FEATURES = 32, 64
_LONGEST_LABEL = 100

Reading = Callable[[Status], float | None]


def _counter(name: str) -> Reading:
    return lambda status: status.counters[name]


def _shadow(name: str) -> Reading:
    return lambda status: status.shadow[name] if status.shadow else None


# A name that ends in _total is a counter. A reading of None leaves the series out.
BY_PARTITION: dict[str, tuple[str, Reading]] = {
    "discrepancy": ("Largest imbalance now, in encoded units.", lambda s: s.balance.discrepancy),
    "prefix_discrepancy": ("Largest imbalance at any time.", lambda s: s.balance.prefix_discrepancy),
    "discrepancy_bound": ("Proved bound on the prefix discrepancy, where one holds.", lambda s: s.balance.bound),
    "random_discrepancy": ("Discrepancy of a coin on the same items.", lambda s: s.balance.coin_discrepancy),
    "random_prefix_discrepancy": ("Prefix discrepancy of that coin.", lambda s: s.balance.coin_prefix_discrepancy),
    "predictability_ratio": ("Share of arms that could have been guessed.", lambda s: s.balance.predictability),
    "phase": ("How many times the arms have changed.", lambda s: s.balance.phase),
    "backstop_items_total": ("Items that the front rule left to the triple walk.", lambda s: s.balance.backstop),
    "records_total": ("Records of every kind.", _counter("records")),
    "rejected_records_total": ("Bad records set aside.", _counter("rejected")),
    "unpicked_records_total": ("Records that `where` left without an arm.", _counter("unpicked")),
    "repeated_ids_total": ("Records whose id had an arm already.", _counter("repeats")),
    "completions_total": ("Jobs released by a completion.", _counter("completed")),
    "ignored_completions_total": ("Unknown, repeated or late completions.", _counter("ignored_completions")),
    "expired_jobs_total": ("Jobs released because they ran too long.", _counter("expired")),
    "no_room_jobs_total": ("Jobs that fitted on no worker.", _counter("no_room")),
    "held_records": ("Records waiting for their block.", lambda s: s.held),
    "last_record_timestamp_seconds": (
        "When a record last came, or the partition opened.",
        lambda s: s.last_record_time,
    ),
    "consumer_lag_records": ("Offsets not yet read from Kafka.", lambda s: s.lag),
    "refined_discrepancy": ("Discrepancy if shadow proposals were taken.", _shadow("discrepancy")),
    "refined_prefix_discrepancy": ("Its largest value in refined blocks.", _shadow("prefix_discrepancy")),
    "refined_blocks_total": ("Shadow blocks refined.", _shadow("refined")),
    "skipped_blocks_total": ("Shadow blocks skipped because refinement was behind.", _shadow("skipped")),
    "queued_blocks": ("Shadow blocks waiting.", _shadow("queued")),
}
# These stay while a partition is being restored, or its brokers are away.
BY_OWNED_PARTITION = {
    "seconds_since_commit": "Time since the last commit, which comes every 15 s even with no records.",
    "restore_progress_ratio": "How much of the state topic has been read.",
    "deleted_offsets_total": "Input offsets that were deleted before they were read.",
}
BY_ARM = {
    "assignments_total": ("Items given to each arm.", "counts"),
    "arm_target_ratio": ("Each arm's share.", "shares"),
}
BY_FEATURE = {
    "imbalance": ("An arm's total minus its share, signed, in the column's units; sums over partitions.", "imbalance"),
    "scaled_imbalance": ("The same in encoded units.", "scaled"),
    "arm_load": ("Demand of the jobs running on a worker.", "loads"),
}


def _family(name: str, text: str, labels: list[str]) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"streambal_{name}", text, labels=["partition", *labels, "experiment"])


def _labels(status: Status, *more: str) -> list[str]:
    """A label that has no value is left out."""
    return [str(status.partition), *more, *filter(None, [status.experiment])]


def _feature_labels(balance: Balance) -> dict[str, int]:
    """By label, so that two names that are cut to the same text cannot make one series twice."""
    return {name[:_LONGEST_LABEL]: j for j, name in reversed(list(enumerate(balance.features[:MOST_FEATURES])))}


class StatusCollector(Collector):
    def __init__(self, statuses: Callable[[], list[Status]], health: Callable[[], Health]) -> None:
        self._statuses, self._health = statuses, health

    def collect(self) -> Iterator[Metric]:
        statuses = self._statuses()
        yield GaugeMetricFamily("streambal_partitions", "Partitions that this process owns.", len(statuses))
        health = self._health()
        yield GaugeMetricFamily("streambal_ready", "1 while all that this process owns is running.", health.is_ready)
        available = GaugeMetricFamily("streambal_available", "1 while an experiment can answer.", labels=["experiment"])
        for name, is_well in health.by_experiment.items():
            available.add_metric([name] if name else [], is_well)
        yield available
        for name, text in BY_OWNED_PARTITION.items():
            family = _family(name, text, [])
            for number, figures in health.by_partition.items():
                family.add_metric([str(number)], figures[name])
            yield family
        for name, (text, read) in BY_PARTITION.items():
            family = _family(name, text, [])
            for status in statuses:
                if (value := read(status)) is not None:
                    family.add_metric(_labels(status), value)
            yield family
        for name, (text, field) in BY_ARM.items():
            family = _family(name, text, ["arm"])
            for status in statuses:
                for arm, value in zip(status.balance.arms, getattr(status.balance, field), strict=True):
                    family.add_metric(_labels(status, arm), value)
            yield family
        for name, (text, field) in BY_FEATURE.items():
            family = _family(name, text, ["arm", "feature"])
            for status in statuses:
                table, arms = getattr(status.balance, field), enumerate(status.balance.arms[:MOST_ARMS])
                for (k, arm), (label, j) in (
                    itertools.product(arms, _feature_labels(status.balance).items()) if table is not None else ()
                ):
                    family.add_metric(_labels(status, arm, label), table[k, j])
            yield family
        latency = HistogramMetricFamily(
            "streambal_latency_seconds", "From a record's arrival to its write.", labels=["partition", "experiment"]
        )
        for status in statuses:
            bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
            latency.add_metric(
                _labels(status),
                list(zip(bounds, itertools.accumulate(status.latency_buckets), strict=True)),
                status.latency_sum,
            )
        yield latency
