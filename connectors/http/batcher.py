"""Gathering the requests that are waiting into one batch and one commit."""

import asyncio
import logging
import sqlite3
import time
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from streambal.config import ArmChange
from streambal.engine.records.batch import Assignment, Role
from streambal.engine.responder import Requests, Responder
from streambal.errors import InputError, StreambalError
from streambal.features.cells import Column, Problem
from streambal.features.names import field_of

from .replies import Refusal

ID_FIELD, EVENT_FIELD = "id", "event"
_log = logging.getLogger("streambal")


class Call(NamedTuple):
    features: Mapping[str, Any]
    id: str | int | None = None
    eligible: list[str] | None = None
    assigned: str | None = None
    event: Any = None


class Calls(Requests):
    def __init__(self, calls: Sequence[Call], columns: Sequence[str]) -> None:
        super().__init__([call.features for call in calls])
        self._calls, self._columns = calls, columns

    def control(self, role: Role, name: str | None) -> Column | None:
        if role == "time":
            return super().control(role, None)
        values = [getattr(call, role) for call in self._calls]
        return None if values.count(None) == len(values) else values

    def record(self, row: int) -> Mapping[str, Any]:
        """As --output keeps it."""
        call = self._calls[row]
        event = call.event.model_dump() if isinstance(call.event, ArmChange) else call.event
        found = {name: field_of(call.features, name) for name in self._columns}
        return found | {ID_FIELD: None if call.id is None else str(call.id)} | ({EVENT_FIELD: event} if event else {})


class Batcher:
    """Everything runs on the event loop, so two requests for one id cannot race. Requests that arrive
    during a commit make up the next batch; nothing ever waits for a batch to fill."""

    def __init__(self, responder: Responder) -> None:
        self._responder = responder
        self._calls: list[Call] = []
        self._waiting: list[tuple[asyncio.Future[list[Assignment | Problem]], int]] = []
        self._since = 0.0

    def answer_at_once(self, call: Call) -> Assignment | None:
        """With no commit to share, a plain call gains nothing by waiting for others."""
        responder = self._responder
        if responder.is_durable or self._waiting or call[2:] != (None, None, None):
            return None
        try:
            unit_id = responder.runner.stream.id_of(call.id)
        except InputError:
            return None
        started = time.monotonic()
        if answer := responder.assign_one(call.features, unit_id):
            responder.runner.latency.add(time.monotonic() - started, 1)
        return answer

    def submit(self, calls: Sequence[Call]) -> asyncio.Future[list[Assignment | Problem]]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            self._since = time.monotonic()
            loop.call_soon(self._flush)
        future: asyncio.Future[list[Assignment | Problem]] = loop.create_future()
        self._calls += calls
        self._waiting.append((future, len(calls)))
        return future

    def _flush(self) -> None:
        calls, waiting, self._calls, self._waiting = self._calls, self._waiting, [], []
        try:
            answers = (
                self._responder.submit(Calls(calls, self._responder.settings.columns), self._since).by_row()
                if calls
                else []
            )
        except Exception as error:
            expected = isinstance(error, OSError | sqlite3.Error | StreambalError)
            _log.error("%d requests were not answered: %s", len(waiting), error if expected else traceback.format_exc())
            for future, _ in waiting:
                if not future.cancelled():
                    future.set_exception(Refusal(503, "the assignment could not be stored; try again"))
            return
        start = 0
        for future, count in waiting:
            if not future.cancelled():
                future.set_result(answers[start : start + count])
            start += count
