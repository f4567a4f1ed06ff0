"""One partition at work: it holds blocks, writes answers, and commits."""

import bisect
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

from streambal.config import ArmChange, Settings
from streambal.engine.checkpoint import Checkpoint
from streambal.engine.passes import Pass
from streambal.engine.protocols import Outcome, Partition, Span
from streambal.engine.status import Status
from streambal.engine.stream import Stream
from streambal.engine.tables import Entry
from streambal.errors import InputError, StateError, shown
from streambal.features.cells import Problem
from streambal.online.rng import resolve_seed

if TYPE_CHECKING:
    from streambal.engine.shadow import Shadow

LATENCY_BOUNDS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_ITEMS_BEFORE_CONCERN = 100
_log = logging.getLogger("streambal")


def described(place: str, problem: Problem) -> str:
    return f"{place}{'' if problem.column is None else f', column {shown(problem.column)}'}: {problem.reason}"


class Lane:
    """Held records stay in the source: the committed position moves only as records are released."""

    def __init__(self, settings: Settings, partition: Partition, clock: Callable[[], float] = time.monotonic) -> None:
        self._settings, self._partition, self._clock = settings, partition, clock
        self._lock = threading.RLock()  # metrics are read from another thread
        self._held: deque[tuple[Span, float]] = deque()
        self._held_count = 0
        self._last_span: Span | None = None
        self._latency_buckets, self._latency_sum = [0] * (len(LATENCY_BOUNDS) + 1), 0.0
        self._last_record_time = time.time()
        self._voiced: set[tuple[str, str]] = set()
        self._voiced_at = self._committed_at = clock()
        self._shadow: Shadow | None = None
        with ExitStack() as opened:
            self._resources = opened
            self._store = self._resources.enter_context(closing(partition.open_store()))
            self._resume()
            self._resources = opened.pop_all()

    def _resume(self) -> None:
        settings, partition, saved = self._settings, self._partition, self._store.load()
        checkpoint = Checkpoint.from_bytes(saved) if saved else Checkpoint.first(settings, resolve_seed(settings.seed))
        change = checkpoint.resume(settings)
        if change and checkpoint.interrupted and not partition.transactional:
            raise StateError(
                "the last run was cut short, and new weights would change arms that it had already written; "
                "resume with the old arms, stop it cleanly, and then change them"
            )
        self._checkpoint = checkpoint
        self.stream = Stream(checkpoint.first_design(), checkpoint.seed, partition.number, self._store.tables)
        if checkpoint.stream:
            self.stream.restore(checkpoint.stream)
        self._cuts = deque(entry.record for entry in self._store.tables.journal(self.records) if entry.kind == "cut")
        if change:
            self.change_arms(change)
        self._sink = self._resources.enter_context(closing(partition.start(checkpoint.source, checkpoint.sink)))
        self.commit()  # the seed must be durable before anyone sees an arm
        if settings.block == "shadow":
            from streambal.engine import shadow  # scipy's import is for the runs that need it

            background = shadow.Shadow(settings, self.stream.seed, partition.number, self.stream.dealer.balance())
            self._shadow = self._resources.enter_context(closing(background))

    @property
    def records(self) -> int:
        return self.stream.counters["records"]

    @property
    def has_work_pending(self) -> bool:
        return bool(self._held) or self.records > self._committed_records

    def feed(self, span: Span, arrived: float | None = None) -> Outcome | None:
        """Returns the outcome, unless the records are held for a block."""
        self._last_record_time = time.time()
        arrival = span, self._clock() if arrived is None else arrived
        if self._settings.block != "hold":
            return self._process([arrival])
        self._held.append(arrival)
        self._held_count += span.size
        self._release(partial=False)
        return None

    def tick(self, *, live: bool) -> None:
        """Do what time or the count of records has made due."""
        now, settings = self._clock(), self._settings
        if live and self._held and now - self._held[0][1] >= settings.block_wait:
            self._release(partial=True)
        if self._shadow and live:
            self._shadow.tick(now)
        interval = (
            self._partition.checkpoint_seconds if settings.checkpoint_seconds is None else settings.checkpoint_seconds
        )
        uncommitted = self.records - self._committed_records
        if uncommitted and (now - self._committed_at >= interval or uncommitted >= settings.checkpoint_records):
            self.commit()
        if now - self._voiced_at >= 1 and self.records >= _ITEMS_BEFORE_CONCERN:
            self._voice_concerns()

    def drain(self) -> None:
        self._release(partial=True)
        self.commit(final=True)
        if self._shadow:
            self._shadow.drain()
        self._voice_concerns()

    def commit(self, *, final: bool = False) -> None:
        """Outputs become durable first; then state and both positions commit as one."""
        self._committed_at, self._committed_records = self._clock(), self.records
        if not self._store.durable:
            return
        checkpoint = self._checkpoint
        if self._last_span:
            checkpoint.source = self._last_span.batch.position(self._last_span.stop)
        checkpoint.sink, checkpoint.interrupted = self._sink.position(), not final
        with self._lock:
            checkpoint.stream = self.stream.save()
            data = checkpoint.to_bytes()
        self._store.commit(data, checkpoint.source)

    def change_arms(self, change: ArmChange) -> None:
        """A change that is not in the input, and so goes in the journal."""
        with self._lock:
            if self.stream.dealer.change(change):
                self._store.tables.note(Entry(self.records, "arms", change.model_dump()))

    def reconfigure(self, settings: Settings) -> None:
        """Take the arms of reloaded settings."""
        checkpoint = replace(self._checkpoint)
        if change := checkpoint.resume(settings):
            self.change_arms(change)
            self._checkpoint = checkpoint

    def expire(self, now: float) -> bool:
        with self._lock:
            return self.stream.expire(now)

    def status(self) -> Status:
        with self._lock:
            return Status(
                self._partition.number,
                self.stream.dealer.balance(),
                dict(self.stream.counters),
                self._held_count,
                self._last_record_time,
                list(self._latency_buckets),
                self._latency_sum,
                self._shadow.snapshot() if self._shadow else None,
            )

    def close(self) -> None:
        """Whatever was not committed is dropped, and is done again on resuming."""
        self._resources.close()

    def _release(self, *, partial: bool) -> None:
        size = self._settings.block_size
        while self._held:
            if not self._cuts:
                count = self._held_count // size * size or (self._held_count if partial else 0)
                if not count:
                    return
                # Where blocks end can depend on the clock. It is recorded before their arms can be seen,
                # so that a restart colors the same blocks.
                self._cut(self.records + count)
                if not self._partition.transactional:
                    self.commit()
            count = min(size, self._cuts[0] - self.records)
            if self._held_count < count:
                return
            self._process(self._take(count))
            if self.records == self._cuts[0]:
                self._cuts.popleft()

    def _cut(self, record: int) -> None:
        self._cuts.append(record)
        if self._store.durable:
            self._store.tables.note(Entry(record, "cut"))

    def _take(self, count: int) -> list[tuple[Span, float]]:
        taken = []
        self._held_count -= count
        while count:
            span, arrived = self._held.popleft()
            if span.size > count:
                self._held.appendleft((span._replace(start=span.start + count), arrived))
                span = span._replace(stop=span.start + count)
            taken.append((span, arrived))
            count -= span.size
        return taken

    def _process(self, arrivals: list[tuple[Span, float]]) -> Outcome:
        first, stops = self.records, (self._settings.on_error or self._partition.on_error) == "stop"
        reading = self.stream.read([span for span, _ in arrivals])
        with self._lock:
            work = Pass(self.stream, reading, stop_at_problem=stops, keep_vectors=bool(self._shadow)).run()
        start = 0
        for span, arrived in arrivals:
            done = span._replace(stop=min(span.stop, span.start + work.end - start))
            if done.size:
                self._sink.write(done, work.outcome.part(start, start + done.size))
                self._last_span = done
                waited = self._clock() - arrived
                self._latency_buckets[bisect.bisect_left(LATENCY_BOUNDS, waited)] += done.size
                self._latency_sum += waited * done.size
            if done.size < span.size:
                if self._settings.block == "hold" and work.end and self.records not in self._cuts:
                    self._cut(self.records)
                self.commit(final=True)
                problem = described(span.batch.place(done.stop), reading.problems[work.end])
                raise InputError(f"{problem} (--on-error reject sets bad records aside)")
            start += span.size
        if self._shadow:
            self._shadow.offer(work, reading.ids, first, self._clock())
        return work.outcome

    def _voice_concerns(self) -> None:
        self._voiced_at = self._clock()
        for topic, message in self.stream.encoder.concerns().items():
            if topic not in self._voiced:
                self._voiced.add(topic)
                _log.warning(message)
