"""Finding the master of a key's hash slot in a Redis Cluster."""

import asyncio
import itertools
import math
from binascii import crc_hqx
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edo_gateway.store.connection import Connection, info_of
from edo_gateway.store.dialer import Dialer
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.link import Node
from edo_gateway.store.topology import Key
from edo_gateway.store.urls import Address, HostPort

SLOTS = 16384
_STRAGGLER_WAIT = 0.15


def slot_of(key: Key) -> int:
    """As the Cluster specification's "Hash tags" defines it."""
    name = key.encode() if isinstance(key, str) else key
    tag, closed, _ = name.partition(b"{")[2].partition(b"}")
    return crc_hqx(tag if tag and closed else name, 0) % SLOTS


class Cluster:
    fresh_until = math.inf  # a node that has lost a slot says so itself

    def __init__(self, dialer: Dialer, seeds: Sequence[Address]) -> None:
        self._dialer = dialer
        self._seeds = seeds
        self._nodes = {address: Node(dialer, address) for address in seeds}
        self._owners: list[Node | None] = [None] * SLOTS
        self._ranges: list[tuple[int, int, HostPort]] = []
        self._asking: dict[Node, asyncio.Task[bool]] = {}
        self._turn = 0
        self._numbers = itertools.count()
        self._surveyed = asyncio.Event()
        self._trouble = "the Cluster does not serve every slot"

    async def node_for(self, key: Key) -> Node:
        if not self._surveyed.is_set():
            await self._surveyed.wait()
        if (owner := self._owners[slot_of(key)]) is None:
            raise StoreUnavailable(self._trouble)
        return owner

    async def masters(self) -> list[Node]:
        await self._surveyed.wait()
        owners = dict.fromkeys(self._owners)
        if None in owners:
            raise StoreUnavailable(self._trouble)
        return [owner for owner in owners if owner is not None]

    def redirected(self, error: str, origin: Node) -> Node | None:
        if not error.startswith(("MOVED ", "ASK ")):
            return None
        kind, slot, endpoint = error.split()
        host, _, port = endpoint.rpartition(":")
        node = self._node(_reachable(host, int(port), origin))
        if kind == "MOVED":
            self._owners[int(slot)] = node
            self._ranges = []
        return node

    def key_on(self, node: Node, stem: str) -> str:
        # A different one each time, so that a slot on the move fails no call twice.
        for number in itertools.islice(self._numbers, SLOTS):
            if self._owners[slot_of(key := f"{stem}:{number}")] is node:
                return key
        raise StoreUnavailable("a Cluster node is taking over its first slot")

    async def confirm(self, node: Node) -> None:
        return None  # a master that is failed over on request stops taking writes first

    async def refresh(self) -> None:
        """Asks the nodes in turn until one answers. A silent one delays the next only briefly."""
        nodes = [node for node in self._nodes.values() if node not in self._asking]
        self._turn = (self._turn + 1) % max(len(nodes), 1)
        for node in nodes[self._turn :] + nodes[: self._turn]:
            task = self._asking[node] = asyncio.create_task(self._ask(node))
            await asyncio.wait([task], timeout=_STRAGGLER_WAIT)
            if task.done() and task.result():
                return
        if not self._surveyed.is_set() and self._asking:
            await asyncio.wait(self._asking.values(), timeout=1)
        self._surveyed.set()

    def close(self) -> None:
        self._surveyed.set()
        for task in self._asking.values():
            task.cancel()
        for node in self._nodes.values():
            node.close()

    def _node(self, address: Address) -> Node:
        if address not in self._nodes:
            self._nodes[address] = Node(self._dialer, address)
        return self._nodes[address]

    async def _ask(self, node: Node) -> bool:
        try:
            connection = await node.shared.connection()
            if not (slots := await connection.call("CLUSTER", "SLOTS")):
                raise StoreUnavailable(f"{connection.name} knows of no slots")
            # A master that is cut off from its peers goes on naming itself after it was replaced.
            if any(self._owners) and await _is_down(connection):
                raise StoreUnavailable(f"{connection.name} says that the Cluster is down")
        except (StoreUnavailable, CommandError) as error:
            self._trouble = str(error)
            return False
        finally:
            del self._asking[node]
        self._learn(slots, node)
        self._surveyed.set()
        return True

    def _learn(self, slots: list[Any], origin: Node) -> None:
        ranges = []
        members: set[Address] = set()
        for first, last, *servers in slots:
            found = [_reachable((host or b"").decode(), port, origin) for host, port, *_ in servers]
            ranges.append((first, last, found[0]))
            members.update(found)
        for address in members:
            self._node(address)
        if ranges == self._ranges:
            return
        self._ranges = ranges
        self._owners = [None] * SLOTS
        for first, last, master in ranges:
            self._owners[first : last + 1] = [self._node(master)] * (last + 1 - first)
        for address in self._nodes.keys() - members - set(self._seeds):
            self._nodes.pop(address).close()


async def _is_down(connection: Connection) -> bool:
    """A user who may not ask has to take the node's word."""
    info = await connection.send(("CLUSTER", "INFO"))
    return isinstance(info, bytes) and info_of(info).get("cluster_state") != "ok"


def _reachable(host: str, port: int, origin: Node) -> HostPort:
    """A node that does not know its own address is on the host that was asked."""
    if host in {"", "?"} and not isinstance(origin.address, Path):
        return origin.address[0], port
    return host, port
