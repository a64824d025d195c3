"""One server: connections to it, and a lookout.

The lookout is a connection that stays open. It tells what redis-py's pools cannot: that the server
is down, so that callers are refused at once, and that it may have been replaced by another.
"""

import asyncio
import contextlib
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from redis import exceptions
from redis.asyncio.cluster import ClusterNode

from edo_gateway.store.client import Client, Followed
from edo_gateway.store.connection import Guarded, Local, Plain, Secured, explained
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.pipeline import Pipeline
from edo_gateway.store.replies import fields_of
from edo_gateway.store.settings import StoreSettings
from edo_gateway.store.urls import Address, describe

_KINDS = {
    "standalone": "a plain server; remove store.cluster and store.sentinel_master",
    "sentinel": "a Sentinel; set store.sentinel_master",
    "cluster": "a Cluster node; set store.cluster = true",
    "replica": "a replica, not the master",
}


class _Pool(ClusterNode):
    """redis-py's lightest pool, which needs no Cluster."""

    def release(self, connection: Any) -> None:
        """Open connections are used first. Taking each in turn fails on a server at maxclients."""
        super().release(connection)
        if connection.is_connected:
            self._free.rotate()


class Node:
    def __init__(self, address: Address, options: Mapping[str, Any], kind: str) -> None:
        """`options` are redis-py's, and for TLS a `context`."""
        self.address, self.name, self.kind = address, describe(address), kind
        self.trouble: str | None = None
        self.generation = 0
        """It grows when the lookout's connection ends, and all the others end with that."""
        self._options = options
        self._connections = weakref.WeakSet[Guarded]()
        self._lookout = self.connection()
        self._turn = asyncio.Lock()
        self._shared = Pipeline(self.connection())
        self._pool = _Pool(self.name, 0, connection_class=self.connection)  # type: ignore[arg-type]

    def connection(self, **_: Any) -> Guarded:
        """The `connection_class` of redis-py's pools."""
        if isinstance(self.address, Path):
            made: Guarded = Local(self, path=str(self.address), **self._options)
        else:
            kind = Secured if "context" in self._options else Plain
            made = kind(self, host=self.address[0], port=self.address[1], **self._options)
        self._connections.add(made)
        return made

    async def call(self, *command: Any) -> Any:
        if self.trouble:
            raise StoreUnavailable(self.trouble)
        with explained:
            if isinstance(command[0], Followed):  # WAIT holds up its connection
                return await self._pool.execute_command(*command)
            return await self._shared.call(*command)

    async def vet(self, connection: Guarded) -> None:
        """A connection opens only to a server that the lookout has just seen."""
        if connection is not self._lookout:
            if not self.trouble:  # a cancelled caller must not take the lookout with it
                await asyncio.shield(self.look(unless_down=True))
            if self.trouble:
                raise exceptions.ConnectionError(self.trouble)

    async def look(self, unless_down: bool = False) -> None:
        """Sets or clears `trouble`."""
        async with self._turn:
            if self.trouble and unless_down:
                return
            if not await self._lookout.is_usable():
                self._hang_up(f"{self.name} closed the connection")
            try:
                with explained:
                    await self._lookout.connect()  # type: ignore[no-untyped-call]
                hello = fields_of(await self._lookout.call("HELLO", 2))
                if hello[b"mode"] == b"cluster":
                    await self._check_cluster()
            except (StoreUnavailable, CommandError) as error:
                self.fail(str(error).removeprefix(f"{self.name}: "))
                return
            # A managed service fails over by demoting this server and moving its name to another.
            is_demoted = hello[b"mode"] == b"standalone" and hello[b"role"] != b"master"
            found = "replica" if is_demoted else hello[b"mode"].decode()
            self.trouble = None
            for connection in self._connections:
                if connection is not self._lookout:
                    connection.close_if_idle()
            if found != self.kind:
                self.fail(f"is {_KINDS.get(found, 'an unknown kind of server')}")

    def close(self) -> None:
        self.fail("is no longer in use")

    def fail(self, why: str) -> None:
        self.trouble = f"{self.name}: {why}"
        self._hang_up(self.trouble)

    async def _check_cluster(self) -> None:
        """A master that is cut off from its peers would go on giving out its old map."""
        with contextlib.suppress(CommandError):
            if b"cluster_state:ok" not in await self._lookout.call("CLUSTER", "INFO"):
                raise StoreUnavailable("says that the Cluster is down")

    def _hang_up(self, why: str) -> None:
        self.generation += 1
        for connection in self._connections:
            connection.abort(why)


class SingleServer(Client):
    def __init__(self, settings: StoreSettings, node: Node) -> None:
        super().__init__(settings)
        self._node = node

    async def master_of(self, key: str) -> Node:
        return self._node

    async def close(self) -> None:
        self._node.close()
