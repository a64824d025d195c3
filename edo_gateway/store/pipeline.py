"""Calls that are waiting together go out together, on one connection.

redis-py pipelines only the commands of one caller. With a connection for each call, a whole sign-in
takes a sixth more CPU.
"""

import asyncio
from typing import Any

from redis.exceptions import ResponseError

from edo_gateway.store.connection import Guarded


class Pipeline:
    def __init__(self, connection: Guarded) -> None:
        self._connection = connection
        self._waiting: list[tuple[bytes, asyncio.Future[Any]]] = []
        self._task: asyncio.Task[None] | None = None

    def call(self, *command: Any) -> asyncio.Future[Any]:
        """Its errors are redis-py's, and shared. Each caller must make a refusal of its own."""
        [packed] = self._connection.pack_command(*command)  # a bad argument fails only this caller
        reply = asyncio.get_running_loop().create_future()
        self._waiting.append((packed, reply))
        if self._task is None:
            self._task = asyncio.create_task(self._work())
        return reply

    async def _work(self) -> None:
        while self._waiting:
            calls, self._waiting = self._waiting, []
            try:
                await self._exchange(calls)
            except Exception as error:  # noqa: BLE001 - whatever it is, callers must not hang
                self._connection.abort()
                for _, reply in calls:
                    if not reply.done():
                        reply.set_exception(error)
        self._task = None

    async def _exchange(self, calls: list[tuple[bytes, asyncio.Future[Any]]]) -> None:
        if not await self._connection.is_usable():
            self._connection.abort()
        await self._connection.send_packed_command([packed for packed, _ in calls])
        for _, reply in calls:
            try:
                value, settle = await self._connection.read_response(), reply.set_result
            except ResponseError as error:
                value, settle = error, reply.set_exception
            if not reply.done():
                settle(value)
