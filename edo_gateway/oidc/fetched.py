"""A document that is fetched when first needed, shared by all callers, and kept fresh.

At most one fetch runs at a time, and a caller who hangs up does not cancel it. A copy that is due
for renewal is served while the renewal runs, and through an outage, until it is too old.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import structlog

from edo_gateway.core.clock import Clock
from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.faults import closing

T = TypeVar("T")

RETRY_PAUSE = 1
REFETCH_PAUSE = 10


class Fetched(Generic[T]):
    def __init__(
        self,
        fetch: Callable[[], Awaitable[T]],
        clock: Clock,
        *,
        fresh_for: float,
        usable_for: float = math.inf,
    ) -> None:
        self._fetch = fetch
        self._clock = clock
        self._fresh_for = fresh_for
        self._usable_for = usable_for
        self._value: T | None = None
        self._failure: Refusal | None = None
        self._running: asyncio.Task[T | Refusal] | None = None
        self._fetched_at = self._failed_at = self._refetched_at = -math.inf

    @property
    def current(self) -> T | None:
        """The copy at hand, if it may still be used."""
        return self._value if self._since(self._fetched_at) < self._usable_for else None

    async def get(self) -> T:
        if (value := self.current) is None:
            if self._failure and self._since(self._failed_at) < RETRY_PAUSE:
                raise self._failure.copy()
            return await self.fetch()
        due = self._since(self._fetched_at) >= self._fresh_for
        if due and self._since(self._failed_at) >= REFETCH_PAUSE:
            self._start()
        return value

    async def refetch(self) -> T:
        """For a caller who doubts the copy: the first fetches at once, later ones are throttled."""
        if self._running is None:
            if self._since(self._refetched_at) < REFETCH_PAUSE:
                if self._failure:
                    raise self._failure.copy()
                return await self.get()
            self._refetched_at = self._clock()
        return await self.fetch()

    async def fetch_anew(self) -> T:
        """For a doubt that no stranger can cause. The copy is newer than this call."""
        if self._running is not None:
            await asyncio.wait([self._running])
        return await self.fetch()

    async def fetch(self) -> T:
        running = self._start()
        await asyncio.wait([running])  # unlike a plain await, this passes no cancellation on
        if running.cancelled():
            raise closing()
        outcome = running.result()
        if isinstance(outcome, Refusal):
            raise outcome.copy()
        return outcome

    async def close(self) -> None:
        if (running := self._running) is not None:
            running.cancel()
            await asyncio.wait([running])

    def _since(self, moment: float) -> float:
        # A clock that was set back must not hold a pause, or a copy, for as long.
        return abs(self._clock() - moment)

    def _start(self) -> asyncio.Task[T | Refusal]:
        if self._running is None:
            self._running = asyncio.create_task(self._run())
        return self._running

    async def _run(self) -> T | Refusal:
        try:
            value = await self._fetch()
        except Refusal as failure:
            if self._failure is None or self._failure.message != failure.message:
                log = structlog.get_logger()
                log.warning("provider_fetch_failed", reason=failure.reason, message=failure.message)
            self._failure, self._failed_at = failure, self._clock()
            return failure
        finally:
            self._running = None
        self._value, self._fetched_at = value, self._clock()
        self._failure, self._failed_at = None, -math.inf
        return value
