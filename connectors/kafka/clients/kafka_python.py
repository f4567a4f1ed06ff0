"""kafka-python, the default client."""

import json
import ssl
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from kafka import (
    ConsumerRebalanceListener,
    KafkaAdminClient,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    TopicPartition,
    errors,
)
from kafka.admin import ConfigResource
from kafka.consumer.fetcher import Fetcher
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from streambal.config import KafkaSettings
from streambal.errors import ConfigError, shown, suggestion

from . import protocol
from .protocol import BrokerError, Commit, Fenced, Messages, OnRebalance, Outgoing, TooLarge, TryAgain

_MOST_IN_FLIGHT = 50_000
# Doing the work again cannot get past these.
_FATAL = (
    errors.AuthorizationError,
    errors.FencedInstanceIdError,
    errors.IncompatibleBrokerVersion,
    errors.InconsistentGroupProtocolError,
    errors.InvalidRecordError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTimestampError,
    errors.InvalidTopicError,
    errors.KafkaConfigurationError,
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedCodecError,
    errors.UnsupportedVersionError,
)


def _contains_abort_marker(_: Any, batch: Any) -> bool:
    marker = next(batch, None) if batch.is_control_batch else None
    return bool(marker and marker.abort)


# Compaction can leave a transaction marker's batch with no record in it, on which the library's own method raises.
Fetcher.PartitionRecords._contains_abort_marker = _contains_abort_marker


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except _FATAL as error:
        raise BrokerError(f"Kafka refused: {error}") from None
    except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError) as error:
        raise TooLarge(str(error)) from None
    except (errors.ProducerFencedError, errors.InvalidProducerEpochError) as error:
        raise Fenced(str(error)) from None
    except errors.KafkaError as error:
        raise TryAgain(str(error)) from None


class Client:
    def __init__(self, servers: tuple[str, ...], settings: KafkaSettings) -> None:
        self._settings, self._timeout_ms = settings, int(settings.kafka_timeout * 1000)
        self._options = {name.replace(".", "_"): _typed(value) for name, value in settings.kafka_options.items()}
        known = {*KafkaConsumer.DEFAULT_CONFIG, *KafkaProducer.DEFAULT_CONFIG}
        for name in self._options.keys() - known:
            raise ConfigError(f"kafka_options: kafka-python has no option {shown(name)}{suggestion(name, known)}")
        self._common = {
            "bootstrap_servers": list(servers),
            "client_id": "streambal",
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": settings.kafka_security,
            "ssl_context": _tls_context(settings) if settings.kafka_security.endswith("SSL") else None,
            "sasl_mechanism": settings.kafka_sasl_mechanism if settings.kafka_security.startswith("SASL") else None,
            "sasl_plain_username": settings.kafka_username,
            "sasl_plain_password": settings.kafka_password and settings.kafka_password.get_secret_value(),
        }
        self._admin = self._make(KafkaAdminClient, settings.kafka_timeout)

    def _make(self, kind: Any, timeout: float, **own: Any) -> Any:
        passed = {name: value for name, value in self._options.items() if name in kind.DEFAULT_CONFIG}
        with _translated():
            return kind(**self._common | {"bootstrap_timeout_ms": int(timeout * 1000)} | own | passed)

    def topics(self) -> dict[str, int]:
        with _translated():
            return {topic["name"]: len(topic["partitions"]) for topic in self._admin.describe_topics()}

    def create_topic(self, name: str, partitions: int, configs: dict[str, str]) -> None:
        with _translated():
            with suppress(errors.TopicAlreadyExistsError):  # another instance was quicker
                self._admin.create_topics({name: {"num_partitions": partitions, "configs": configs}})
            self._admin.wait_for_topics([name], self._timeout_ms)

    def topic_configs(self, name: str) -> dict[str, str]:
        try:
            described = self._admin.describe_configs([ConfigResource("topic", name)], config_filter="all")
            return {key: str(entry["value"]) for key, entry in described["topic"][name].items()}
        except (KeyError, errors.KafkaError):
            return {}

    def _consumer(self, timeout: float, **own: Any) -> Any:
        fixed = {"enable_auto_commit": False, "allow_auto_create_topics": False, "metrics_enabled": False}
        return self._make(KafkaConsumer, timeout, group_id=self._settings.group, **fixed, **own)

    def reader(self, timeout: float, *, committed_only: bool = True) -> "_Reader":
        level = "read_committed" if committed_only else "read_uncommitted"
        own = {"auto_offset_reset": "none", "max_poll_records": 5000, "fetch_max_wait_ms": 100}
        return _Reader(
            self._consumer(timeout, isolation_level=level, request_timeout_ms=protocol.FETCH_TIMEOUT_MS, **own)
        )

    def member(self, topic: str, on_rebalance: OnRebalance) -> "_Member":
        consumer = self._consumer(
            self._settings.kafka_timeout,
            group_instance_id=self._settings.instance_id,
            session_timeout_ms=protocol.SESSION_MS,
            request_timeout_ms=protocol.FETCH_TIMEOUT_MS,
            heartbeat_interval_ms=protocol.HEARTBEAT_MS,
            partition_assignment_strategy=(StickyPartitionAssignor, RangePartitionAssignor),
        )
        return _Member(consumer, topic, on_rebalance)

    def producer(self, transactional_id: str | None, batch_bytes: int, timeout: float) -> "_Producer":
        producer = self._make(
            KafkaProducer,
            timeout,
            transactional_id=transactional_id,
            transaction_timeout_ms=protocol.transaction_ms(self._settings.checkpoint_seconds),
            linger_ms=10,
            batch_size=batch_bytes,
            max_request_size=protocol.LARGEST_REQUEST,
            max_block_ms=int(timeout * 1000),
            metrics_enabled=False,
        )
        return _Producer(producer, self._settings.group, timeout)

    def close(self) -> None:
        self._admin.close()


