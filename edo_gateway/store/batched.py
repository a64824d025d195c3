"""Work that many callers need done afresh, and that one run can do for all of them."""

import asyncio
from collections.abc import Awaitable, Callable


class Batched:
    """A call returns once a run that began after it has ended. Runs never overlap."""

    def __init__(self, work: Callable[[], Awaitable[None]]) -> None:
        self._work = work
        self._turn = asyncio.Lock()
        self._begun = 0
        self._ended = 0

    async def __call__(self) -> None:
        needed = self._begun + 1
        async with self._turn:
            if self._ended < needed:
                self._begun += 1
                await self._work()
                self._ended = self._begun
