"""Calls that are waiting together go out together, on one connection, and share one WAIT.

redis-py pipelines only the commands of one caller. With its pools, which give each call a
connection, a whole sign-in takes a sixth more CPU and a burst needs dozens of connections.
"""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import accumulate
from typing import Any

from redis import exceptions

from edo_gateway.store.client import Durable
from edo_gateway.store.connection import Connection, pack
from edo_gateway.store.errors import StoreUnavailable

MAX_WAITING = 20_000
_AT_ONCE = 500  # they share one time limit

_Call = tuple[str, list[bytes], asyncio.Future[Any]]


class Pipeline:
    def __init__(self, connection: Callable[[], Awaitable[Connection]]) -> None:
        self._connection = connection
        self._waiting: list[_Call] = []
        self._task: asyncio.Task[None] | None = None

    def call(self, command: tuple[Any, ...], asking: bool) -> asyncio.Future[Any]:
        if len(self._waiting) >= MAX_WAITING:
            raise StoreUnavailable("too many commands are waiting for the store")
        packed = [pack("ASKING"), pack(*command)] if asking else [pack(*command)]
        reply = asyncio.get_running_loop().create_future()
        self._waiting.append((command[0], packed, reply))
        self._task = self._task or asyncio.create_task(self._work())
        return reply

    async def _work(self) -> None:
        while self._waiting:
            calls, self._waiting = self._waiting[:_AT_ONCE], self._waiting[_AT_ONCE:]
            try:
                connection = await self._connection()
                # A change that was given up is announced at once, so it must not be made later.
                calls = [call for call in calls if not call[2].done()]
                replies = await self._exchange(connection, calls) if calls else []
            except Exception as error:  # noqa: BLE001 - whatever it is, callers must not hang
                # One each: handlers add to a refusal what is their own caller's, such as a cookie.
                replies = [exceptions.ConnectionError(str(error)) for _ in calls]
            for (_, _, future), reply in zip(calls, replies, strict=True):
                settle = future.set_exception if isinstance(reply, Exception) else future.set_result
                if not future.done():
                    settle(reply)
        self._task = None

    async def _exchange(self, connection: Connection, calls: list[_Call]) -> list[Any]:
        replies = await connection.exchange([part for _, packed, _ in calls for part in packed])
        replies = [replies[end - 1] for end in accumulate(len(packed) for _, packed, _ in calls)]
        for (name, _, _), reply in zip(calls, replies, strict=True):
            if isinstance(name, Durable) and not isinstance(reply, Exception):
                await name.secure(connection)  # which covers all that the connection has written
                break
        return replies
