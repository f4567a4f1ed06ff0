"""A partition that this instance owns: opened in the background, run, and opened again after a failure."""

import logging
import threading
import time
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, NamedTuple

from streambal.engine.records.batch import Position
from streambal.engine.running.protocols import Partition, Sink
from streambal.engine.state.store import Store
from streambal.engine.state.tables import Entry
from streambal.errors import StateError

from . import state
from .background import Task
from .clients.protocol import Commit, Fenced, TooLarge, TryAgain
from .dead_letters import DeadLetters
from .sending import Sender
from .sink import MessageSink
from .store import LocalCopy, TopicStore

if TYPE_CHECKING:
    from .source import KafkaSource

# A client that has lost its broker can wait for minutes, where a new one finds the next leader at once. So waits
# are short, and grow only when failures go on, as they would on a cluster that is merely slow.
_FIRST_PATIENCE, _QUICK_ATTEMPTS = 4.0, 5
_RETRY_SECONDS, _FENCED_SECONDS = 0.5, 3.0
_log = logging.getLogger("streambal")


class _Opened(NamedTuple):
    sender: Sender
    extent: tuple[int, int]  # of the input
    commit: Commit | None


class _Abandoned(Exception):
    """The partition has moved on while it was being restored."""


class KafkaPartition(Partition):
    checkpoint_seconds, idle_commit_seconds = 0.1, 15.0

    def __init__(self, source: "KafkaSource", number: int) -> None:
        self._source, self.number, self.transactional = source, number, source.routes is not None
        self.next_offset: int | None = None  # set while it runs
        self.restored, self.deleted_offsets, self._deleted_to = 0.0, 0, 0
        self._committed_at = self._opened_at = time.monotonic()
        self._failures, self._due = 0, 0.0
        self._local: LocalCopy | None = None
        self._opening: Task[_Opened] | None = None
        self._opened: _Opened | None = None
        self._was_too_large, self._abandoned = False, threading.Event()

    @property
    def sender(self) -> Sender | None:
        return self._opened.sender if self._opened else None

    @property
    def seconds_since_commit(self) -> float:
        sender = self.sender
        return time.monotonic() - ((sender and sender.committed_at) or self._committed_at)

    def advance(self) -> bool:
        """Whether it has just become ready to be granted. Raises what has gone wrong in the background."""
        if self._opened:
            self._opened.sender.settle(wait=False)
        elif self._opening is None:
            self._opening = Task(self._open) if time.monotonic() >= self._due else None
        elif self._opening.is_over:
            opening, self._opening = self._opening, None
            self._opened = opening.result()
            return True
        return False

    def fail(self, error: TryAgain) -> None:
        if sender := self.sender:
            sender.close()
            if sender.committed_at:
                self._committed_at, self._failures = sender.committed_at, max(0, self._failures - 1)
                if time.monotonic() - self._opened_at > 60:
                    self._failures = 0
        self._opened, self.next_offset, self._failures = None, None, self._failures + 1
        self._was_too_large = isinstance(error, TooLarge)
        # If another instance has it, the group will say so shortly.
        self._due = time.monotonic() + (_FENCED_SECONDS if isinstance(error, Fenced) else _RETRY_SECONDS)

    def abandon(self) -> None:
        self._abandoned.set()
        if sender := self.sender:
            sender.close()

    def _open(self) -> _Opened:
        source, cluster, number = self._source, self._source.cluster, self.number
        patience = min(cluster.timeout, _FIRST_PATIENCE * 2 ** min(10, max(0, self._failures - _QUICK_ATTEMPTS)))
        home = number % source.state_topic.partitions
        if self._was_too_large:
            cluster.recheck_sizes()
        with ExitStack() as opened:
            # The id belongs to the partition, not the process, so taking a partition fences its last owner.
            sender = opened.enter_context(
                closing(Sender(cluster, patience, f"streambal-{source.state_topic.name}-{number}"))
            )

            def look() -> tuple[tuple[int, int], tuple[int, int], Commit | None]:
                with closing(cluster.client.reader(patience, committed_only=False)) as probe:
                    extents = (
                        probe.extent(source.topic, number, patience),
                        probe.extent(source.state_topic.name, home, patience),
                    )
                    return *extents, probe.committed(source.topic, number, patience)

            extent, state_extent, commit = Task(look, patience).result()
            if not (self._local and self._local.go_back_to(commit)):
                self._local = None
                with source.restoring:
                    self._local = self._restore(home, state_extent, commit)
            self._note_progress(1.0)
            opened.pop_all()
        self._opened_at = time.monotonic()
        return _Opened(sender, extent, commit)

    def _restore(self, home: int, extent: tuple[int, int], commit: Commit | None) -> LocalCopy:
        local = LocalCopy()
        messages = self._source.cluster.read_all(self._source.state_topic.name, home, extent, self._note_progress)
        local.checkpoint, local.segments = state.restore(messages, self.number, local)
        local.connection.commit()
        local.commit_note = (commit and commit.note) or None
        return local

    def _note_progress(self, part: float) -> None:
        self.restored = part
        if self._abandoned.is_set():
            raise _Abandoned

    def open_store(self) -> Store:
        assert self._opened
        assert self._local
        first, origin = self._opened.extent[0], self._local.first_entry("start")
        place, keeps_cuts = (self._source.topic, self.number), first <= (origin.detail if origin else 0)
        store = TopicStore(
            self._local,
            self._opened.sender,
            self._source.state_topic,
            place,
            waits=not self.transactional,
            keeps_cuts=keeps_cuts or not self.transactional,
        )
        if self._local.checkpoint is None:
            self._local.note(Entry(0, "start", first))
        return store

    def start(self, offset: Position, _: Position) -> Sink:
        assert self._opened
        source, (sender, (first, end), commit) = self._source, self._opened
        where = f"{source.topic}, partition {self.number}"
        if commit and commit.offset > (offset or 0):
            raise StateError(
                f"group {source.settings.group} has read {where} to offset {commit.offset}, but "
                f"{source.state_topic.name} has no state for it that far; restore that topic, or use a new --group"
            )
        if offset is not None and offset > end:
            raise StateError(
                f"{where} ends before offset {offset}, which the state has reached; "
                "if the topic is new, use a new --group"
            )
        if offset is not None and (reached := max(offset, self._deleted_to)) < first:
            _log.warning("%s: offsets %d to %d were deleted before they were read", where, reached, first - 1)
            self.deleted_offsets, self._deleted_to = self.deleted_offsets + first - reached, first
        self.next_offset = max(first, offset or 0)
        if source.routes:
            sink: Sink = MessageSink(sender, source.routes)
        else:
            sink = source.open_sink(source.settings, source.payloads.fields, None, append=True)
        return DeadLetters(sink, source.cluster, sender, source.rejects_topic, source.inputs)
