"""Sending bad messages to a topic of their own, in a form that it will take."""

import gzip
from typing import Any

from streambal.engine.records.batch import Outcome, Position, Span
from streambal.engine.running.protocols import Sink

from .cluster import Cluster
from .messages import size_of
from .sending import Sender
from .sink import origin, room_in

REASON_HEADER, ENCODING_HEADER, SIZE_HEADER = "streambal.reason", "streambal.encoding", "streambal.truncated"
_LONGEST_REASON = 1000


class DeadLetters:
    """Passes answers on. A bad message goes whole if it fits, gzipped if that fits, and otherwise cut short."""

    def __init__(self, sink: Sink, cluster: Cluster, sender: Sender, topic: str, partitions: int) -> None:
        self._sink, self._cluster, self._sender, self._topic, self._partitions = (
            sink,
            cluster,
            sender,
            topic,
            partitions,
        )

    def write(self, span: Span, outcome: Outcome) -> None:
        batch: Any = span.batch
        for index, problem in outcome.problems.items():
            topic, messages, row = (
                self._cluster.topic(self._topic, self._partitions),
                batch.messages,
                span.start + index,
            )
            reason, room = f"{problem.column}: {problem.reason}" if problem.column else problem.reason, room_in(topic)
            ours = [
                origin(batch, row),
                (REASON_HEADER, reason.encode(errors="replace")[: min(_LONGEST_REASON, room // 4)]),
            ]
            value, key, headers = messages.values[row], messages.keys[row], [*(messages.headers[row] or ()), *ours]
            if size_of(value, key, headers) > room:
                zipped = gzip.compress(value or b"", 6, mtime=0)
                if size_of(zipped, key, headers) <= room:
                    value, headers = zipped, [*headers, (ENCODING_HEADER, b"gzip")]
                else:
                    whole = (SIZE_HEADER, b"%d" % size_of(value, key, messages.headers[row]))
                    if size_of(None, key, headers) > room // 2:
                        key, headers = key and key[: room // 8], ours
                    value, headers = value and value[: room - size_of(None, key, headers)], [*headers, whole]
            self._sender.send_one(topic.name, messages.partition % topic.partitions, value, key, headers)
        self._sink.write(span, outcome)

    def position(self) -> Position:
        return self._sink.position()

    def close(self) -> None:
        self._sink.close()
