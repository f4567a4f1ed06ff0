"""A lane for callers that wait for each answer: the `Assigner` class and the HTTP service."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from streambal.config import Settings
from streambal.engine.lane import Lane
from streambal.engine.protocols import Assignment, Batch, Outcome, Position, Records, Role, Sink, Span, Store
from streambal.engine.status import Status
from streambal.engine.store import open_store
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


class Desk:
    """Answers are durable before they are returned. After a failure it goes back to the last commit."""

    number, transactional, checkpoint_seconds, on_error = 0, True, 0.0, "reject"

    def __init__(self, settings: Settings, open_sink: Callable[[Position], Sink] = lambda _: _NoSink()) -> None:
        if settings.block == "hold":
            raise ConfigError("block: a caller that waits for its answer cannot use held blocks; use shadow")
        self.settings, self._open_sink = settings.changed(on_error="reject", input=None), open_sink
        self._lane: Lane | None = Lane(self.settings, self)
        self._closed = False

    def open_store(self) -> Store:
        return open_store(self.settings.state)

    def start(self, source: Position, sink: Position) -> Sink:
        return self._open_sink(sink)

    @property
    def lane(self) -> Lane:
        if self._closed:
            raise ConfigError("this assigner is closed")
        if self._lane is None:
            self._lane = Lane(self.settings, self)
        return self._lane

    def statuses(self) -> list[Status]:
        """Safe to call from any thread."""
        lane = self._lane
        return [lane.status()] if lane else []

    def problems(self, batch: Batch) -> dict[int, Problem]:
        """What is wrong with the records' values. Nothing is assigned."""
        return self.lane.stream.read([Span(batch, 0, len(batch))]).problems

    def submit(self, batch: Batch, arrived: float | None = None) -> list[Assignment | Problem]:
        outcome = self._durably(lambda lane: lane.feed(Span(batch, 0, len(batch)), arrived))
        return [
            outcome.answers[code] if code >= 0 else outcome.problems[row]
            for row, code in enumerate(outcome.codes.tolist())
        ]

    def lookup(self, unit_id: str) -> Assignment | None:
        unit = self.lane.stream.tables.find([unit_id]).get(unit_id)
        return unit and Assignment(unit.arm, unit.probability, unit.phase, "repeat")

    def reconfigure(self, settings: Settings) -> None:
        settings = settings.changed(on_error="reject", input=None, state=self.settings.state)
        self.lane.reconfigure(settings)
        self._durably(lambda lane: None)
        self.settings = settings

    def tick(self) -> None:
        """Expire jobs and pass on shadow blocks while no request comes."""
        if self.settings.expire_after and not self.settings.time and self.lane.expire(time.time()):
            self._durably(lambda lane: None)
        self.lane.tick(live=True)

    def close(self) -> None:
        lane, self._lane, self._closed = self._lane, None, True
        if lane:
            try:
                lane.drain()
            finally:
                lane.close()

    def _durably(self, action: Callable[[Lane], Any]) -> Any:
        lane = self.lane
        try:
            result = action(lane)
            lane.commit()
        except BaseException:
            if self.settings.state:  # memory is now ahead of the disk
                self._lane = None
                lane.close()
            raise
        return result
