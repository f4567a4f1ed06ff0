"""A place in the consumer group, kept by a thread of its own, so that no restore or commit can outlast it."""

import logging
import math
import threading
import time
from contextlib import closing, suppress

from .background import Task
from .clients.protocol import BrokerError, Step, TryAgain
from .cluster import Cluster

_LONGEST_UNSETTLED = 30.0
_log = logging.getLogger("streambal")


class Membership:
    """`owned` changes only when a rebalance is over, so partitions that stay are never given up.

    That holds too when the group's own broker dies, and every member loses its place at once. If another instance
    does have a partition, it has fenced this one.
    """

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self.owned: frozenset[int] = frozenset()
        self.has_joined = False
        self.regained: set[int] = set()  # lost and then given back; the source takes them out
        self._held: set[int] = set()
        self._lost: set[int] = set()
        self._settle_by = math.inf
        self._leaving = threading.Event()
        self._member = cluster.client.member(topic, self._rebalance)
        self._task = Task(self._keep_up)

    def _rebalance(self, step: Step, partitions: set[int]) -> None:
        self._held = self._held | partitions if step == "assigned" else self._held - partitions
        if step == "lost":
            self._lost |= partitions
        if step in ("assigned", "moved"):
            self._settle()
        else:
            self._settle_by = min(self._settle_by, time.monotonic() + _LONGEST_UNSETTLED)

    def _settle(self) -> None:
        self.regained.update(self._lost & self._held)
        self._lost.clear()
        self.owned, self.has_joined, self._settle_by = frozenset(self._held), True, math.inf

    def _keep_up(self) -> None:
        with closing(self._member):
            while not self._leaving.is_set():
                if time.monotonic() > self._settle_by:  # cut off from the group, it must not go on fencing others
                    self._settle()
                try:
                    self._member.poll(0.1)
                except TryAgain as error:
                    _log.warning("the consumer group could not be reached, and will be tried again: %s", error)
                    self._leaving.wait(1)

    def check(self) -> None:
        """Raises whatever ended the membership."""
        if self._task.is_over:
            self._task.result()

    def close(self) -> None:
        self._leaving.set()
        with suppress(BrokerError):
            Task(self._task.result, 5).result()
