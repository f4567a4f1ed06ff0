"""A cluster's topics: making them, what they will take, and reading one whole."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

from streambal.config import KafkaSettings
from streambal.errors import ConfigError, shown, suggestion

from . import clients
from .clients.protocol import BrokerError, Messages, TryAgain

# A broker's defaults, for when it will not say.
_USUAL_BYTES, _USUAL_RETENTION_MS = 1_000_000, 7 * 86_400_000
_LEAST_BYTES = 1024
Result = TypeVar("Result")


@dataclass
class Topic:
    name: str
    partitions: int
    configs: dict[str, str]
    most_bytes: int  # in one message

    @property
    def retention_ms(self) -> float:
        stated = int(self.configs.get("retention.ms", _USUAL_RETENTION_MS))
        return math.inf if stated < 0 or self.configs.get("cleanup.policy") == "compact" else stated


class Cluster:
    """Safe to use from several threads."""

    def __init__(self, servers: tuple[str, ...], settings: KafkaSettings) -> None:
        self.name, self.timeout = ",".join(servers), settings.kafka_timeout
        self._topics: dict[str, Topic] = {}
        self._lock = threading.Lock()
        try:
            self.client = self.patiently(lambda: clients.connect(servers, settings))
            self.patiently(self.client.topics)
        except BrokerError as error:
            raise BrokerError(
                f"cannot connect to Kafka at {self.name} within {self.timeout:g} s ({error}); "
                "check the address, --kafka-security and the credentials"
            ) from None

    def patiently(self, call: Callable[[], Result]) -> Result:
        """For the start of a run: a client may pick the one broker that is down, and give up at once."""
        deadline = time.monotonic() + self.timeout
        while True:
            try:
                return call()
            except TryAgain:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)

    def topic(self, name: str, create: int | None = None, configs: dict[str, str] | None = None) -> Topic:
        """A missing one is made with `create` partitions."""
        if name in self._topics:
            return self._topics[name]
        with self._lock:
            existing = self.client.topics()
            if name not in existing:
                if create is None:
                    raise ConfigError(f"Kafka at {self.name} has no topic {shown(name)}{suggestion(name, existing)}")
                self.client.create_topic(name, create, configs or {})
            found = self.client.topic_configs(name)
            partitions = existing.get(name) or self.client.topics().get(name) or create or 1
            return self._topics.setdefault(name, Topic(name, partitions, found, _most_bytes(found)))

    def recheck_sizes(self) -> None:
        """After a message was too large. If no topic owns up to a new limit, all are taken to have a lower one."""
        with self._lock:
            changed = False
            for topic in self._topics.values():
                found = self.client.topic_configs(topic.name)
                if _most_bytes(found) != _most_bytes(topic.configs):
                    topic.configs, topic.most_bytes, changed = found, _most_bytes(found), True
            for topic in () if changed else self._topics.values():
                topic.most_bytes = max(_LEAST_BYTES, topic.most_bytes * 3 // 4)

    def batch_bytes(self) -> int:
        """For a producer: the limit applies to a whole batch."""
        return min(1 << 18, *(topic.most_bytes // 2 for topic in list(self._topics.values())))

    def extent(self, topic: str, number: int, timeout: float) -> tuple[int, int]:
        # The true end, not the last stable offset: another producer's open transaction could hide our commit.
        with closing(self.client.reader(timeout, committed_only=False)) as probe:
            return probe.extent(topic, number, timeout)

    def read_all(
        self,
        topic: str,
        number: int,
        extent: tuple[int, int] | None = None,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> Iterator[Messages]:
        """Every committed message of one partition, up to its present end."""
        first, end = extent or self.extent(topic, number, self.timeout)
        if end <= first:
            return
        with closing(self.client.reader(self.timeout)) as reader:
            reader.assign(topic, {number: first})
            reached, deadline = -1, 0.0
            while (position := reader.position(number)) < end:
                if position > reached:
                    reached, deadline = position, time.monotonic() + 2 * self.timeout
                if time.monotonic() > deadline or reader.out_of_range:
                    raise TryAgain(f"reading {topic} stopped at offset {position} of {end}")
                on_progress(max(0, position - first) / (end - first))
                yield from reader.poll(0.02)

    def close(self) -> None:
        self.client.close()


def _most_bytes(configs: dict[str, str]) -> int:
    return int(configs.get("max.message.bytes", _USUAL_BYTES))
