"""A topic as a source: a consumer group hands out partitions, and each has its own state and transactions."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress

from streambal import limits
from streambal.config import KafkaSettings
from streambal.engine.connectors import OpenSink, scheme_of
from streambal.engine.records.fields import AddedFields
from streambal.engine.running.protocols import Arrived, Granted, Revoked, Source
from streambal.engine.status import Health
from streambal.errors import ConfigError

from .address import ARM_FIELD, Address, rejects_topic, state_topic
from .background import Task
from .clients.protocol import BrokerError, Messages, TryAgain
from .cluster import Cluster, Topic
from .membership import Membership
from .messages import MessageBatch, Payloads
from .partition import KafkaPartition
from .sink import Routes

_RETRY_SECONDS = _LAG_SECONDS = 1.0
_RESTORES_AT_ONCE = 2
# The active segment is never compacted, and a restore has to read it, so it is kept short.
_STATE_CONFIGS = {
    "cleanup.policy": "compact",
    "segment.ms": "600000",
    "segment.bytes": str(64 << 20),
    "min.cleanable.dirty.ratio": "0.2",
}
_log = logging.getLogger("streambal")


def open_source(settings: KafkaSettings, open_sink: OpenSink) -> Source:
    return KafkaSource(settings, open_sink)


class KafkaSource(Source):
    settings: KafkaSettings

    def __init__(self, settings: KafkaSettings, open_sink: OpenSink) -> None:
        address = Address.parse(settings.input, "input")
        output = Address.parse(settings.output, "output") if scheme_of(settings.output) == "kafka" else None
        self.settings, self.topic, self.open_sink = settings, address.topic, open_sink
        state_name, self.rejects_topic = state_topic(settings, self.topic), rejects_topic(settings, self.topic)
        _refuse_conflicts(settings, address, output, [self.topic, state_name, self.rejects_topic])
        self.payloads = Payloads(settings, AddedFields.avoiding(settings.columns, settings))
        self.cluster = Cluster(address.servers, settings)
        patiently = self.cluster.patiently
        self.inputs = patiently(lambda: self.cluster.topic(self.topic)).partitions
        self.state_topic = _checked(patiently(lambda: self.cluster.topic(state_name, self.inputs, _STATE_CONFIGS)))
        self.routes = patiently(lambda: output and Routes(self.cluster, output.topic, self.inputs, list(settings.arms)))
        self.restoring = threading.Semaphore(_RESTORES_AT_ONCE)
        self._reader = patiently(lambda: self.cluster.client.reader(self.cluster.timeout))
        self._membership = patiently(lambda: Membership(self.cluster, self.topic))
        self._partitions: dict[int, KafkaPartition] = {}
        self._assigned: set[int] | None = set()  # to the reader; None once it has to seek again
        self._paused_until: dict[int, float] = {}
        self._overtaken: set[int] = set()  # partitions whose next offset has been deleted
        self._lag: dict[int, int] = {}
        self._lag_at = 0.0

    def poll(self, timeout: float) -> Iterator[Granted | Revoked | Arrived]:
        if self.finished:
            return
        self._membership.check()
        owned = self._membership.owned
        for number in self._partitions.keys() - owned:
            yield Revoked(number)
            self._partitions.pop(number).abandon()
            self._overtaken.discard(number)
            self._paused_until.pop(number, None)
        for number in sorted(owned):
            partition = self._partitions.get(number) or self._partitions.setdefault(
                number, KafkaPartition(self, number)
            )
            try:
                if number in self._overtaken and time.monotonic() > self._paused_until[number]:
                    raise TryAgain("its next offset is no longer there")
                if number in self._membership.regained:
                    self._membership.regained.discard(number)
                    if partition.next_offset is not None:
                        raise TryAgain("this instance was out of the group, and another may have had the partition")
                if partition.advance():
                    self._assigned = None
                    yield Granted(partition)
            except TryAgain as error:
                yield Revoked(number)
                self.recover(number, error)
        for messages in self._fetch(timeout):
            if batch := self._decoded(messages):
                yield Arrived(messages.partition, batch)

    def _fetch(self, timeout: float) -> list[Messages]:
        now = time.monotonic()
        offsets = {
            number: partition.next_offset
            for number, partition in self._partitions.items()
            if partition.next_offset is not None
            and self._paused_until.get(number, 0) <= now
            and number not in self._overtaken
        }
        if not offsets:
            self._assigned = None
            time.sleep(min(timeout, 0.02))
            return []
        try:
            if offsets.keys() != self._assigned:
                self._reader.assign(self.topic, offsets)
                self._assigned = set(offsets)
            fetched = self._reader.poll(timeout)
            if now - self._lag_at > _LAG_SECONDS:
                ends = {number: self._reader.end(number) for number in offsets}
                self._lag = {k: max(0, end - self._reader.position(k)) for k, end in ends.items() if end is not None}
                self._lag_at = now
        except TryAgain as error:
            _log.warning("reading %s failed, and will be tried again: %s", self.topic, error)
            self._assigned = None
            time.sleep(_RETRY_SECONDS)
            return []
        for number in self._reader.out_of_range:  # what was read is committed first, and opening says what was lost
            self._overtaken.add(number)
            self._paused_until[number] = now + _RETRY_SECONDS + (self.settings.checkpoint_seconds or 0)
        return fetched

    def _decoded(self, messages: Messages) -> MessageBatch | None:
        partition = self._partitions[messages.partition]
        if partition.next_offset is None:
            return None
        try:
            batch = MessageBatch(messages, self.payloads, self.routes.room() if self.routes else limits.RECORD_BYTES)
        except TryAgain as error:
            if messages.partition not in self._paused_until:
                _log.warning("partition %d waits: %s", messages.partition, error)
            self._paused_until[messages.partition], self._assigned = time.monotonic() + _RETRY_SECONDS, None
            return None
        if messages.partition not in self._overtaken:
            self._paused_until.pop(messages.partition, None)
        partition.next_offset = messages.offsets[-1] + 1
        return batch

    def recover(self, number: int, error: Exception) -> bool:
        if not isinstance(error, TryAgain):
            return False
        if self.finished:
            raise BrokerError(
                f"partition {number}: {error}. Its open transaction is not committed, and a restart does it again"
            ) from None
        _log.warning("partition %d goes back to its last commit: %s", number, error)
        self._partitions[number].fail(error)
        self._overtaken.discard(number)
        self._paused_until.pop(number, None)
        return True

    def lag(self) -> Mapping[int, int]:
        return self._lag

    def health(self) -> Health:
        partitions = self._partitions.copy()
        are_running = all(partition.next_offset is not None for partition in partitions.values())
        has_all = self._membership.has_joined and partitions.keys() == self._membership.owned
        figures = {
            number: {
                "seconds_since_commit": partition.seconds_since_commit,
                "restore_progress_ratio": partition.restored,
                "deleted_offsets_total": partition.deleted_offsets,
            }
            for number, partition in partitions.items()
        }
        return Health(has_all and are_running and not self._paused_until, figures)

    def close(self) -> None:
        for partition in self._partitions.values():
            partition.abandon()
        closings = [sender.closing for partition in self._partitions.values() if (sender := partition.sender)]
        for closing in filter(None, [*closings, Task(self._reader.close, 3)]):
            with suppress(BrokerError):
                closing.result()
        self._membership.close()
        self.cluster.close()


def _checked(state: Topic) -> Topic:
    if (policy := state.configs.get("cleanup.policy", "compact")) != "compact":
        raise ConfigError(
            f"state_topic: {state.name} has cleanup.policy={policy}, which would delete state; set it to compact"
        )
    if int(state.configs.get("segment.ms", 0)) > 86_400_000 and int(state.configs.get("segment.bytes", 0)) > 256 << 20:
        _log.warning("%s is compacted seldom, which makes restores slow; set its segment.ms to 600000", state.name)
    return state


def _refuse_conflicts(settings: KafkaSettings, address: Address, output: Address | None, topics: list[str]) -> None:
    if not settings.columns:
        raise ConfigError("columns: name the fields to balance, as in --columns a,b,c")
    if settings.state or settings.next_input:
        raise ConfigError(
            "state: on Kafka the state is in a topic, so that it can follow its partition; see --state-topic"
        )
    if output:
        if set(output.servers) != set(address.servers):
            raise ConfigError("output: it must name the same brokers as the input, because one transaction covers both")
        topics = [*topics, *{output.topic.replace(ARM_FIELD, arm) for arm in settings.arms}]
    if len(set(topics)) < len(topics):
        raise ConfigError(
            f"the input, state, rejects and output topics must all differ, but they are {', '.join(topics)}"
        )
