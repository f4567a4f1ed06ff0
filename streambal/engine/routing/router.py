"""`Router`: each request goes where its first token should come soonest, at least cost to those that follow."""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Self

from streambal.engine.routing.prefixes import Prefixes
from streambal.engine.routing.prompts import Prompt, prompt_of
from streambal.errors import ConfigError, InputError

CACHE_TOKENS = 2_000_000
# A worker's cost is its waiting tokens + UNCACHED · the prompt's own + IN_FLIGHT · the mean prompt · its requests
# + HELD · their prompts. The last keeps long prompts apart, so that none waits for a worker's memory.
UNCACHED, IN_FLIGHT, HELD = 2.0, 0.01, 0.01
_FIRST_RATE = 7000.0  # tokens a second, until some have been seen
_PRIOR_SECONDS, _MEMORY_SECONDS = 2.0, 60.0  # of prefilling
_ALIKE = 0.25  # measured speeds that differ by less than this, as a logarithm, are taken for noise
_MEAN_OVER = 1000


class _Speed:
    """Tokens prefilled, over the seconds for which a prefill was outstanding. The past fades."""

    def __init__(self) -> None:
        self.tokens = self.seconds = 0.0

    def add(self, tokens: float, seconds: float, memory: float) -> None:
        kept = math.exp(-seconds / memory)
        self.tokens, self.seconds = kept * self.tokens + tokens, kept * self.seconds + seconds

    def rate(self, prior: float) -> float:
        return (self.tokens + prior * _PRIOR_SECONDS) / (self.seconds + _PRIOR_SECONDS)


class _Worker:
    def __init__(self, name: str, cache_tokens: float) -> None:
        self.name, self.prefixes, self.speed = name, Prefixes(cache_tokens), _Speed()
        self.is_draining = False
        self.in_flight = self.held = self.last_turn = self.streams_waiting = 0
        self.pending: dict[Dispatch, None] = {}  # requests that may not be prefilled yet, oldest first
        self.rate, self.slowness = _FIRST_RATE, 1.0
        self.waiting = self.waiting_at = self.busy_since = 0.0

    def waiting_now(self, now: float) -> float:
        return max(0.0, self.waiting - self.rate * (now - self.waiting_at))


