"""A topic as a source: a consumer group hands out partitions, and each has its own state and transactions."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors

from streambal.config import KafkaSettings
from streambal.engine.connectors import OpenSink, scheme_of
from streambal.engine.records.batch import Position
from streambal.engine.records.fields import AddedFields
from streambal.engine.running.protocols import Arrived, Granted, Partition, Revoked, Sink, Source
from streambal.engine.state.store import Store
from streambal.errors import ConfigError, StateError

from .cluster import ARM_FIELD, Address, BrokerError, Cluster, as_broker_error, checked_topic
from .messages import MessageBatch
from .sending import Sender
from .sink import DeadLetters, TopicSink
from .state import TopicStore

_RETRY_SECONDS = 1.0
_LAG_SECONDS = 1.0
# Doing the work again cannot get past these.
_FATAL = (
    errors.AuthorizationError,
    errors.FencedInstanceIdError,
    errors.IncompatibleBrokerVersion,
    errors.InvalidRecordError,
    errors.InvalidTimestampError,
    errors.InvalidTopicError,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedCodecError,
    errors.UnsupportedVersionError,
)
_log = logging.getLogger("streambal")


def open_source(settings: KafkaSettings, open_sink: OpenSink) -> Source:
    return KafkaSource(settings, open_sink)


def state_topic(settings: KafkaSettings, topic: str) -> str:
    if not settings.group:
        raise ConfigError("group: Kafka needs --group NAME, which also names the state")
    return checked_topic(settings.state_topic or f"{settings.group}-{topic}-state", "state_topic")


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """This runs on the client's I/O thread, where most calls fail, so it only pauses and leaves a note."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.changes: deque[tuple[int, bool]] = deque()

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.changes.extend((place.partition, False) for place in revoked)
        # kafka-python 3.0.13 forgets a rebalance that new metadata began, if a poll times out in the middle of it,
        # and then waits for ever with no partitions. This flag stays up until the rebalance ends.
        self._consumer._coordinator.request_rejoin()

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._consumer.pause(*assigned)
        self.changes.extend((place.partition, True) for place in assigned)


class KafkaSource(Source):
    settings: KafkaSettings

    def __init__(self, settings: KafkaSettings, open_sink: OpenSink) -> None:
        self.open_sink = open_sink
        address = Address.parse(settings.input, "input")
        self.settings, self.topic, self.finished = settings, address.topic, False
        self.failure: BaseException | None = None
        self.state_topic = state_topic(settings, self.topic)
        self.output = Address.parse(settings.output, "output") if scheme_of(settings.output) == "kafka" else None
        rejects = (
            Address.parse(settings.rejects, "rejects").topic
            if scheme_of(settings.rejects) == "kafka"
            else settings.rejects
        )
        self.rejects_topic = checked_topic(rejects or f"{settings.group}-{self.topic}-rejects", "rejects")
        self.fields = AddedFields.avoiding(settings.columns, settings)
        self._refuse_conflicts(address)

        self.cluster = Cluster(address.servers, settings)
        with as_broker_error(self.cluster):
            self.inputs = self.cluster.partitions(self.topic)
            self.cluster.partitions(self.state_topic, self.inputs, {"cleanup.policy": "compact"})
            if (policy := self.cluster.cleanup_policy(self.state_topic)) not in (None, "compact"):
                raise ConfigError(
                    f"state_topic: {self.state_topic} has cleanup.policy={policy}, which would delete state; "
                    "set it to compact"
                )
            self.consumer = self.cluster.consumer(
                group_id=settings.group, group_instance_id=settings.instance_id, heartbeat_interval_ms=1000
            )
            self._listener = _Listener(self.consumer)
            self.consumer.subscribe([self.topic], listener=self._listener)
        self._owned: set[int] = set()
        self._due: dict[int, float] = {}  # owned partitions that have no runner, and when to open one
        self._lag: dict[int, int] = {}
        self._lag_at = 0.0

    def _refuse_conflicts(self, address: Address) -> None:
        settings = self.settings
        if not settings.columns:
            raise ConfigError("columns: name the fields to balance, as in --columns a,b,c")
        if settings.state:
            raise ConfigError(
                "state: on Kafka the state is in a topic, so that it can follow its partition; see --state-topic"
            )
        topics = [self.topic, self.state_topic, self.rejects_topic]
        if self.output:
            if set(self.output.servers) != set(address.servers):
                raise ConfigError(
                    "output: it must name the same brokers as the input, because one transaction covers both"
                )
            topics += {self.output.topic.replace(ARM_FIELD, arm) for arm in settings.arms}
        if len(set(topics)) < len(topics):
            raise ConfigError(
                f"the input, state, rejects and output topics must all differ, but they are {', '.join(topics)}"
            )

    def poll(self, timeout: float) -> Iterator[Granted | Revoked | Arrived]:
        if self.finished:
            return
        fetched = self._fetch(0 if any(due <= time.monotonic() for due in self._due.values()) else timeout)
        changed = set()
        while self._listener.changes:
            number, gained = self._listener.changes.popleft()
            changed.add(number)
            yield Revoked(number)
            self._due.pop(number, None)
            self._owned.discard(number)
            if gained:
                self._owned.add(number)
                self._due[number] = 0.0
        for place, messages in fetched.items():
            # A partition that is opened again seeks to its checkpoint, and reads these anew.
            if place.partition not in changed and place.partition not in self._due:
                yield Arrived(
                    place.partition, MessageBatch(messages, self.settings.columns, self.fields.names, self.settings.id)
                )
        # One at a time, so that the other partitions and the group are served between restores.
        for number in [number for number, due in self._due.items() if due <= time.monotonic()][:1]:
            del self._due[number]
            yield Granted(_KafkaPartition(self, number))

    def _fetch(self, timeout: float) -> dict[Any, list[Any]]:
        try:
            fetched = dict(self.consumer.poll(timeout * 1000))
        except _FATAL as error:
            raise BrokerError(f"Kafka at {self.cluster.name}: {error}") from None
        except errors.KafkaError as error:
            _log.warning("reading %s failed, and will be tried again: %s", self.topic, error)
            time.sleep(_RETRY_SECONDS)
            return {}
        if time.monotonic() - self._lag_at > _LAG_SECONDS:
            self._lag_at, lag = time.monotonic(), {}
            for number in self._owned - self._due.keys():
                with suppress(errors.KafkaError, KeyError, TypeError):  # not fetched yet, or just revoked
                    place = TopicPartition(self.topic, number)
                    lag[number] = max(0, self.consumer.highwater(place) - self.consumer.position(place, 0))
            self._lag = lag
        return fetched

    def stop(self) -> None:
        self.finished = True

    def recover(self, number: int, error: Exception) -> bool:
        if not isinstance(error, errors.KafkaError):
            return False
        if isinstance(error, _FATAL) or self.finished:
            raise BrokerError(
                f"partition {number}: {error}. Its open transaction is not committed, and a restart does it again"
            ) from None
        _log.warning("partition %d goes back to its last commit: %s", number, error)
        with suppress(errors.KafkaError, KeyError, ValueError):  # it may have been revoked too
            self.consumer.pause(TopicPartition(self.topic, number))
        self._due[number] = time.monotonic() + _RETRY_SECONDS
        return True

    def progress(self) -> None:
        return None

    def lag(self) -> dict[int, int]:
        return self._lag

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self.consumer.close(autocommit=False, timeout_ms=5000)
        self.cluster.close()


