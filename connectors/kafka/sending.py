"""A producer whose commits run in the background and cannot hang."""

import time
from contextlib import suppress

from .background import Task
from .clients.protocol import BrokerError, Commit, Headers, Outgoing
from .cluster import Cluster

_CLOSING_SECONDS = 3.0


class Sender:
    """With a transactional id, opening it fences that id's earlier producers and settles their transactions."""

    def __init__(self, cluster: Cluster, timeout: float, transactional_id: str | None = None) -> None:
        self.timeout, self._transactional = timeout, transactional_id is not None
        self._producer = cluster.client.producer(transactional_id, cluster.batch_bytes(), timeout)
        self._in_transaction = False
        self._committing: Task[None] | None = None
        self.committed_at: float | None = None
        self.closing: Task[None] | None = None
        try:
            if self._transactional:
                Task(lambda: self._producer.fence_others(timeout), timeout).result()
        except BaseException:
            self.close()
            raise

    def send(self, topic: str, partition: int | None, messages: Outgoing) -> None:
        if self._transactional and not self._in_transaction:
            self.settle()
            self._producer.begin()
            self._in_transaction = True
        self._producer.send(topic, partition, messages)

    def send_one(
        self,
        topic: str,
        partition: int | None,
        value: bytes | None,
        key: bytes | None,
        headers: Headers = None,
        timestamp: int | None = None,
    ) -> None:
        self.send(topic, partition, Outgoing([value], [key], [headers], [timestamp]))

    def flush(self) -> None:
        self._producer.flush(self.timeout)

    def commit(self, topic: str, partition: int, commit: Commit | None) -> None:
        """Returns at once. `settle` says how it went, and so does the next send."""

        def finish() -> None:
            self._producer.commit(topic, partition, commit, self.timeout)
            self.committed_at = time.monotonic()

        self._committing, self._in_transaction = Task(finish, self.timeout), False

    def settle(self, *, wait: bool = True) -> None:
        """A commit that failed goes on failing."""
        if self._committing and (wait or self._committing.is_over):
            self._committing.result()
            self._committing = None

    def close(self) -> None:
        """Aborts an open transaction, in the background. If that fails, the next owner's opening does it."""

        def finish() -> None:
            with suppress(BrokerError):
                self.settle()
            if self._in_transaction or self._committing:
                with suppress(BrokerError):
                    Task(lambda: self._producer.abort(_CLOSING_SECONDS), _CLOSING_SECONDS).result()
            with suppress(BrokerError):
                self._producer.close()

        self.closing = self.closing or Task(finish, 2 * _CLOSING_SECONDS)
