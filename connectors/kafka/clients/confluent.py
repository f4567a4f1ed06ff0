"""confluent-kafka, which wraps librdkafka and is several times faster."""

import itertools
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from operator import itemgetter
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from streambal.config import KafkaSettings
from streambal.errors import ConfigError

from . import protocol
from .protocol import BrokerError, Commit, Fenced, Messages, OnRebalance, Outgoing, TooLarge, TryAgain

_MOST_MESSAGES = 10_000
_FATAL_NAMES = (
    "AUTHORIZATION_FAILED",
    "AUTHENTICATION",
    "FENCED_INSTANCE_ID",
    "INCONSISTENT_GROUP_PROTOCOL",
    "INVALID_RECORD",
    "INVALID_SESSION_TIMEOUT",
    "INVALID_TIMESTAMP",
    "TOPIC_EXCEPTION",
    "UNSUPPORTED_",
    "_NOT_IMPLEMENTED",
)
_library_log = logging.getLogger("streambal.librdkafka")
_library_log.propagate = False
_library_log.addHandler(logging.NullHandler())


def _error_for(error: Any) -> Exception:
    name, text = error.name(), error.str()
    if name == "_INVALID_ARG":
        return ConfigError(f"kafka_options: {text}")
    if any(part in name for part in _FATAL_NAMES):
        return BrokerError(f"Kafka refused: {text}")
    if "TOO_LARGE" in name or "too large" in text:
        return TooLarge(text)
    return Fenced(text) if "FENCED" in name or "PRODUCER_EPOCH" in name else TryAgain(text)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise _error_for(error.args[0]) from None


class Client:
    def __init__(self, servers: tuple[str, ...], settings: KafkaSettings) -> None:
        self._settings, self._timeout = settings, settings.kafka_timeout
        secrets = {"sasl.password": settings.kafka_password, "ssl.key.password": settings.kafka_key_password}
        common = {
            "bootstrap.servers": ",".join(servers),
            "client.id": "streambal",
            "reconnect.backoff.max.ms": 1000,
            "retry.backoff.max.ms": 500,
            "topic.metadata.refresh.interval.ms": 2000,  # a dead leader is replaced only some seconds after it fails
            "security.protocol": settings.kafka_security,
            "ssl.ca.location": settings.kafka_ca_file,
            "ssl.certificate.location": settings.kafka_cert_file,
            "ssl.key.location": settings.kafka_key_file,
            "sasl.mechanism": settings.kafka_sasl_mechanism if settings.kafka_username else None,
            "sasl.username": settings.kafka_username,
            "enable.metrics.push": False,
            "logger": _library_log,
        } | {name: secret and secret.get_secret_value() for name, secret in secrets.items()}
        self._common = {name: value for name, value in common.items() if value is not None}
        self._admin = self._make(AdminClient, {})

    def _make(self, kind: Any, own: dict[str, Any]) -> Any:
        with _translated():
            return kind(self._common | own | self._settings.kafka_options)

    def topics(self) -> dict[str, int]:
        with _translated():
            self._admin.poll(0)
            return {
                name: len(topic.partitions)
                for name, topic in self._admin.list_topics(timeout=self._timeout).topics.items()
            }

    def create_topic(self, name: str, partitions: int, configs: dict[str, str]) -> None:
        try:
            self._admin.create_topics([NewTopic(name, partitions, config=configs)], request_timeout=self._timeout)[
                name
            ].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:  # else another instance was quicker
                raise _error_for(error.args[0]) from None
        deadline = time.monotonic() + self._timeout
        while not self.topics().get(name) and time.monotonic() < deadline:
            time.sleep(0.05)

    def topic_configs(self, name: str) -> dict[str, str]:
        try:
            (asked,) = self._admin.describe_configs(
                [ConfigResource("topic", name)], request_timeout=self._timeout
            ).values()
            return {key: str(entry.value) for key, entry in asked.result().items()}
        except KafkaException:
            return {}

    def _consumer(self, own: dict[str, Any]) -> Any:
        fixed = {
            "group.id": self._settings.group or "streambal",
            "enable.auto.commit": False,
            "session.timeout.ms": protocol.SESSION_MS,
        }
        return self._make(Consumer, fixed | {"enable.auto.offset.store": False} | own)

    def reader(self, timeout: float, *, committed_only: bool = True) -> "_Reader":
        own = {
            "isolation.level": "read_committed" if committed_only else "read_uncommitted",
            "auto.offset.reset": "error",
            "enable.partition.eof": True,
            "socket.timeout.ms": protocol.FETCH_TIMEOUT_MS,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16 << 10,
        }
        return _Reader(self._consumer(own))

    def member(self, topic: str, on_rebalance: OnRebalance) -> "_Member":
        own = {
            "socket.timeout.ms": protocol.FETCH_TIMEOUT_MS,
            "heartbeat.interval.ms": protocol.HEARTBEAT_MS,
            "partition.assignment.strategy": "cooperative-sticky",
        }
        static = {"group.instance.id": self._settings.instance_id} if self._settings.instance_id else {}
        is_cooperative = "cooperative" in str((own | self._settings.kafka_options)["partition.assignment.strategy"])
        return _Member(self._consumer(own | static), topic, on_rebalance, is_cooperative)

    def producer(self, transactional_id: str | None, batch_bytes: int, timeout: float) -> "_Producer":
        own: dict[str, Any] = {
            "enable.idempotence": True,
            "linger.ms": 10,
            "batch.size": batch_bytes,
            "message.max.bytes": protocol.LARGEST_REQUEST,
            "partitioner": "murmur2_random",  # as Java's client and kafka-python have it
            "delivery.report.only.error": True,
            "queue.buffering.max.kbytes": 128 << 10,
        }
        group, failures = None, list[Any]()
        if transactional_id:
            lasts = protocol.transaction_ms(self._settings.checkpoint_seconds)
            own |= {"transactional.id": transactional_id, "transaction.timeout.ms": lasts}
            outsider = self._consumer({})  # it never joins, so its metadata names the group and no generation
            group = outsider.consumer_group_metadata()
            outsider.close()
        own["on_delivery"] = lambda error, _: failures.append(error) if error else None
        return _Producer(self._make(Producer, own), group, failures, timeout)

    def close(self) -> None:
        """The admin client has nothing to finish."""


