"""The workers, their health, and what is counted of each."""

import asyncio
import collections
import logging
from dataclasses import dataclass, field

import aiohttp
from yarl import URL

from streambal.config import ProxySettings
from streambal.engine.routing.router import Router

FIRST_BYTE_BOUNDS = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.5, 5.0, 10.0, 30.0, 120.0)
_CHECK_SECONDS, _CHECK_TIMEOUT, _FAILED_CHECKS = 1.0, 5.0, 2
_log = logging.getLogger("streambal")


@dataclass
class Member:
    is_up: bool = True
    failed_checks: int = 0
    outcomes: collections.Counter[str] = field(default_factory=collections.Counter)
    first_bytes: list[int] = field(default_factory=lambda: [0] * (len(FIRST_BYTE_BOUNDS) + 1))
    first_byte_seconds: float = 0.0


class Fleet:
    def __init__(self, settings: ProxySettings, session: aiohttp.ClientSession) -> None:
        self.settings, self.session = settings, session
        self.router = Router(settings.workers, cache_tokens=settings.cache_tokens)
        self.members: dict[str, Member] = {}  # those that are draining too
        self._checks: dict[str, asyncio.Task[None]] = {}
        self.set_workers(settings.workers)

    def set_workers(self, urls: list[str]) -> None:
        self.router.set_workers(urls)
        for url in (url for url in urls if url not in self.members):
            self.members[url] = Member()
            self._checks[url] = asyncio.create_task(self._watch(url))

    @property
    def down(self) -> set[str]:
        return {url for url, member in self.members.items() if not member.is_up}

    def worker_key(self) -> dict[str, str]:
        key = self.settings.worker_key
        return {"Authorization": f"Bearer {key.get_secret_value()}"} if key else {}

    def mark_down(self, url: str, reason: str) -> None:
        if (member := self.members.get(url)) and member.is_up:
            member.is_up = False
            _log.warning("%s is down: %s", url, reason)

    async def _watch(self, url: str) -> None:
        member = self.members[url]
        while url in self.router.status():
            if fault := await self._fault(url):
                member.failed_checks += 1
                if member.failed_checks >= _FAILED_CHECKS:
                    self.mark_down(url, fault)
            else:
                if not member.is_up:
                    self.router.forget_cache(url)
                    _log.info("%s is up.", url)
                member.is_up, member.failed_checks = True, 0
            await asyncio.sleep(_CHECK_SECONDS)
        del self.members[url], self._checks[url]
        _log.info("%s has drained.", url)

    async def _fault(self, url: str) -> str | None:
        """A server that has no such path still shows that it is there."""
        try:
            async with self.session.get(
                URL(url + self.settings.health_path, encoded=True),
                headers=self.worker_key(),
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(_CHECK_TIMEOUT),
            ) as reply:
                return f"its health check gave {reply.status}" if reply.status >= 500 else None
        except (aiohttp.ClientError, TimeoutError) as error:
            return f"its health check failed ({type(error).__name__})"

    def close(self) -> None:
        for check in self._checks.values():
            check.cancel()
