"""Following the master that a group of Sentinels names.

A deposed master goes on answering for a while, so the gateway does not wait for an error: it asks
every Sentinel all the time, believes the highest epoch, and asks again before it uses an answer
that is as old as a cache's lease. While no Sentinel answers, the last known master stays in use.
"""

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import NamedTuple

from edo_gateway.store.batched import Batched
from edo_gateway.store.connection import fields_of
from edo_gateway.store.dialer import Dialer
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.link import Link, Node
from edo_gateway.store.topology import Key
from edo_gateway.store.urls import Address, HostPort

_FRESH_FOR = 0.5
_STRAGGLER_WAIT = 0.15


class _View(NamedTuple):
    epoch: int
    electing: bool
    master: HostPort


class SentinelGroup:
    def __init__(
        self, dialer: Dialer, sentinel_dialer: Dialer, sentinels: Sequence[Address], name: str
    ) -> None:
        self._dialer = dialer
        self._name = name
        self._links = [Link(sentinel_dialer, address) for address in sentinels]
        self._asking: dict[Link, asyncio.Task[None]] = {}
        self._views: dict[Link, _View] = {}
        self._master: Node | None = None
        self._epoch = -1
        self.fresh_until = 0.0
        self._trouble = "no Sentinel answered in time"
        self._survey = Batched(self._ask_all)

    async def node_for(self, key: Key) -> Node:
        if monotonic() > self.fresh_until:
            await self._survey()
        if self._master is None:
            raise StoreUnavailable(self._trouble)
        return self._master

    async def masters(self) -> list[Node]:
        return [await self.node_for("")]

    def redirected(self, error: str, origin: Node) -> None:
        return None

    def key_on(self, node: Node, stem: str) -> str:
        return stem

    async def confirm(self, node: Node) -> None:
        await self._hear_stragglers()  # their answers may be older than the write
        await self._survey()
        await self._hear_stragglers()
        electing = any(v.electing and v.epoch >= self._epoch for v in self._views.values())
        if electing or node is not self._master:
            raise StoreUnavailable("a failover is under way")

    async def refresh(self) -> None:
        await self._survey()
        await self._dialer.check_role(await (await self.node_for("")).shared.connection())

    def close(self) -> None:
        for task in self._asking.values():
            task.cancel()
        for link in self._links:
            link.close()
        if self._master is not None:
            self._master.close()

    async def _ask_all(self) -> None:
        began = monotonic()
        idle = [link for link in self._links if link not in self._asking]
        asked = {link: asyncio.create_task(self._ask(link)) for link in idle}
        self._asking.update(asked)
        if asked:
            await asyncio.wait(asked.values(), timeout=_STRAGGLER_WAIT)
        while self._master is None and self._asking and not self.fresh_until:  # at the start
            await asyncio.wait(self._asking.values(), return_when=asyncio.FIRST_COMPLETED)
        self.fresh_until = began + _FRESH_FOR

    async def _hear_stragglers(self) -> None:
        if self._asking:
            await asyncio.wait(self._asking.values())

    async def _ask(self, link: Link) -> None:
        try:
            self._views[link] = await self._view_of(link)
            self._follow(max(self._views.values()))
        except (StoreUnavailable, CommandError) as error:
            self._views.pop(link, None)
            self._trouble = f'no Sentinel names the master "{self._name}": {error}'
        finally:
            del self._asking[link]

    async def _view_of(self, link: Link) -> _View:
        connection = await link.connection()
        # In this order, the address is at least as new as the epoch.
        state = fields_of(await connection.call("SENTINEL", "MASTER", self._name))
        named = await connection.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._name)
        if named is None:
            raise CommandError("it is no longer monitored")
        host, port = named
        promoted = (host, port) != (state[b"ip"], state[b"port"])
        electing = b"failover_in_progress" in state[b"flags"] and not promoted
        return _View(int(state[b"config-epoch"]), electing, (host.decode(), int(port)))

    def _follow(self, view: _View) -> None:
        # A lower epoch is a Sentinel that lags, unless all agree: then the group was rebuilt.
        if view.epoch <= self._epoch and not self._all_name(view.master):
            return
        self._epoch = view.epoch
        if self._master is None or self._master.address != view.master:
            if self._master is not None:
                self._master.close()
            self._master = Node(self._dialer, view.master)

    def _all_name(self, master: HostPort) -> bool:
        return sum(view.master == master for view in self._views.values()) == len(self._links)
