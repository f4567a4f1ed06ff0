"""A partition for callers that wait for each answer: the `Assigner` class and the HTTP service."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, Protocol

from streambal.config import RunSettings
from streambal.engine import rebuilding
from streambal.engine.rebuilding import Logged
from streambal.engine.records.batch import Assignment, Batch, Outcome, Position, Span
from streambal.engine.records.calls import Call, Calls, Requests
from streambal.engine.records.reading import COMPLETE, FORGET
from streambal.engine.running.protocols import Partition, Sink
from streambal.engine.running.runner import PartitionRunner
from streambal.engine.state.store import Store, open_answering_store
from streambal.engine.status import Status
from streambal.errors import ConfigError, StoreAway
from streambal.features.cells import Problem

_log = logging.getLogger("streambal")


class Log(Sink, Protocol):
    """A sink that never drops a line, so that it may be ahead of the state."""

    def ahead(self) -> Iterator[Logged]:
        """The lines that the state does not cover. They count as covered once all have been read."""

    def follow(self, position: Position) -> None:
        """Number the next lines after another process's."""

    def committed(self) -> None: ...


class NoLog:
    """The caller gets the answers, and nothing is kept."""

    def ahead(self) -> Iterator[Logged]:
        return iter(())

    def write(self, span: Span, outcome: Outcome) -> None: ...

    def position(self) -> Position:
        return self._position

    def follow(self, position: Position) -> None:
        self._position = position  # a log may be kept again later, or by another replica

    def committed(self) -> None: ...

    def close(self) -> None: ...


