"""Calling the store. This class knows one server, and subclasses find theirs.

Replies have their raw RESP2 shapes on every topology: bytes, int, None and lists of them. A command
is sent again only when a Cluster has said that it did not run it (MOVED, ASK, TRYAGAIN).

This module does not import redis-py, which is slow to load.
"""

import asyncio
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from edo_gateway.store.durability import wait_for_replicas
from edo_gateway.store.errors import StoreUnavailable
from edo_gateway.store.outages import OutageLog
from edo_gateway.store.settings import StoreSettings

if TYPE_CHECKING:
    from edo_gateway.store.connection import Connection
    from edo_gateway.store.node import Node

Argument = str | bytes | int | float

_TAG = re.compile(r"[^{]*\{([^}]+)\}")
_TAGS_FOR_EVERY_SLOT = 110_000  # some number below this hashes to each of a Cluster's slots


class Durable(str):
    """A command's name. It passes through redis-py's routing, to whichever node has the key."""

    secure: Callable[["Connection"], Awaitable[None]]


class Client:
    fresh_until = math.inf
    """On the monotonic clock, how long an answer of `master_of` may be relied on."""

    def __init__(self, settings: StoreSettings, master: "Node | None" = None) -> None:
        self.settings = settings
        self.outages = OutageLog()
        self.flush_to_disk: Callable[[], None] | None = None
        """It stands in for replicas, where the server is the embedded one."""
        self._master = master
        self._trouble = "the store has not been opened"

    async def call(self, *command: Argument, durable: bool = False) -> Any:
        """Runs one command, which must not block or change the state of its connection.

        A durable one returns once the replicas, or the disk, have it.
        """
        if durable:
            key = command[3 if command[0] == "EVAL" else 1]
            command = (self._durably(command[0], _hashed_part(str(key))), *command[1:])
        with self.outages:
            return await self.execute(*command)

    async def execute(self, *command: Argument) -> Any:
        return await (await self.master_of("")).call(*command)

    async def scan(self, pattern: str) -> AsyncIterator[str]:
        """The keys that match, from every master. As with SCAN, one may come twice."""
        options = ("MATCH", pattern, "COUNT", 1000)
        with self.outages:
            async for node in self._nodes_to_scan():
                cursor, generations = None, set()
                while cursor != b"0":
                    cursor, keys = await node.call("SCAN", cursor or 0, *options)
                    generations.add(node.generation)
                    if len(generations) > 1:  # a cursor is a server's own
                        raise StoreUnavailable(f"{node.name} closed the connection")
                    for key in keys:
                        yield key.decode(errors="replace")

    async def reach_replicas(self) -> None:
        """Returns once all that the masters have is as safe as a durable write."""
        with self.outages:
            for node in await self.masters():
                for tag in map(str, range(_TAGS_FOR_EVERY_SLOT)):
                    if await self.master_of(tag) is node:
                        break
                await node.call(self._durably("PING", tag))

    async def master_of(self, key: str) -> "Node":
        if self._master is None:
            raise StoreUnavailable(self._trouble)
        return self._master

    async def masters(self) -> list["Node"]:
        return [await self.master_of("")]

    async def refresh(self) -> None:
        """Looks for a change in the servers. It is called several times a second."""
        await (await self.master_of("")).look()

    async def warnings(self) -> list[str]:
        """For `edo-gateway check`."""
        return []

    async def close(self) -> None:
        if self._master is not None:
            self._master.close()

    async def _nodes_to_scan(self) -> AsyncIterator["Node"]:
        yield await self.master_of("")

    async def _secure(self, connection: "Connection", tag: str) -> None:
        if self.flush_to_disk is None:
            await wait_for_replicas(connection, self.settings, tag)
            return
        try:
            await asyncio.to_thread(self.flush_to_disk)
        except OSError as error:
            raise StoreUnavailable(f"the write did not reach the disk: {error!r}") from None

    def _durably(self, name: Argument, tag: str) -> Durable:
        durable = Durable(name)
        durable.secure = partial(self._secure, tag=tag)
        return durable


class Script:
    """Lua that runs atomically. Its keys must share a hash slot, on every topology."""

    def __init__(self, client: Client, lua: str) -> None:
        self._call = partial(client.call, "EVAL", lua)

    async def __call__(
        self, keys: Sequence[str], args: Sequence[Argument] = (), *, durable: bool = False
    ) -> Any:
        if len(keys) != 1 and len(set(map(_hashed_part, keys))) != 1:
            raise ValueError("a script needs keys that share one hash slot: give them a {tag}")
        return await self._call(len(keys), *keys, *args, durable=durable)


def _hashed_part(key: str) -> str:
    return tagged[1] if (tagged := _TAG.match(key)) else key