class Dispatch:
    """One request on its worker. As a context manager, it finishes on the way out.

    Attributes:
        worker: The worker's name.
    """

    def __init__(self, router: "Router", worker: _Worker, prompt: Prompt) -> None:
        self.worker, self._router, self._target = worker.name, router, worker
        self._uncached, self.is_streamed = worker.prefixes.uncached(prompt), prompt.is_streamed
        self._tokens, self._is_running = round(prompt.tokens), True

    def first_byte(self) -> None:
        """Call this when a streamed reply's first token comes."""
        self._router._leave_queue(self, is_prefilled=True)

    def finish(self) -> None:
        """Call this when the request ends, however it ends. It is safe to repeat."""
        self._router._finish(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.finish()


class Router:
    """Routes requests to OpenAI-compatible model servers.

    Args:
        workers: Their names.
        cache_tokens: How many tokens of earlier prompts each one keeps; 0 if they keep none.
        clock: Gives the time in seconds.

    One router may be shared between threads.
    """

    def __init__(
        self, workers: Iterable[str], *, cache_tokens: float = CACHE_TOKENS, clock: Callable[[], float] = time.monotonic
    ) -> None:
        if not cache_tokens >= 0:
            raise ConfigError("cache_tokens: it must be 0 or more")
        self._cache_tokens, self._clock, self._lock = cache_tokens, clock, threading.RLock()
        self._workers: dict[str, _Worker] = {}
        self._speed, self._mean_prompt, self._turn = _Speed(), 0.0, 0
        self.set_workers(workers)

    def set_workers(self, workers: Iterable[str]) -> None:
        """One that is left out drains: it gets no new requests, and goes once its own have finished."""
        names = dict.fromkeys(workers)
        if isinstance(workers, str) or not names:
            raise ConfigError("workers: give a list of at least one name")
        with self._lock:
            for name in (name for name in names if name not in self._workers):
                self._workers[name] = _Worker(name, self._cache_tokens)
                self._rate(self._workers[name])
            for worker in list(self._workers.values()):
                worker.is_draining = worker.name not in names
                self._drop_if_drained(worker)

    def route(self, body: Mapping[str, Any] | Prompt, *, avoid: Collection[str] = ()) -> Dispatch:
        """`body` is the request's JSON. Workers in `avoid` are passed over, unless there is no other."""
        if not isinstance(body, Mapping | Prompt):
            raise InputError("the request's body must be a dict")
        prompt = body if isinstance(body, Prompt) else prompt_of(body)
        with self._lock:
            now, self._turn = self._clock(), self._turn + 1
            if prompt.tokens:
                self._mean_prompt += (prompt.tokens - self._mean_prompt) / min(self._turn, _MEAN_OVER)
            crowding = IN_FLIGHT * max(1.0, self._mean_prompt)

            def rank(one: _Worker) -> tuple[float, int]:
                tokens = one.waiting_now(now) + UNCACHED * one.prefixes.uncached(prompt)
                return (tokens + crowding * one.in_flight + HELD * one.held) * one.slowness, one.last_turn

            active = [worker for worker in self._workers.values() if not worker.is_draining]
            worker = min([one for one in active if one.name not in avoid] or active, key=rank)
            return self._send(worker, prompt, now)

    def status(self) -> dict[str, dict[str, Any]]:
        """By worker: in_flight, waiting_tokens, tokens_per_second and draining."""
        with self._lock:
            now = self._clock()
            return {
                name: {
                    "in_flight": worker.in_flight,
                    "waiting_tokens": worker.waiting_now(now),
                    "tokens_per_second": worker.rate,
                    "draining": worker.is_draining,
                }
                for name, worker in self._workers.items()
            }

    def forget_cache(self, name: str) -> None:
        """For a worker that has restarted."""
        with self._lock:
            if worker := self._workers.get(name):
                worker.prefixes.clear()

    def _send(self, worker: _Worker, prompt: Prompt, now: float) -> Dispatch:
        dispatch, waiting = Dispatch(self, worker, prompt), worker.waiting_now(now)
        if not waiting:
            self._drop_unstreamed(worker)
        if prompt.is_streamed:
            worker.busy_since = worker.busy_since if worker.streams_waiting else now
            worker.streams_waiting += 1
        worker.waiting, worker.waiting_at = waiting + dispatch._uncached, now
        worker.in_flight, worker.last_turn = worker.in_flight + 1, self._turn
        worker.held += dispatch._tokens
        worker.pending[dispatch] = None
        worker.prefixes.remember(prompt)
        return dispatch

    def _drop_unstreamed(self, worker: _Worker, before: Dispatch | None = None) -> float:
        """They show no first byte, so time or a later request's shows that they are done. Returns their tokens."""
        tokens = 0.0
        for dispatch in list(worker.pending) if len(worker.pending) > worker.streams_waiting else ():
            if dispatch is before:
                break
            if not dispatch.is_streamed:
                tokens += dispatch._uncached
                del worker.pending[dispatch]
        return tokens

    def _leave_queue(self, dispatch: Dispatch, *, is_prefilled: bool) -> None:
        worker = dispatch._target
        with self._lock:
            if dispatch not in worker.pending:
                return
            now, is_seen = self._clock(), is_prefilled and dispatch.is_streamed
            if is_seen:
                tokens, seconds = dispatch._uncached + self._drop_unstreamed(worker, dispatch), now - worker.busy_since
                worker.speed.add(tokens, seconds, _MEMORY_SECONDS)
                self._speed.add(tokens, seconds, _MEMORY_SECONDS * len(self._workers))
                worker.busy_since = now
                for one in self._workers.values() if self._turn % 16 == 0 else [worker]:
                    self._rate(one)
            del worker.pending[dispatch]
            worker.streams_waiting -= dispatch.is_streamed
            left = sum(one._uncached for one in worker.pending)
            worker.waiting, worker.waiting_at = left if is_seen else min(left, worker.waiting_now(now)), now

    def _rate(self, worker: _Worker) -> None:
        usual = self._speed.rate(_FIRST_RATE)
        gap = math.log(usual / worker.speed.rate(usual))
        worker.slowness = math.exp(math.copysign(max(0.0, abs(gap) - _ALIKE), gap))
        worker.rate = usual / math.exp(gap)

    def _finish(self, dispatch: Dispatch) -> None:
        with self._lock:
            if dispatch._is_running:
                dispatch._is_running = False
                self._leave_queue(dispatch, is_prefilled=False)
                dispatch._target.in_flight -= 1
                dispatch._target.held -= dispatch._tokens
                self._drop_if_drained(dispatch._target)

    def _drop_if_drained(self, worker: _Worker) -> None:
        if worker.is_draining and not worker.in_flight:
            del self._workers[worker.name]
