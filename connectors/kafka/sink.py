"""Writing answers to topics, and bad messages to a dead-letter topic."""

from typing import Any

import numpy as np

from streambal.config import KafkaSettings
from streambal.engine.records.batch import Outcome, Position, Span
from streambal.engine.records.fields import AddedFields
from streambal.engine.running.protocols import Sink

from .. import jsontext
from .cluster import ARM_FIELD, Address, Cluster, as_broker_error, checked_topic
from .messages import VECTOR_TYPES, MessageBatch
from .sending import Sender

SOURCE_HEADER = "streambal.source"
NO_ARM = "_events"
_LONGEST_REASON = 1000


def _origin(message: Any) -> tuple[str, bytes]:
    return SOURCE_HEADER, b"%d:%d" % (message.partition, message.offset)


def _headers(message: Any) -> list[tuple[str, bytes]]:
    # kafka-python reads a null header value, but cannot write one.
    return [(name, value or b"") for name, value in message.headers] if message.headers else []


def _timestamp(message: Any) -> int | None:
    return int(message.timestamp) if message.timestamp >= 0 else None


class TopicSink:
    """One output topic, or one for each arm. `inputs` is the input topic's number of partitions."""

    def __init__(
        self, cluster: Cluster, sender: Sender, template: str, fields: AddedFields, inputs: int, arms: list[str]
    ) -> None:
        self._cluster, self._sender, self._inputs = cluster, sender, inputs
        self._template, self._fields = template, fields
        self._routes: dict[str, tuple[str, int]] = {}
        for arm in arms:
            self._route(arm)

    def _route(self, arm: str) -> tuple[str, int]:
        if arm not in self._routes:
            topic = checked_topic(self._template.replace(ARM_FIELD, arm or NO_ARM), "output")
            self._routes[arm] = topic, self._cluster.partitions(topic, create=self._inputs)
        return self._routes[arm]

    def write(self, span: Span, outcome: Outcome) -> None:
        batch, members, send = span.batch, outcome.rendered(self._fields.json_members), self._sender.send
        routes = [
            self._route(answer.arm) if text else ("", 0) for answer, text in zip(outcome.answers, members, strict=True)
        ]
        kept = np.flatnonzero(outcome.codes >= 0)
        rows = zip((kept + span.start).tolist(), outcome.codes[kept].tolist(), strict=True)
        if not isinstance(batch, MessageBatch):
            for row, code in rows:
                send(routes[code][0], jsontext.with_members(batch.record(row), members[code]), None, None, 0)
            return
        per_arm = ARM_FIELD in self._template
        for row, code in rows:
            message, (topic, partitions) = batch.messages[row], routes[code]
            value, headers = message.value, _headers(message)
            if value is None:
                self._pass_tombstone(message)
                continue
            if value[:4] in VECTOR_TYPES:
                added = zip(self._fields.names, self._fields.values(outcome.answers[code]), strict=True)
                headers += [(name, str(field).encode()) for name, field in added if field is not None]
            else:
                value = jsontext.with_members(value, members[code])
            # Where the output does not mirror the input, a header says where each message came from.
            if (
                per_arm
                or partitions != self._inputs
                or message.partition >= partitions
                or (headers and SOURCE_HEADER in dict(headers))
            ):
                headers.append(_origin(message))
            send(topic, value, message.key, headers, self._partition(message, partitions), _timestamp(message))

    def _partition(self, message: Any, partitions: int) -> int | None:
        """None leaves it to the key."""
        return int(message.partition) % partitions if partitions == self._inputs or message.key is None else None

    def _pass_tombstone(self, message: Any) -> None:
        """It deletes its key wherever that went, so every arm's topic gets it."""
        for topic, partitions in (
            {route for arm, route in self._routes.items() if arm} if message.key is not None else ()
        ):
            self._sender.send(
                topic, None, message.key, _headers(message), self._partition(message, partitions), _timestamp(message)
            )

    def position(self) -> Position:
        """The transaction's commit makes the messages durable."""
        return None

    def close(self) -> None:
        """The sender belongs to the store."""


class DeadLetters:
    """Passes answers on, and sends each bad message whole to a topic, with the reason in its headers."""

    def __init__(self, sink: Sink, cluster: Cluster, sender: Sender, topic: str, inputs: int) -> None:
        self._sink, self._cluster, self._sender, self._topic, self._inputs = (sink, cluster, sender, topic, inputs)

    def write(self, span: Span, outcome: Outcome) -> None:
        for row, problem in outcome.problems.items():
            message = span.batch.messages[span.start + row]  # type: ignore[attr-defined]
            reason = f"{problem.column}: {problem.reason}" if problem.column else problem.reason
            headers = [
                *_headers(message),
                _origin(message),
                ("streambal.reason", reason[:_LONGEST_REASON].encode(errors="replace")),
            ]
            partition = message.partition % self._cluster.partitions(self._topic, create=self._inputs)
            self._sender.send(self._topic, message.value, message.key, headers, partition)
        self._sink.write(span, outcome)

    def position(self) -> Position:
        return self._sink.position()

    def close(self) -> None:
        self._sink.close()


class _PlainTopicSink(TopicSink):
    """For a source that is not Kafka. With no shared transaction, a crash can repeat messages."""

    def position(self) -> Position:
        with as_broker_error(self._cluster):
            self._sender.flush()

    def close(self) -> None:
        try:
            self.position()
        finally:
            self._sender.close()
            self._cluster.close()


def open_sink(settings: KafkaSettings, fields: AddedFields, position: Position, reader: object = None) -> Sink:
    address = Address.parse(settings.output, "output")
    cluster = Cluster(address.servers, settings)
    with as_broker_error(cluster):
        return _PlainTopicSink(cluster, Sender(cluster), address.topic, fields, 1, list(settings.arms))