class Responder(Partition):
    """Answers are durable before they are returned. After a failure it goes back to the last commit."""

    def __init__(self, settings: RunSettings, open_log: Callable[[Position], Log] | None = None) -> None:
        if settings.block == "hold":
            raise ConfigError("block: a caller that waits for its answer cannot use held blocks; use shadow")
        self.settings, self._open_log = settings.changed(on_error="reject", input=None), open_log
        self._closed = False
        self._runner: PartitionRunner | None = None
        self.is_durable = bool(settings.state)
        # A log and shadow blocks take batches, and so do roles that are read from the record.
        has_roles = settings.event or settings.assigned or settings.eligible or settings.time or settings.where
        self._has_short_way = not (open_log or settings.block or has_roles)
        self._open()

    def _open(self) -> PartitionRunner:
        runner = self._runner = PartitionRunner(self.settings, self)
        try:
            self.id_of, self.is_shared = runner.stream.id_of, self._store.is_shared
            if next(self._log.ahead(), None):
                self._begin(runner)
                if not rebuilding.replayed(runner.stream, self._log.ahead()):
                    runner.close()
                    runner = self._runner = PartitionRunner(self.settings, self)
                    self._begin(runner)
                    rebuilding.adopt(runner.stream, self._log.ahead())
                runner.commit()
                _log.warning("%s was ahead of the state, which has now caught up with it", self.settings.output)
        except BaseException:
            self._runner = None
            runner.close()
            raise
        return runner

    def open_store(self) -> Store:
        self._store = open_answering_store(self.settings.state, self.settings.name)
        return self._store

    def start(self, source: Position, sink: Position) -> Sink:
        self._log: Log = self._open_log(sink) if self._open_log else NoLog()
        if not self._open_log:
            self._log.follow(sink)
        return self._log

    @property
    def runner(self) -> PartitionRunner:
        if self._closed:
            raise ConfigError("this assigner is closed")
        return self._runner or self._open()

    def assign_one(self, record: Mapping[str, Any], unit_id: str | None) -> Assignment | None:
        """The short way for one plain unit. None means that it needs `submit`."""
        if not self._has_short_way:
            return None
        runner = self._runner or self.runner
        runner.last_record_time = now = time.time()
        if self.is_durable:
            return self._durably(lambda runner: runner.stream.assign_one(record, unit_id, now))  # type: ignore[no-any-return]
        with runner.lock:
            return runner.stream.assign_one(record, unit_id, now)

    def complete_one(self, unit_id: str) -> Assignment | None:
        """The same, for a completion that gives no amounts."""
        if self.is_durable or not (self._has_short_way and self.settings.tracks_load):
            return None
        runner = self._runner or self.runner
        runner.last_record_time = now = time.time()
        with runner.lock:
            return runner.stream.complete_one(unit_id, now)

    def problems(self, batch: Batch) -> dict[int, Problem]:
        """What is wrong with the records' values. Nothing is assigned."""
        return self.runner.stream.read([Span(batch, 0, len(batch))]).problems

    def submit(self, batch: Batch, arrived: float | None = None, *, all_or_none: bool = False) -> Outcome:
        """With `all_or_none`, a bad value means that no record is assigned."""
        span = Span(batch, 0, len(batch))

        def feed(runner: PartitionRunner) -> Outcome | None:
            reading = runner.stream.read([span])
            if all_or_none and reading.problems:
                return Outcome.unanswered(span.size, reading.problems)
            return runner.feed(span, arrived, reading)

        outcome: Outcome = self._durably(feed)
        return outcome

    def lookup(self, unit_id: str) -> Assignment | None:
        unit = self.runner.stream.tables.get(unit_id)
        return unit.repeated() if unit else None

    def forget(self, unit_id: str) -> bool:
        known = self.lookup(unit_id) is not None
        if known:
            self.submit(Calls([Call({}, unit_id, event=FORGET)]))
        self._store.purge(unit_id)  # also if unknown, since an earlier attempt may have ended before this
        return known

    def adopt_unknown(self, lines: Iterable[Logged]) -> None:
        self._durably(lambda runner: rebuilding.adopt(runner.stream, rebuilding.unknown_units(runner.stream, lines)))

    def commit(self) -> None:
        self._durably(lambda runner: None)

    @property
    def records(self) -> int | None:
        """None while the state is not open. Safe to call from any thread."""
        runner = self._runner
        return runner.records if runner else None

    def refresh(self) -> None:
        """See what other processes have done."""
        runner = self.runner
        try:
            if saved := self._store.newer():
                self._log.follow(runner.catch_up(saved))
        except BaseException:
            self._store.roll_back()  # so that the next answer meets the same fault
            raise

    def statuses(self) -> list[Status]:
        """Safe to call from any thread."""
        runner = self._runner
        return [runner.status()] if runner else []

    def check(self, settings: RunSettings) -> None:
        """Raise what `reconfigure` would, and change nothing."""
        self.runner.check(settings.changed(input=None))

    def reconfigure(self, settings: RunSettings) -> None:
        settings = settings.changed(on_error="reject", input=None, state=self.settings.state)
        self._durably(lambda runner: runner.reconfigure(settings))
        self.settings = settings

    def tick(self) -> None:
        """Expire jobs and pass on shadow blocks while no request comes."""
        runner, now, lifetime = self.runner, time.time(), self.settings.expire_after
        if lifetime and not self.settings.time and runner.stream.tables.started_by(now - lifetime):
            self._durably(lambda runner: runner.stream.expire(now))
        runner.tick(live=True, commits=False)

    def close(self) -> None:
        runner, self._closed = self._runner, True
        if runner:
            with closing(runner):
                try:
                    self._begin(runner)
                    runner.drain()
                except StoreAway:
                    """Every answer was committed when it was given."""
                finally:
                    self._runner = None

    def _begin(self, runner: PartitionRunner) -> None:
        if saved := self._store.begin():
            self._log.follow(runner.catch_up(saved))

    def _durably(self, action: Callable[[PartitionRunner], Any]) -> Any:
        runner = self.runner
        try:
            self._begin(runner)
            with runner.lock:
                result = action(runner)
            runner.commit()
            self._log.committed()
        except BaseException:  # memory is now ahead of the store
            if self._store.is_shared:
                self._store.roll_back()
            elif self.is_durable:
                self._runner = None
                runner.close()
            raise
        return result


def warm_up(settings: RunSettings) -> None:
    """Load the kernels that a design uses, so that its first request does not wait for them."""
    scratch = RunSettings().changed(columns=["x"], preset=settings.preset, policy=settings.policy_name)
    with closing(Responder(scratch)) as responder:
        responder.submit(Requests([{"x": 1}, {"x": 2}], {"id": ["job", "job"], "event": [None, COMPLETE]}))