class _Reader:
    def __init__(self, consumer: Any) -> None:
        self._consumer, self._topic = consumer, ""
        self._positions: dict[int, int] = {}
        self.out_of_range: set[int] = set()

    def assign(self, topic: str, offsets: Mapping[int, int]) -> None:
        self._topic, self._positions, self.out_of_range = topic, dict(offsets), set()
        with _translated():
            self._consumer.assign([TopicPartition(topic, number, offset) for number, offset in offsets.items()])

    def poll(self, timeout: float) -> list[Messages]:
        with _translated():
            # `consume` would wait for its batch to fill.
            fetched = self._consumer.consume(_MOST_MESSAGES, 0)
            if not fetched and (first := self._consumer.poll(timeout)) is not None:
                fetched = [first, *self._consumer.consume(_MOST_MESSAGES, 0)]
        return self._by_partition(fetched)

    def _by_partition(self, fetched: list[Any]) -> list[Messages]:
        events = [message for message in fetched if message.error()] if any(map(Message.error, fetched)) else []
        if events:
            fetched = [message for message in fetched if not message.error()]
        found = []
        for partition, group in itertools.groupby(sorted(fetched, key=Message.partition), Message.partition):
            own = list(group)
            offsets, stamps = list(map(Message.offset, own)), list(map(itemgetter(1), map(Message.timestamp, own)))
            columns: Any = (list(map(read, own)) for read in (Message.key, Message.value, Message.headers))
            found.append(Messages(self._topic, partition, offsets, stamps, *columns))
            self._positions[partition] = offsets[-1] + 1
        for event in events:
            if event.error().code() == KafkaError._PARTITION_EOF:
                self._positions[event.partition()] = max(event.offset(), self._positions.get(event.partition(), 0))
            elif event.error().code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                self.out_of_range.add(event.partition())
            elif not isinstance(error := _error_for(event.error()), TryAgain):  # the library itself retries the rest
                raise error
        return found

    def position(self, partition: int) -> int:
        return self._positions[partition]

    def end(self, partition: int) -> int | None:
        with suppress(KafkaException):
            end: int = self._consumer.get_watermark_offsets(TopicPartition(self._topic, partition), cached=True)[1]
            return end if end >= 0 else None
        return None

    def extent(self, topic: str, partition: int, timeout: float) -> tuple[int, int]:
        with _translated():
            found = self._consumer.get_watermark_offsets(TopicPartition(topic, partition), timeout)
        if found is None:
            raise TryAgain(f"the offsets of {topic} were not given in time")
        return found[0], found[1]

    def committed(self, topic: str, partition: int, timeout: float) -> Commit | None:
        with _translated():
            (found,) = self._consumer.committed([TopicPartition(topic, partition)], timeout)
        if found.error:
            raise _error_for(found.error)
        return Commit(found.offset, found.metadata or "") if found.offset >= 0 else None

    def close(self) -> None:
        with suppress(KafkaException):
            self._consumer.close()


