"""Following the master that a group of Sentinels names.

A deposed master goes on answering for a while, so the gateway does not wait for an error: it asks
every Sentinel all the time, believes the highest epoch, and asks again before it uses an answer
that is as old as a cache's lease. While no Sentinel answers, the last known master stays in use.

redis-py's discovery believes the first Sentinel that answers, and only when it connects. It also
sends SENTINEL MASTERS, which the documented ACL line does not grant.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from time import monotonic
from typing import NamedTuple

from edo_gateway.store.client import Client
from edo_gateway.store.connection import Connection
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.node import Node
from edo_gateway.store.replies import fields_of
from edo_gateway.store.settings import StoreSettings
from edo_gateway.store.urls import Address, HostPort

_FRESH_FOR = 0.5
_STRAGGLER_WAIT = 0.15


class _View(NamedTuple):
    epoch: int
    master: HostPort
    flags: bytes
    group_size: int
    peers: list[HostPort]


class SentinelGroup(Client):
    def __init__(
        self, settings: StoreSettings, listed: Sequence[Address], node_at: Callable[..., Node]
    ) -> None:
        super().__init__(settings)
        self.fresh_until = 0.0
        self._node_at = node_at
        self._listed = set(listed)
        self._sentinels = {address: node_at(address, "sentinel") for address in listed}
        self._asking: dict[Node, asyncio.Task[None]] = {}
        self._views: dict[Node, _View] = {}
        self._epoch = -1
        self._trouble = "no Sentinel answered in time"
        self._turn = asyncio.Lock()

    async def master_of(self, key: str) -> Node:
        await self._survey(since=monotonic() - _FRESH_FOR)
        return await super().master_of(key)

    async def refresh(self) -> None:
        await self._survey(since=monotonic())
        await super().refresh()

    async def warnings(self) -> list[str]:
        await self._hear_all()
        size = max((view.group_size for view in self._views.values()), default=0)
        warning = (
            f"only {len(self._views)} of {size} Sentinels answer or can be found, so a failover "
            "that another leads can undo a revocation; list them all in store.url, or grant "
            "+sentinel|sentinels and let the gateway reach them"
        )
        return [warning] if len(self._views) < size else []

    async def close(self) -> None:
        for task in self._asking.values():
            task.cancel()
        for node in filter(None, (*self._sentinels.values(), self._master)):
            node.close()

    async def _secure(self, connection: Connection, tag: str) -> None:
        await super()._secure(connection, tag)
        await self._hear_all()
        latest = (view for view in self._views.values() if view.epoch >= self._epoch)
        is_electing = any(b"failover_in_progress" in view.flags for view in latest)
        if is_electing or not await connection.is_usable():  # a new master closes it
            raise StoreUnavailable("a failover is under way")

    async def _survey(self, since: float) -> None:
        """Asks every Sentinel that is not being asked, unless that was done after `since`."""
        if self.fresh_until - _FRESH_FOR > since:
            return
        async with self._turn:
            if self.fresh_until - _FRESH_FOR > since:
                return
            began, idle = monotonic(), set(self._sentinels.values()) - self._asking.keys()
            self._asking |= {node: asyncio.create_task(self._ask(node)) for node in idle}
            if alive := [self._asking[node] for node in idle if not node.trouble]:
                await asyncio.wait(alive, timeout=_STRAGGLER_WAIT)
            while self._master is None and self._asking and not self.fresh_until:  # at the start
                await asyncio.wait(self._asking.values(), return_when=asyncio.FIRST_COMPLETED)
            self.fresh_until = began + _FRESH_FOR

    async def _hear_all(self) -> None:
        """A new answer from each one that is up. Only the leader of a failover knows of it."""
        heard: set[Address] = set()
        await self._hear_stragglers()  # their answers may be older than the caller's write
        while not heard >= self._sentinels.keys():
            heard = set(self._sentinels)
            await self._survey(since=monotonic())
            await self._hear_stragglers()

    async def _hear_stragglers(self) -> None:
        if awaited := [task for node, task in self._asking.items() if not node.trouble]:
            await asyncio.wait(awaited)

    async def _ask(self, sentinel: Node) -> None:
        try:
            if sentinel.trouble:
                await sentinel.look()
            self._views[sentinel] = await self._view_of(sentinel)
            self._meet_peers()
            self._follow()
        except (StoreUnavailable, CommandError) as error:
            self._views.pop(sentinel, None)
            name = self.settings.sentinel_master
            self._trouble = f'no Sentinel names the master "{name}": {error}'
        finally:
            del self._asking[sentinel]

    async def _view_of(self, sentinel: Node) -> _View:
        # In this order, the address is at least as new as the epoch.
        name = self.settings.sentinel_master
        state = fields_of(await sentinel.call("SENTINEL", "MASTER", name))
        if not (named := await sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)):
            raise CommandError("it is no longer monitored")
        size, peers = int(state[b"num-other-sentinels"]) + 1, []
        if size > len(self._listed):
            with contextlib.suppress(CommandError):
                others = map(fields_of, await sentinel.call("SENTINEL", "SENTINELS", name))
                peers = [(other[b"ip"].decode(), int(other[b"port"])) for other in others]
        flags = state[b"flags"] if named == [state[b"ip"], state[b"port"]] else b""  # or promoted
        master = named[0].decode(), int(named[1])
        return _View(int(state[b"config-epoch"]), master, flags, size, peers)

    def _meet_peers(self) -> None:
        peers = self._listed.union(*(view.peers for view in self._views.values()))
        for address in peers - self._sentinels.keys():
            self._sentinels[address] = self._node_at(address, "sentinel")
        for address in self._sentinels.keys() - peers:
            if self._sentinels[address].trouble:
                del self._sentinels[address]

    def _follow(self) -> None:
        # One that was away while the group was rebuilt has a high epoch, and a master that is gone.
        view = max(self._views.values(), key=lambda v: (b"s_down" not in v.flags, v.epoch))
        # A lower epoch is a Sentinel that lags, unless most agree: then the group was rebuilt.
        votes = sum(other.master == view.master for other in self._views.values())
        if view.epoch <= self._epoch and 2 * votes <= len(self._sentinels):
            return
        self._epoch = view.epoch
        if self._master is None or self._master.address != view.master:
            if self._master is not None:
                self._master.close()
            self._master = self._node_at(view.master, "standalone")
