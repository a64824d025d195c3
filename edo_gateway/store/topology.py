"""Which server holds a key: the question that a single server, Sentinel and Cluster each answer."""

import math
from typing import Protocol

from edo_gateway.store.dialer import Dialer
from edo_gateway.store.link import Node
from edo_gateway.store.urls import Address

Key = str | bytes


class Topology(Protocol):
    fresh_until: float
    """On the monotonic clock, how long an answer of `node_for` may be relied on."""

    async def node_for(self, key: Key) -> Node: ...

    async def masters(self) -> list[Node]: ...

    def redirected(self, error: str, origin: Node) -> Node | None:
        """Where an error reply says to send the command instead."""

    def key_on(self, node: Node, stem: str) -> str:
        """A name that begins with `stem` and belongs to `node`."""

    async def confirm(self, node: Node) -> None:
        """Raises if what `node` has just acknowledged may be lost to a failover under way."""

    async def refresh(self) -> None:
        """Looks for a change of master. It is called several times a second."""

    def close(self) -> None: ...


class SingleServer:
    fresh_until = math.inf

    def __init__(self, dialer: Dialer, address: Address) -> None:
        self._dialer = dialer
        self._node = Node(dialer, address)

    async def node_for(self, key: Key) -> Node:
        return self._node

    async def masters(self) -> list[Node]:
        return [self._node]

    def redirected(self, error: str, origin: Node) -> None:
        return None

    def key_on(self, node: Node, stem: str) -> str:
        return stem

    async def confirm(self, node: Node) -> None:
        return None

    async def refresh(self) -> None:
        # A managed service fails over by demoting this server and moving its name to another.
        await self._dialer.check_role(await self._node.shared.connection())

    def close(self) -> None:
        self._node.close()
