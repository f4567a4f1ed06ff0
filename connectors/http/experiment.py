"""One experiment or pool of workers in the service. Whatever goes wrong in it stays in it."""

import logging
import sqlite3
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from streambal.config import ExperimentSettings
from streambal.engine.records.batch import Assignment
from streambal.engine.records.calls import Call, Calls
from streambal.engine.responder import Responder
from streambal.engine.status import Status
from streambal.errors import InputError, StreambalError
from streambal.features.cells import Problem

from .batcher import Answers, Batcher
from .log import ServiceLog
from .replies import Refusal

EXPECTED = (OSError, sqlite3.Error, StreambalError)
_REFRESH_SECONDS = 1.0
_REOPEN_SECONDS = 2.0
_log = logging.getLogger("streambal")


class Experiment:
    def __init__(self, name: str, settings: ExperimentSettings) -> None:
        self.name, self.settings = name, settings
        self.batcher = Batcher(self._answer_all)
        self._responder: Responder | None = None
        self._failure: str | None = None
        self._tried_at = self._refreshed_at = 0.0

    def open(self) -> None:
        settings, self._tried_at = self.settings, time.monotonic()
        open_log = (lambda position: ServiceLog(settings, position)) if settings.output else None
        self._responder = Responder(settings, open_log)

    @property
    def is_available(self) -> bool:
        return self._responder is not None and self._failure is None

    @property
    def records(self) -> int | None:
        return self._responder.records if self._responder else None

    @contextmanager
    def working(self) -> Iterator[Responder]:
        """A failure inside becomes a 503, and is reported once for as long as it lasts."""
        if self._responder is None and time.monotonic() < self._tried_at + _REOPEN_SECONDS:
            raise Refusal(503, "the state cannot be opened; try again")
        try:
            if self._responder is None:
                self.open()
            assert self._responder
            yield self._responder
        except Refusal:
            raise
        except Exception as error:
            self.failed(str(error) if isinstance(error, EXPECTED) else traceback.format_exc())
            raise Refusal(503, "the assignment could not be stored; try again") from None

    def failed(self, reason: str) -> None:
        if reason != self._failure:
            _log.error("%s cannot answer: %s", self.name or "the service", reason)
        self._failure = reason

    def _recovered(self) -> None:
        if self._failure:
            _log.info("%s answers again", self.name or "The service")
            self._failure = None

    def id_of(self, value: str | int, field: str = "id") -> str:
        try:
            if (unit_id := self._opened().id_of(value)) is None:
                raise InputError("this is a placeholder, and not anyone's id")
        except InputError as error:
            raise Refusal(422, str(error), field) from None
        return unit_id

    def _opened(self) -> Responder:
        if self._responder:
            return self._responder
        with self.working() as responder:
            return responder

    def lookup(self, value: str) -> Assignment | None:
        with self.working() as responder:
            try:
                unit_id = responder.id_of(value)
            except InputError:
                return None
            return responder.lookup(unit_id) if unit_id else None

    async def answer(self, call: Call) -> Assignment | Problem:
        """With no commit to share, a call gains nothing by waiting for others."""
        responder = self._responder
        may_wait = not responder or responder.is_durable or self.batcher.waiting
        answer = None if may_wait else _short_way(self._opened(), call, time.monotonic())
        return answer or (await self.batcher.submit([call]))[0]

    def _answer_all(self, calls: list[Call], since: float) -> Answers:
        with self.working() as responder:
            is_lone = len(calls) == 1 and not responder.is_shared  # there a miss would cost a second transaction
            lone = _short_way(responder, calls[0], since) if is_lone else None
            answers: Answers = [lone] if lone else responder.submit(Calls(calls), since).by_row()
        self._recovered()
        return answers

    def tick(self) -> None:
        try:
            with self.working() as responder:
                responder.tick()
                if responder.is_shared and time.monotonic() >= self._refreshed_at + _REFRESH_SECONDS:
                    self._refreshed_at = time.monotonic()
                    responder.refresh()
                    self._recovered()
                elif self._failure and not responder.is_shared:
                    responder.commit()
                    self._recovered()
        except Refusal:
            """It was reported, and the next tick tries again."""

    def check(self, settings: ExperimentSettings) -> None:
        if self._responder and settings != self.settings:
            self._responder.check(settings)

    def reconfigure(self, settings: ExperimentSettings) -> None:
        if self._responder and settings != self.settings:
            self._responder.reconfigure(settings)
        self.settings = settings

    def statuses(self) -> list[Status]:
        """Safe to call from any thread."""
        responder = self._responder
        return [replace(status, experiment=self.name) for status in responder.statuses()] if responder else []

    def close(self) -> None:
        if self._responder:
            self._responder.close()


def _short_way(responder: Responder, call: Call, arrived: float) -> Assignment | None:
    """None for a call that needs a batch."""
    if call.eligible is not None or call.assigned is not None or call.event is not None:
        return None
    try:
        unit_id = responder.id_of(call.id)
    except InputError:
        return None
    if answer := responder.assign_one(call.features, unit_id):
        responder.runner.latency.add(time.monotonic() - arrived, 1)
    return answer
