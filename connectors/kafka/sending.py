"""A producer whose every send is checked, and whose transactions cannot hang."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from kafka import errors

from .cluster import Cluster

_MOST_IN_FLIGHT = 50_000
_ABORT_SECONDS = 5.0


class Sender:
    """With a transactional id, opening it fences that id's earlier producers and settles their transactions."""

    def __init__(self, cluster: Cluster, transactional_id: str | None = None) -> None:
        self._timeout, self._transactional = cluster.timeout, transactional_id is not None
        self._producer = cluster.producer(transactional_id)
        self._unchecked: deque[Any] = deque()
        self._in_transaction = False
        try:
            if self._transactional:
                self._producer.init_transactions()
        except BaseException:
            self.close()
            raise

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None,
        headers: Any,
        partition: int | None,
        timestamp: int | None = None,
    ) -> None:
        if self._transactional and not self._in_transaction:
            self._producer.begin_transaction()
            self._in_transaction = True
        self._unchecked.append(self._producer.send(topic, value, key, headers, partition, timestamp))
        if len(self._unchecked) > _MOST_IN_FLIGHT:  # the producer's own buffer has no limit
            self._unchecked.popleft().get(self._timeout)

    def flush(self) -> None:
        """Raises if any send failed; a commit alone can succeed after sends have expired."""
        self._producer.flush(self._timeout)
        while self._unchecked:
            future = self._unchecked.popleft()
            if not future.succeeded():
                future.get(self._timeout)

    def commit(self, offsets: dict[Any, Any], group: Any) -> None:
        def finish() -> None:
            if offsets:
                self._producer.send_offsets_to_transaction(offsets, group)
            self._producer.commit_transaction()

        self.flush()
        _within(self._timeout, finish)
        self._in_transaction = False

    def close(self) -> None:
        """Aborts an open transaction. If the broker does not answer, the next owner's opening does it."""
        if self._in_transaction:
            with suppress(errors.KafkaError):
                _within(min(self._timeout, _ABORT_SECONDS), self._producer.abort_transaction)
        with suppress(errors.KafkaError):
            _within(_ABORT_SECONDS, lambda: self._producer.close(timeout=0))


def _within(seconds: float, action: Callable[[], None]) -> None:
    """kafka-python waits for a commit or an abort with no time-out, so a thread does the waiting."""
    failures: list[BaseException] = []

    def attempt() -> None:
        try:
            action()
        except BaseException as error:
            failures.append(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
    if thread.is_alive():
        raise errors.KafkaTimeoutError(f"the broker did not answer within {seconds:g} s")
    if failures:
        raise failures[0]
