"""Waiting for a client with a deadline. Some of their calls have none, so a thread does the waiting."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from .clients.protocol import TryAgain

Result = TypeVar("Result")


class Task(Generic[Result]):
    """Its thread is left behind if it never ends, and does not keep the process alive."""

    def __init__(self, work: Callable[[], Result], seconds: float = float("inf")) -> None:
        self._future, self._seconds, self._deadline = Future[Result](), seconds, time.monotonic() + seconds
        threading.Thread(target=self._run, args=(work,), name="streambal-kafka", daemon=True).start()

    def _run(self, work: Callable[[], Result]) -> None:
        try:
            self._future.set_result(work())
        except BaseException as error:
            self._future.set_exception(error)

    @property
    def is_over(self) -> bool:
        return self._future.done() or time.monotonic() > self._deadline

    def result(self) -> Result:
        try:
            return self._future.result(min(max(0.0, self._deadline - time.monotonic()), threading.TIMEOUT_MAX))
        except TimeoutError:
            raise TryAgain(f"the broker did not answer within {self._seconds:g} s") from None
