"""Calls that are waiting together go out together, on one connection, and share one WAIT.

redis-py pipelines only the commands of one caller. With its pools, which give each call a
connection, a whole sign-in takes a sixth more CPU and a burst needs dozens of connections.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from redis import exceptions

from edo_gateway.store.client import Durable
from edo_gateway.store.connection import Connection, pack
from edo_gateway.store.errors import StoreUnavailable

MAX_WAITING = 20_000
_AT_ONCE = 500  # they share one time limit

_Call = tuple[str, bytes, asyncio.Future[Any]]


class Pipeline:
    def __init__(self, connection: Callable[[], Awaitable[Connection]]) -> None:
        self._connection = connection
        self._waiting: list[_Call] = []
        self._task: asyncio.Task[None] | None = None

    def call(self, *command: Any) -> asyncio.Future[Any]:
        if len(self._waiting) >= MAX_WAITING:
            raise StoreUnavailable("too many commands are waiting for the store")
        packed, reply = pack(*command), asyncio.get_running_loop().create_future()
        self._waiting.append((command[0], packed, reply))
        self._task = self._task or asyncio.create_task(self._work())
        return reply

    async def _work(self) -> None:
        while self._waiting:
            calls, self._waiting = self._waiting[:_AT_ONCE], self._waiting[_AT_ONCE:]
            try:
                replies = await self._exchange(calls)
            except Exception as error:  # noqa: BLE001 - whatever it is, callers must not hang
                # One each: handlers add to a refusal what is their own caller's, such as a cookie.
                replies = [exceptions.ConnectionError(str(error)) for _ in calls]
            for (_, _, future), reply in zip(calls, replies, strict=True):
                settle = future.set_exception if isinstance(reply, Exception) else future.set_result
                if not future.done():
                    settle(reply)
        self._task = None

    async def _exchange(self, calls: list[_Call]) -> list[Any]:
        connection = await self._connection()
        replies = await connection.exchange([packed for _, packed, _ in calls])
        for (name, _, _), reply in zip(calls, replies, strict=True):
            if isinstance(name, Durable) and not isinstance(reply, Exception):
                await name.secure(connection)  # which covers all that the connection has written
                break
        return replies
