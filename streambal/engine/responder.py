"""A partition for callers that wait for each answer: the `Assigner` class and the HTTP service."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

from streambal.config import RunSettings
from streambal.engine.records.batch import Assignment, Batch, Outcome, Position, Records, Role, Span
from streambal.engine.records.reading import COMPLETE
from streambal.engine.running.protocols import Partition, Sink
from streambal.engine.running.runner import PartitionRunner
from streambal.engine.state.store import Store, open_store
from streambal.engine.status import Status
from streambal.errors import ConfigError
from streambal.features.cells import Column, Problem


class Requests(Records):
    """Records that arrive now, so the wall clock is their time unless they carry one."""

    needs_ids = False

    def __init__(self, records: Sequence[Mapping[str, Any]], controls: Mapping[str, list[Any]] | None = None) -> None:
        super().__init__(records, controls)
        self._now = time.time()

    def control(self, role: Role, name: str | None) -> Column | None:
        return [self._now] * len(self) if role == "time" and name is None else super().control(role, name)


class _NoSink:
    def write(self, span: Span, outcome: Outcome) -> None:
        """The caller gets the answers."""

    def position(self) -> Position:
        return None

    def close(self) -> None:
        """Nothing was opened."""


class Responder(Partition):
    """Answers are durable before they are returned. After a failure it goes back to the last commit."""

    def __init__(self, settings: RunSettings, open_log: Callable[[Position], Sink] | None = None) -> None:
        if settings.block == "hold":
            raise ConfigError("block: a caller that waits for its answer cannot use held blocks; use shadow")
        self.settings, self._open_log = settings.changed(on_error="reject", input=None), open_log
        self._closed = False
        self._runner: PartitionRunner | None = PartitionRunner(self.settings, self)
        # A log and shadow blocks take batches, and so do roles that are read from the record.
        has_roles = settings.event or settings.assigned or settings.eligible or settings.time or settings.where
        self._has_short_way = not (open_log or settings.block or has_roles)
        self.is_durable = self._runner.store.durable

    def open_store(self) -> Store:
        return open_store(self.settings.state)

    def start(self, source: Position, sink: Position) -> Sink:
        return self._open_log(sink) if self._open_log else _NoSink()

    @property
    def runner(self) -> PartitionRunner:
        if self._closed:
            raise ConfigError("this assigner is closed")
        if self._runner is None:
            self._runner = PartitionRunner(self.settings, self)
        return self._runner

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

    def statuses(self) -> list[Status]:
        """Safe to call from any thread."""
        runner = self._runner
        return [runner.status()] if runner else []

    def reconfigure(self, settings: RunSettings) -> None:
        settings = settings.changed(on_error="reject", input=None, state=self.settings.state)
        self.runner.reconfigure(settings)
        self._durably(lambda runner: None)
        self.settings = settings

    def tick(self) -> None:
        """Expire jobs and pass on shadow blocks while no request comes."""
        runner = self.runner
        with runner.lock:
            expired = self.settings.expire_after and not self.settings.time and runner.stream.expire(time.time())
        if expired:
            self._durably(lambda runner: None)
        runner.tick(live=True)

    def close(self) -> None:
        runner, self._runner, self._closed = self._runner, None, True
        if runner:
            with closing(runner):
                runner.drain()

    def _durably(self, action: Callable[[PartitionRunner], Any]) -> Any:
        runner = self.runner
        try:
            with runner.lock:
                result = action(runner)
            runner.commit()
        except BaseException:
            if self.is_durable:  # memory is now ahead of the disk
                self._runner = None
                runner.close()
            raise
        return result


def warm_up(settings: RunSettings) -> None:
    """Load the kernels that a design uses, so that its first request does not wait for them."""
    scratch = RunSettings().changed(columns=["x"], preset=settings.preset, policy=settings.policy_name)
    with closing(Responder(scratch)) as responder:
        responder.submit(Requests([{"x": 1}, {"x": 2}], {"id": ["job", "job"], "event": [None, COMPLETE]}))