class _Reader:
    def __init__(self, consumer: Any) -> None:
        self._consumer, self._topic = consumer, ""
        self.out_of_range: set[int] = set()

    def assign(self, topic: str, offsets: Mapping[int, int]) -> None:
        self._topic, self.out_of_range = topic, set()
        with _translated():
            self._consumer.assign([TopicPartition(topic, number) for number in offsets])
            for number, offset in offsets.items():
                self._consumer.seek(TopicPartition(topic, number), offset)

    def poll(self, timeout: float) -> list[Messages]:
        with _translated():
            try:
                fetched = self._consumer.poll(timeout * 1000)
            except errors.OffsetOutOfRangeError as error:
                self.out_of_range |= {place.partition for place in error.args[0]}
                return []
        names = "offset", "timestamp", "key", "value", "headers"
        found = []
        for place, records in fetched.items():
            columns = dict(zip(records[0]._fields, zip(*records, strict=True), strict=True))
            found.append(Messages(place.topic, place.partition, *(columns[name] for name in names)))
        return found

    def position(self, partition: int) -> int:
        with _translated():
            return int(self._consumer.position(TopicPartition(self._topic, partition), 0) or 0)

    def end(self, partition: int) -> int | None:
        end: int | None = self._consumer.highwater(TopicPartition(self._topic, partition))
        return end

    def extent(self, topic: str, partition: int, timeout: float) -> tuple[int, int]:
        places, consumer = [TopicPartition(topic, partition)], self._consumer
        with _translated():
            first, end = (
                ask(places, timeout * 1000)[places[0]] for ask in (consumer.beginning_offsets, consumer.end_offsets)
            )
        return first, end

    def committed(self, topic: str, partition: int, timeout: float) -> Commit | None:
        with _translated():
            found = self._consumer.committed(TopicPartition(topic, partition), True, timeout * 1000)
        return Commit(found.offset, found.metadata or "") if found else None

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=1000)


class _Member(ConsumerRebalanceListener):  # type: ignore[misc]
    """The listener's methods run on the client's I/O thread, where most calls fail."""

    def __init__(self, consumer: Any, topic: str, on_rebalance: OnRebalance) -> None:
        self._consumer, self._on_rebalance = consumer, on_rebalance
        consumer.subscribe([topic], listener=self)

    def on_partitions_revoked(self, revoked: Any) -> None:
        self._on_rebalance("revoked", {place.partition for place in revoked})
        # kafka-python 3.0.13 forgets a rebalance that new metadata began, if a poll times out in the middle of it,
        # and then waits for ever with no partitions. This flag stays up until the rebalance ends.
        self._consumer._coordinator.request_rejoin()

    def on_partitions_lost(self, lost: Any) -> None:
        self._on_rebalance("lost", {place.partition for place in lost})
        self._consumer._coordinator.request_rejoin()

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._consumer.pause(*assigned)
        self._on_rebalance("assigned", {place.partition for place in assigned})

    def poll(self, timeout: float) -> None:
        with _translated():
            self._consumer.poll(timeout * 1000)

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=3000)


class _Producer:
    def __init__(self, producer: Any, group: str | None, timeout: float) -> None:
        self._producer, self._group, self._timeout = producer, group, timeout
        self._unchecked: deque[Any] = deque()

    def fence_others(self, timeout: float) -> None:
        with _translated():
            self._producer.init_transactions()

    def begin(self) -> None:
        with _translated():
            self._producer.begin_transaction()

    def send(self, topic: str, partition: int | None, messages: Outgoing) -> None:
        send, unchecked = self._producer.send, self._unchecked
        with _translated():
            for value, key, headers, timestamp in zip(*messages, strict=True):
                # It reads a null header value, but cannot write one.
                written = [(name, text or b"") for name, text in headers] if headers else None
                unchecked.append(send(topic, value, key, written, partition, timestamp))
            while len(unchecked) > _MOST_IN_FLIGHT:  # the producer's own buffer has no limit
                unchecked.popleft().get(self._timeout)

    def flush(self, timeout: float) -> None:
        """A commit alone can succeed after sends have expired."""
        with _translated():
            self._producer.flush(timeout)
            while self._unchecked:
                if not (future := self._unchecked.popleft()).succeeded():
                    future.get(timeout)

    def commit(self, topic: str, partition: int, commit: Commit | None, timeout: float) -> None:
        with _translated():
            if commit:
                offsets = {TopicPartition(topic, partition): OffsetAndMetadata(*commit, -1)}
                self._producer.send_offsets_to_transaction(offsets, self._group)
            self.flush(timeout)
            self._producer.commit_transaction()

    def abort(self, timeout: float) -> None:
        with _translated():
            self._producer.abort_transaction()

    def close(self) -> None:
        with _translated():
            self._producer.close(timeout=0)


def _typed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    """Verifies the broker's certificate and name, against the system's authorities unless others are given."""
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca_file)
        if settings.kafka_cert_file:
            password = settings.kafka_key_password.get_secret_value() if settings.kafka_key_password else ""
            context.load_cert_chain(settings.kafka_cert_file, settings.kafka_key_file, password)
    except OSError as error:
        raise ConfigError(f"kafka_ca_file, kafka_cert_file or kafka_key_file cannot be used: {error}") from None
    return context
