"""Gathering the requests that are waiting into one batch and one commit."""

import asyncio
import time
from collections.abc import Callable, Sequence

from streambal.engine.records.batch import Assignment
from streambal.engine.records.calls import Call
from streambal.features.cells import Problem

from .replies import Refusal

Answers = list[Assignment | Problem]
_MOST_GATHERED = 256


class Batcher:
    """Everything runs on the event loop, so two requests for one id cannot race. Requests that arrive
    during a commit make up the next batch; nothing ever waits for a batch to fill."""

    def __init__(self, answer: Callable[[list[Call], float], Answers]) -> None:
        self._answer = answer
        self._calls: list[Call] = []
        self.waiting: list[tuple[asyncio.Future[Answers], int]] = []
        self._since = 0.0

    def submit(self, calls: Sequence[Call]) -> asyncio.Future[Answers]:
        loop = asyncio.get_running_loop()
        if not self.waiting:
            self._since = time.monotonic()
            loop.call_soon(self._gather, 0)
        future: asyncio.Future[Answers] = loop.create_future()
        self._calls += calls
        self.waiting.append((future, len(calls)))
        return future

    def _gather(self, seen: int) -> None:
        """Requests that have reached the sockets join this commit. Each caller waits, so this ends."""
        if seen < len(self.waiting) < _MOST_GATHERED:
            loop = asyncio.get_running_loop()
            loop.call_soon(loop.call_soon, self._gather, len(self.waiting))
        else:
            self._flush()

    def _flush(self) -> None:
        calls, waiting, self._calls, self.waiting = self._calls, self.waiting, [], []
        try:
            answers = self._answer(calls, self._since) if calls else []
        except Refusal as refusal:
            for future, _ in waiting:
                if not future.cancelled():
                    future.set_exception(Refusal(refusal.status, str(refusal.body["error"])))
            return
        start = 0
        for future, count in waiting:
            if not future.cancelled():
                future.set_result(answers[start : start + count])
            start += count