class _Member:
    def __init__(self, consumer: Any, topic: str, on_rebalance: OnRebalance, is_cooperative: bool) -> None:
        def numbers(places: list[Any]) -> set[int]:
            return {place.partition for place in places}

        def assigned(_: Any, places: list[Any]) -> None:
            (consumer.incremental_assign if is_cooperative else consumer.assign)(places)
            consumer.pause(places)
            on_rebalance("assigned", numbers(places))

        def revoked(_: Any, places: list[Any]) -> None:
            on_rebalance("moved" if is_cooperative else "revoked", numbers(places))

        def lost(_: Any, places: list[Any]) -> None:
            on_rebalance("lost", numbers(places))

        self._consumer = consumer
        consumer.subscribe([topic], on_assign=assigned, on_revoke=revoked, on_lost=lost)

    def poll(self, timeout: float) -> None:
        with _translated():
            event = self._consumer.poll(timeout)
        if event is not None and (error := event.error()):
            raise (
                BrokerError(f"Kafka refused: {error.str()}") if error.code() == KafkaError._FATAL else _error_for(error)
            )

    def close(self) -> None:
        with suppress(KafkaException):
            self._consumer.close()


class _Producer:
    def __init__(self, producer: Any, group: Any, failures: list[Any], timeout: float) -> None:
        self._open, self._group, self._failures, self._timeout = producer, group, failures, timeout

    @property
    def _producer(self) -> Any:
        if (producer := self._open) is None:
            raise TryAgain("the producer is closed")
        return producer

    def fence_others(self, timeout: float) -> None:
        with _translated():
            self._producer.init_transactions(timeout)

    def begin(self) -> None:
        with _translated():
            self._producer.begin_transaction()

    def send(self, topic: str, partition: int | None, messages: Outgoing) -> None:
        produce, number = self._producer.produce, -1 if partition is None else partition
        with _translated():
            for value, key, headers, timestamp in zip(*messages, strict=True):
                try:
                    produce(topic, value, key, number, None, None, timestamp or 0, headers)
                except BufferError:
                    self.flush(self._timeout)
                    produce(topic, value, key, number, None, None, timestamp or 0, headers)

    def flush(self, timeout: float) -> None:
        with _translated():
            left = self._producer.flush(timeout)
        if self._failures:
            raise _error_for(self._failures[0])
        if left:
            raise TryAgain(f"{left} messages were not delivered within {timeout:g} s")

    def commit(self, topic: str, partition: int, commit: Commit | None, timeout: float) -> None:
        with _translated():
            if commit:
                self._producer.send_offsets_to_transaction(
                    [TopicPartition(topic, partition, *commit)], self._group, timeout
                )
            self.flush(timeout)
            self._producer.commit_transaction(timeout)

    def abort(self, timeout: float) -> None:
        with _translated():
            self._producer.abort_transaction(timeout)

    def close(self) -> None:
        """Only its destruction stops it. Left alive, it would go on asking for its id, and fence its successor."""
        try:
            with _translated():
                self._producer.purge(blocking=False)
                self._producer.poll(0)
        finally:
            self._open = None
