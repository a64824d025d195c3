"""Work that goes on when the request that began it hangs up."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from time import monotonic
from typing import Any, TypeVar

import structlog

from edo_gateway.core.refusal import Refusal
from edo_gateway.store import StoreUnavailable

T = TypeVar("T")

_CLOSING_PATIENCE = 15
_RETRY_PAUSES = (0.1, 0.5, 1, 2, 4, 8, 15, 30)


class Background:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def is_busy(self) -> bool:
        return bool(self._tasks)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        """The work's result. Cancelling the caller does not cancel the work."""
        task = self.start(work)
        await asyncio.wait([task])
        return task.result()

    async def see_through(self, work: Callable[[], Awaitable[object]]) -> None:
        """For what follows a commitment, within work that was started here. A store that fails it
        gets further tries, unawaited."""
        if not await _succeeds(work):
            self.start(_insist(work))

    async def close(self) -> None:
        deadline = monotonic() + _CLOSING_PATIENCE
        while self._tasks and (left := deadline - monotonic()) > 0:  # work may begin more work
            await asyncio.wait(self._tasks, timeout=left)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not isinstance(error, Refusal):
            structlog.get_logger().error("unexpected_error", exc_info=error)


async def _succeeds(work: Callable[[], Awaitable[object]]) -> bool:
    try:
        await work()
    except StoreUnavailable:
        return False
    return True


async def _insist(work: Callable[[], Awaitable[object]]) -> None:
    for pause in _RETRY_PAUSES:
        await asyncio.sleep(pause)
        if await _succeeds(work):
            return
