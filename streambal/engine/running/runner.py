"""One partition at work: it resumes a stream from its store, feeds it, writes the answers, and commits."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

from streambal import codec
from streambal.config import ArmChange, RunSettings
from streambal.engine.batch_step import BatchStep
from streambal.engine.records.batch import Outcome, Position, Span
from streambal.engine.records.reading import Reading
from streambal.engine.running.advice import Adviser
from streambal.engine.running.holding import Arrival, BlockBuffer
from streambal.engine.running.latency import Latency
from streambal.engine.running.protocols import Partition
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.store import TemporaryStore
from streambal.engine.state.tables import Entry
from streambal.engine.status import Status
from streambal.engine.stream import Stream
from streambal.errors import InputError, StateError
from streambal.features.description import described_columns
from streambal.online.rng import resolve_seed

if TYPE_CHECKING:
    from streambal.engine.allocation.shadow import Shadow


class PartitionRunner:
    def __init__(
        self, settings: RunSettings, partition: Partition, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._settings, self._partition, self._clock = settings, partition, clock
        self.lock = threading.RLock()  # guards the stream, whose metrics are read from another thread
        self.latency = Latency()
        self.last_record_time = time.time()
        self._committed_records = 0
        self._last_span: Span | None = None
        self._shadow: Shadow | None = None
        with ExitStack() as opened:
            self._resources = opened
            self.store = self._resources.enter_context(closing(partition.open_store()))
            self._resume()
            self._resources = opened.pop_all()

    def _resume(self) -> None:
        settings, partition, saved = self._settings, self._partition, self.store.load()
        checkpoint = Checkpoint.from_bytes(saved) if saved else Checkpoint.first(settings, resolve_seed(settings.seed))
        if checkpoint.is_followed_by(settings):
            checkpoint.close_input(settings)
        change = checkpoint.resume(settings)
        if change and checkpoint.interrupted and not partition.transactional:
            raise StateError(
                "the last run was cut short, and new weights would change arms that it had already written; "
                "resume with the old arms, stop it cleanly, and then change them"
            )
        self._design = checkpoint.first_design()
        self._take(checkpoint)
        cuts = (entry.record for entry in self.store.tables.journal(self.records) if entry.kind == "cut")
        self._held = BlockBuffer(settings.block_size, cuts, self._record_cut)
        self._adviser = Adviser(self.stream, self._clock())
        if change:
            self.change_arms(change)
        self._sink = self._resources.enter_context(closing(partition.start(checkpoint.source, checkpoint.sink)))
        self.commit(waits=not partition.transactional)  # the seed must be durable before anyone sees an arm
        if settings.block == "shadow":
            from streambal.engine.allocation import shadow  # scipy's import is for the runs that need it

            background = shadow.Shadow(settings, self.stream.seed, partition.number, self.stream.allocator.balance())
            self._shadow = self._resources.enter_context(closing(background))

    def _take(self, checkpoint: Checkpoint) -> None:
        stream = Stream(self._design, checkpoint.seed, self._partition.number, self.store.tables)
        if checkpoint.stream:
            stream.restore(checkpoint.stream)
        self._checkpoint, self.stream = checkpoint, stream

    def catch_up(self, saved: bytes) -> Position:
        """Go on from another process's commit. Returns its sink's position."""
        checkpoint = Checkpoint.from_bytes(saved, checked=False)
        if checkpoint.seed != self._checkpoint.seed:
            raise StateError("another experiment has taken this one's place in the store; start the service again")
        if checkpoint.records < self._committed_records:
            raise StateError(
                "the store has lost answers that were given, as after a restored backup; stop every replica, "
                "and give their logs to `streambal rebuild`"
            )
        with self.lock:
            self._take(checkpoint)
            self._adviser.stream, self._committed_records = self.stream, self.records
        return checkpoint.sink

    @property
    def records(self) -> int:
        return self.stream.counters["records"]

    @property
    def has_work_pending(self) -> bool:
        return self._held.count > 0 or self.records > self._committed_records

    def feed(self, span: Span, arrived: float | None = None, reading: Reading | None = None) -> Outcome | None:
        """Returns the outcome, unless the records are held for a block. `reading` saves reading them again."""
        self.last_record_time = time.time()
        arrival = span, self._clock() if arrived is None else arrived
        if self._settings.block != "hold":
            return self._process([arrival], reading)
        self._held.add(arrival)
        self._release(partial=False)
        return None

    def tick(self, *, live: bool, commits: bool = True) -> None:
        """Do what time or the count of records has made due."""
        now, settings, oldest = self._clock(), self._settings, self._held.oldest()
        if live and oldest is not None and now - oldest >= settings.block_wait:
            self._release(partial=True)
        if self._shadow and live:
            self._shadow.tick(now)
        interval = (
            self._partition.checkpoint_seconds if settings.checkpoint_seconds is None else settings.checkpoint_seconds
        )
        uncommitted = self.records - self._committed_records
        longest = interval if uncommitted else self._partition.idle_commit_seconds
        # Waits for the last commit do not count, or a slow one would bring on the next with little in it.
        worked = now - self._committed_at - self.store.tables.seconds_waited
        if commits and (worked >= longest or uncommitted >= settings.checkpoint_records):
            self.commit(waits=False)
        self._adviser.tick(now)

    def drain(self, *, exhausted: bool = False) -> None:
        self._release(partial=True)
        self.commit(final=True, exhausted=exhausted)
        if self._shadow:
            self._shadow.drain()
        self._adviser.warn()

    def commit(self, *, final: bool = False, exhausted: bool = False, waits: bool = True) -> None:
        """Outputs become durable first; then state and both positions commit as one."""
        if self.store.durable:
            checkpoint = self._checkpoint
            if self._last_span:
                checkpoint.source = self._last_span.batch.position(self._last_span.stop)
            checkpoint.sink, checkpoint.interrupted = self._sink.position(), not final
            checkpoint.exhausted = exhausted
            with self.lock:
                checkpoint.stream = self.stream.save()
                data = checkpoint.to_bytes()
            self.store.commit(data, checkpoint.source)
            if waits:
                self.store.settle()
        self._committed_at, self._committed_records = self._clock(), self.records
        self.store.tables.seconds_waited = 0.0

    def change_arms(self, change: ArmChange) -> None:
        """A change that is not in the input, and so goes in the journal."""
        with self.lock:
            if self.stream.allocator.change(change):
                self.store.tables.note(Entry(self.records, "arms", change.model_dump()))

    def check(self, settings: RunSettings) -> None:
        """Raise what `reconfigure` would, and change nothing."""
        if change := replace(self._checkpoint).resume(settings):
            with closing(TemporaryStore()) as scratch, self.lock:
                trial = Stream(self._design, 0, 0, scratch.tables)
                trial.restore(codec.unpack("stream", codec.pack("stream", self.stream.save())))
            trial.allocator.change(change)

    def reconfigure(self, settings: RunSettings) -> None:
        """Take the arms of reloaded settings."""
        checkpoint = replace(self._checkpoint)
        if change := checkpoint.resume(settings):
            self.change_arms(change)
            self._checkpoint = checkpoint

    def status(self) -> Status:
        with self.lock:
            return Status(
                self._partition.number,
                self.stream.allocator.balance(),
                dict(self.stream.counters),
                self._held.count,
                self.last_record_time,
                list(self.latency.buckets),
                self.latency.seconds,
                self._shadow.snapshot() if self._shadow else None,
                described_columns(self.stream.encoder),
            )

    def close(self) -> None:
        """Whatever was not committed is dropped, and is done again on resuming."""
        self._resources.close()

    def _release(self, *, partial: bool) -> None:
        for block in self._held.release(self.records, partial=partial):
            self._process(block)

    def _record_cut(self, record: int) -> None:
        if self.store.durable:
            self.store.tables.note(Entry(record, "cut"))
        if not self._partition.transactional:
            self.commit()

    def _process(self, arrivals: list[Arrival], reading: Reading | None = None) -> Outcome:
        first, stops = self.records, (self._settings.on_error or self._partition.on_error) == "stop"
        reading = reading or self.stream.read([span for span, _ in arrivals])
        with self.lock:
            step = BatchStep(self.stream, reading, stop_at_problem=stops, keep_vectors=bool(self._shadow)).run()
        start = 0
        for span, arrived in arrivals:
            done = span._replace(stop=min(span.stop, span.start + step.end - start))
            if done.size:
                self._sink.write(done, step.outcome.part(start, start + done.size))
                self._last_span = done
                self.latency.add(self._clock() - arrived, done.size)
            if done.size < span.size:
                if self._settings.block == "hold" and step.end and not self._held.has_cut(self.records):
                    self._record_cut(self.records)
                self.commit(final=True)
                problem = reading.problems[step.end].at(span.batch.place(done.stop))
                anew = "; any other flag needs a new --state" if self.store.durable and "--" in problem else ""
                raise InputError(f"{problem} (--on-error reject sets bad records aside{anew})")
            start += span.size
        if self._shadow:
            self._shadow.offer(step.allocated, reading.ids, first, self._clock())
        return step.outcome
