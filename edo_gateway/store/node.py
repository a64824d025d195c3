"""One server, and two connections to it: WAIT holds up its own, so durable writes go apart.

It knows what redis-py does not tell: that the server is down, so that callers are refused at once,
and that it has been demoted or may have been replaced by another.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

from redis import exceptions

from edo_gateway.store.client import Durable
from edo_gateway.store.connection import Connection, explained
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.pipeline import Pipeline
from edo_gateway.store.replies import fields_of
from edo_gateway.store.urls import Address, describe

_KINDS = {
    "standalone": "a plain server; remove store.cluster and store.sentinel_master",
    "sentinel": "a Sentinel; set store.sentinel_master",
    "cluster": "a Cluster node; set store.cluster = true",
    "replica": "a replica, not the master",
}


class Node:
    def __init__(self, address: Address, options: Mapping[str, Any], kind: str) -> None:
        self.address, self.name, self._kind = address, describe(address), kind
        self.trouble: str | None = None
        self.generation = 0
        """It grows when the ordinary connection ends, and the durable one ends with that."""
        self._new_connection = partial(Connection, address, options, self.fail)
        self._connections: dict[bool, Connection] = {}
        self._pipelines = {d: Pipeline(partial(self._connection, d)) for d in (False, True)}

    async def call(self, *command: Any) -> Any:
        with explained:
            return await self.send(command)

    def send(self, command: tuple[Any, ...], asking: bool = False) -> asyncio.Future[Any]:
        """Its errors are redis-py's."""
        if self.trouble:
            raise exceptions.ConnectionError(self.trouble)
        return self._pipelines[isinstance(command[0], Durable)].call(command, asking)

    async def look(self) -> None:
        """Sets or clears `trouble`."""
        with contextlib.suppress(StoreUnavailable, CommandError):
            await (self._connect(durable=False) if self.trouble else self._vet(self.call))

    def close(self) -> None:
        self.fail("is no longer in use")

    def fail(self, why: str) -> None:
        self.trouble = f"{self.name}: {why}"
        self._hang_up()

    async def _connection(self, durable: bool) -> Connection:
        known = None if self.trouble else self._connections.get(durable)
        if known and await known.is_usable():
            return known
        if self.trouble:
            raise StoreUnavailable(self.trouble)
        if known and not durable:
            self._hang_up()
        elif known:
            known.close()
        return await self._connect(durable)

    async def _connect(self, durable: bool) -> Connection:
        connection = self._connections[durable] = self._new_connection()
        try:
            await connection.open()
            await self._vet(connection.call)
        except Exception as error:  # noqa: BLE001 - whatever answers there, it is not to be used
            connection.close()
            if connection is self._connections.get(False):  # without the other, reads can go on
                self.fail(str(error))
            raise StoreUnavailable(self.trouble or str(error)) from None
        self.trouble = None
        return connection

    async def _vet(self, call: Callable[..., Awaitable[Any]]) -> None:
        hello = fields_of(await call("HELLO", 2))
        # A managed service fails over by demoting this server and moving its name to another.
        is_demoted = hello[b"mode"] == b"standalone" and hello[b"role"] != b"master"
        found = "replica" if is_demoted else hello[b"mode"].decode()
        why = found != self._kind and f"is {_KINDS.get(found, 'an unknown kind of server')}"
        if found == self._kind == "cluster":
            # A master that is cut off from its peers would go on giving out its old map.
            with contextlib.suppress(CommandError):
                if b"cluster_state:ok" not in await call("CLUSTER", "INFO"):
                    why = "says that the Cluster is down"
        if why:
            self.fail(why)
            raise StoreUnavailable(why)

    def _hang_up(self) -> None:
        self.generation += 1
        while self._connections:
            self._connections.popitem()[1].close(self.trouble)
