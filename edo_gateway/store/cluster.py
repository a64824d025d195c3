"""A Redis Cluster. redis-py keeps the map of its slots, and routes and redirects the calls."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import Any

from redis import exceptions
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.connection import Connection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.crc import REDIS_CLUSTER_HASH_SLOTS as SLOTS

from edo_gateway.store.client import Argument, Client
from edo_gateway.store.connection import explain, explained
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.node import Node
from edo_gateway.store.pipeline import MAX_WAITING
from edo_gateway.store.settings import StoreSettings
from edo_gateway.store.urls import HostPort

_OWN_LINE = re.compile(r".* myself,.*")

logging.getLogger("redis.asyncio.cluster").disabled = True  # `OutageLog` says it once


class _Router(RedisCluster):
    RedisClusterRequestTTL = 100  # it pauses 50 ms before each of the last half

    def get_node(self, host: Any = None, port: Any = None, node_name: Any = None) -> ClusterNode:
        """ASK may name a new node, which is not on the map until it has a whole slot."""
        if (known := super().get_node(host, port, node_name)) is None:
            known = ClusterNode(host, port, **self.connection_kwargs)
            self.nodes_manager.nodes_cache[known.name] = known
        return known


class _Seat(Connection):
    """What the router's pools take for a connection: a place in a node's pipeline."""

    def __init__(self, find: Callable[..., Node], host: str, port: int, **_: Any) -> None:
        super().__init__(host=host, port=port, driver_info=None)
        self._node = partial(find, host, port)
        self._commands: list[Any] = []

    def pack_command(self, *args: Any) -> Any:
        return args

    async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        self._commands.append(command)

    async def read_response(self, *_: Any, **__: Any) -> Any:
        if self._commands == [("ASKING",)]:  # it is held back, so that no other call comes between
            return b"OK"
        (*asking, command), self._commands = self._commands, []
        try:
            return await self._node().send(command, bool(asking))
        except exceptions.ClusterDownError as error:  # the router would make each caller wait
            raise exceptions.ConnectionError(explain(error)) from None


class Cluster(Client):
    def __init__(
        self, settings: StoreSettings, seeds: Sequence[Any], node_at: Callable[..., Node]
    ) -> None:
        super().__init__(settings)
        self._node_at = node_at
        self._nodes: dict[HostPort, Node] = {}
        self._router = _Router(
            startup_nodes=[ClusterNode(*_unresolved(seed)) for seed in seeds],
            dynamic_startup_nodes=False,
            address_remap=_unresolved,
            retry=Retry(NoBackoff(), 0),
            protocol=2,
            max_connections=3 * MAX_WAITING,
            topology_refresh_min_interval=0.2,
        )
        self._map = self._router.nodes_manager
        parsers = self._router.response_callbacks
        needed = {"COMMAND": parsers["COMMAND"], "CLUSTER SLOTS": _without_marks}
        parsers.clear()
        parsers.update(needed)
        self._router.connection_kwargs["connection_class"] = seat = partial(_Seat, self._node)
        for seed in self._map.startup_nodes.values():
            seed.connection_class = seat  # type: ignore[assignment]

    async def master_of(self, key: str) -> Node:
        with explained:
            owner: Any = (await self._router.initialize()).get_node_from_key(key)
        return self._node(owner.host, owner.port)

    async def masters(self) -> list[Node]:
        with explained:
            await self._router.initialize()
        return [self._node(known.host, known.port) for known in self._router.get_primaries()]

    async def refresh(self) -> None:
        known = {(n.host, n.port) for n in self._router.get_nodes() + self._router.startup_nodes}
        for address in self._nodes.keys() - known:
            self._nodes.pop(address).close()
        await asyncio.gather(*(node.look() for node in self._nodes.values()))
        with explained:  # redis-py reads the map again when a call fails
            await self._router.ping(target_nodes=RedisCluster.PRIMARIES)

    async def warnings(self) -> list[str]:
        if await self._slots_by_master():
            return []
        warning = (
            "CLUSTER NODES is not allowed, so a command that walks the store misses keys that are "
            "moving between nodes; grant +cluster|nodes"
        )
        return [warning]

    async def close(self) -> None:
        for node in self._nodes.values():
            node.close()
        await self._router.aclose()

    async def execute(self, *command: Argument) -> Any:
        with explained:  # until it has the table of commands, each call would fetch that itself
            return await (await self._router.initialize()).execute_command(*command)

    async def _nodes_to_scan(self) -> AsyncIterator[Node]:
        """A key that moves can slip past one scan. The next finds it where it has arrived."""
        before = await self._slots_by_master()
        for node in await self.masters():
            yield node
        after = await self._slots_by_master()
        if before != after or any("[" in span for spans in after.values() for span in spans):
            for node in await self.masters():
                yield node

    async def _slots_by_master(self) -> dict[str, list[str]]:
        """As each says of itself, by its id. Empty if they may not be asked."""
        with explained:
            await self._map.initialize()
        try:
            replies = [await node.call("CLUSTER", "NODES") for node in await self.masters()]
        except CommandError:
            return {}
        own = [_OWN_LINE.findall(reply.decode())[0].split() for reply in replies]
        slots = {line[0]: line[8:] for line in own}
        spans = [span.strip("[]").split("-") for spans in slots.values() for span in spans]
        moves = {span[2] for span in spans if len(span) == 3}  # [slot->-id], or [slot-<-id]
        owned = sum(int(span[-1]) + 1 - int(span[0]) for span in spans if len(span) < 3)
        if owned < SLOTS or moves - slots.keys():
            raise StoreUnavailable("a slot is changing hands; try again when it has arrived")
        return slots

    def _node(self, host: str, port: Any) -> Node:
        if (host, port) not in self._nodes:
            self._nodes[host, port] = self._node_at((host.lower(), port), "cluster")
        return self._nodes[host, port]


def _unresolved(address: HostPort) -> HostPort:
    """redis-py would turn "localhost" into an address, which a certificate may not name."""
    return ("LOCALHOST", address[1]) if address[0] == "localhost" else address


def _without_marks(ranges: list[Any]) -> list[Any]:
    """A node that lacks a name announces "?". With none, redis-py takes the host that it asked."""
    for server in (server for span in ranges for server in span[2:] if server[0] == b"?"):
        server[0] = b""
    return ranges