class _KafkaPartition(Partition):
    checkpoint_seconds, on_error = 0.1, "reject"

    def __init__(self, source: KafkaSource, number: int) -> None:
        self._source, self.number = source, number
        self._place = TopicPartition(source.topic, number)
        self.transactional = source.output is not None

    def open_store(self) -> Store:
        source = self._source
        # The id belongs to the partition, not the process, so taking a partition fences its last owner.
        self._sender = Sender(source.cluster, f"streambal-{source.state_topic}-{self.number}")
        return TopicStore(source.cluster, source.state_topic, self.number, self._sender, self._commit)

    def _commit(self, offset: Position) -> None:
        offsets = {} if offset is None else {self._place: OffsetAndMetadata(offset, "", -1)}
        self._sender.commit(offsets, self._source.consumer.group_metadata())

    def start(self, offset: Position, _: Position) -> Sink:
        source, settings = self._source, self._source.settings
        self._seek(offset)
        sink: Sink
        if source.output:
            sink = TopicSink(
                source.cluster, self._sender, source.output.topic, source.fields, source.inputs, list(settings.arms)
            )
        else:
            sink = source.open_sink(settings, source.fields, None, append=True)
        return DeadLetters(sink, source.cluster, self._sender, source.rejects_topic, source.inputs)

    def _seek(self, offset: int | None) -> None:
        source, place = self._source, self._place
        consumer, timeout, where = (
            source.consumer,
            source.cluster.timeout_ms,
            f"{place.topic}, partition {place.partition}",
        )
        first = consumer.beginning_offsets([place], timeout)[place]
        if (committed := consumer.committed(place, timeout_ms=timeout) or 0) > (offset or 0):
            raise StateError(
                f"group {source.settings.group} has read {where} to offset {committed}, but {source.state_topic} "
                "has no state for it that far; restore that topic, or use a new --group"
            )
        if offset is not None and offset > consumer.end_offsets([place], timeout)[place]:
            raise StateError(
                f"{where} ends before offset {offset}, which the state has reached; if the topic is new, "
                "use a new --group"
            )
        if offset is not None and offset < first:
            _log.warning("%s: offsets %d to %d were deleted before they were read", where, offset, first - 1)
        try:
            consumer.seek(place, max(first, offset or 0))
            consumer.resume(place)
        except (KeyError, ValueError):
            raise errors.RebalanceInProgressError(f"{where} was revoked while it was being restored") from None
