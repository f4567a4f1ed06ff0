"""Writing answers to topics."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from streambal import limits
from streambal.config import KafkaSettings
from streambal.engine.records.batch import Batch, Outcome, Position, Span
from streambal.engine.records.fields import AddedFields
from streambal.engine.running.protocols import Sink
from streambal.errors import InputError

from .. import jsontext
from .address import ARM_FIELD, Address, checked_topic
from .clients.protocol import Headers, Outgoing
from .cluster import Cluster, Topic
from .messages import TOO_LARGE, MessageBatch
from .sending import Sender

SOURCE_HEADER, TIMESTAMP_HEADER = "streambal.source", "streambal.timestamp"
NO_ARM = "_events"
# For a message's own framing, the added fields and our headers.
_MOST_ADDED_BYTES = 1200
_OLDEST_PART, _MOST_AHEAD_MS = 0.1, 3_000_000  # of a topic's retention; and within a broker's usual hour


def origin(batch: MessageBatch, row: int) -> tuple[str, bytes]:
    return SOURCE_HEADER, b"%d:%d" % (batch.messages.partition, batch.messages.offsets[row])


def room_in(topic: Topic) -> int:
    """For a message as it came."""
    return min(limits.RECORD_BYTES, topic.most_bytes - min(_MOST_ADDED_BYTES, topic.most_bytes // 3))


class Routes:
    """One output topic, or one for each arm. Missing ones are made with `partitions`."""

    def __init__(self, cluster: Cluster, template: str, partitions: int, arms: Sequence[str]) -> None:
        self._cluster, self._template, self.partitions = cluster, template, partitions
        self.is_per_arm = ARM_FIELD in template
        self.topics: dict[str, Topic] = {}
        for arm in arms:
            self.topic(arm)

    def topic(self, arm: str) -> Topic:
        if arm not in self.topics:
            name = checked_topic(self._template.replace(ARM_FIELD, arm or NO_ARM), "output")
            self.topics[arm] = self._cluster.topic(name, create=self.partitions)
        return self.topics[arm]

    def room(self) -> int:
        return min(map(room_in, self.topics.values()))


class MessageSink:
    """For messages, which keep their keys, headers and formats."""

    def __init__(self, sender: Sender, routes: Routes) -> None:
        self._sender, self._routes = sender, routes

    def write(self, span: Span, outcome: Outcome) -> None:
        batch: Any = span.batch
        members = outcome.rendered(batch.payloads.fields.json_members)
        if self._write_plain(batch, slice(span.start, span.stop), outcome, members):
            return
        messages, routes = batch.messages, self._routes
        for row, code in enumerate(outcome.codes.tolist(), span.start):
            if code < 0:
                continue
            value, headers = messages.values[row], list(messages.headers[row] or ())
            if value is None:  # it deletes its key wherever that went, so every arm's topic gets it
                homes = {topic.name: topic for arm, topic in routes.topics.items() if arm}
                for topic in homes.values() if messages.keys[row] is not None else ():
                    self._send(topic, batch, row, None, headers)
                continue
            topic = routes.topic(outcome.answers[code].arm)
            value, added = batch.payloads.extend(value, outcome.answers[code], members[code], topic.name)
            # Where the output does not mirror the input, a header says where each message came from.
            if not self._mirrors(topic, messages.partition) or SOURCE_HEADER in dict(headers):
                added.append(origin(batch, row))
            self._send(topic, batch, row, value, headers + added)

    def _write_plain(self, batch: MessageBatch, rows: slice, outcome: Outcome, members: list[bytes]) -> bool:
        """The usual batch, in one call."""
        messages, topic = batch.messages, next(iter(self._routes.topics.values()))
        if not (batch.is_plain and self._mirrors(topic, messages.partition) and outcome.codes.min() >= 0):
            return False
        stamps, headers, (oldest, newest) = messages.timestamps[rows], messages.headers[rows], _usable_times(topic)
        if max(stamps) > newest or any(SOURCE_HEADER in dict(some) for some in filter(None, headers)):
            return False
        kept: Sequence[int | None] = stamps
        if min(stamps) < oldest:
            kept = [stamp if stamp >= oldest else None for stamp in stamps]
            headers = [
                own if stamp >= oldest else _with_timestamp(own, stamp)
                for own, stamp in zip(headers, stamps, strict=True)
            ]
        suffixes, own = [b"," + text for text in members], list[Any](messages.values[rows])
        values = [value[:-1] + suffixes[code] for value, code in zip(own, outcome.codes.tolist(), strict=True)]
        self._sender.send(topic.name, messages.partition, Outgoing(values, messages.keys[rows], headers, kept))
        return True

    def _mirrors(self, topic: Topic, partition: int) -> bool:
        return not self._routes.is_per_arm and partition < topic.partitions == self._routes.partitions

    def _send(self, topic: Topic, batch: MessageBatch, row: int, value: bytes | None, headers: Headers) -> None:
        messages, (oldest, newest) = batch.messages, _usable_times(topic)
        key, stamp = messages.keys[row], messages.timestamps[row]
        by_number = topic.partitions == self._routes.partitions or key is None
        partition, is_usable = messages.partition % topic.partitions if by_number else None, oldest <= stamp <= newest
        headers = headers if is_usable else _with_timestamp(headers, stamp)
        self._sender.send_one(topic.name, partition, value, key, headers, stamp if is_usable else None)

    def position(self) -> Position:
        """The transaction's commit makes the messages durable."""
        return None

    def close(self) -> None:
        """The sender belongs to the store."""


def _usable_times(topic: Topic) -> tuple[float, float]:
    """A broker deletes by timestamp, so a backfill's old ones would have the outputs deleted at once."""
    now = 1000 * time.time()
    return max(1.0, now - _OLDEST_PART * topic.retention_ms), now + _MOST_AHEAD_MS


def _with_timestamp(headers: Headers, stamp: int) -> Headers:
    return [*(headers or ()), (TIMESTAMP_HEADER, b"%d" % stamp)] if stamp >= 0 else headers


class _RecordSink:
    """For a source that is not Kafka. With no shared transaction, a crash can repeat messages."""

    def __init__(self, settings: KafkaSettings, fields: AddedFields) -> None:
        address, self._fields = Address.parse(settings.output, "output"), fields
        self._cluster = Cluster(address.servers, settings)
        self._routes = Routes(self._cluster, address.topic, 1, list(settings.arms))
        self._sender = Sender(self._cluster, self._cluster.timeout)

    def write(self, span: Span, outcome: Outcome) -> None:
        batch: Batch = span.batch
        members = outcome.rendered(self._fields.json_members)
        for row in np.flatnonzero(outcome.codes >= 0).tolist():
            code = int(outcome.codes[row])
            topic = self._routes.topic(outcome.answers[code].arm)
            value = jsontext.with_members(batch.record(span.start + row), members[code])
            if len(value) > room_in(topic):
                raise InputError(f"{batch.place(span.start + row)}: {TOO_LARGE}; raise its max.message.bytes")
            self._sender.send_one(topic.name, 0, value, None)

    def position(self) -> Position:
        self._sender.flush()

    def close(self) -> None:
        try:
            self._sender.flush()
        finally:
            self._sender.close()
            self._cluster.close()


def open_sink(settings: KafkaSettings, fields: AddedFields, position: Position, reader: object = None) -> Sink:
    return _RecordSink(settings, fields)
