"""Once a change has been announced, no worker on any machine honours the old state.

Announcements go to one stream, which every worker reads ten times a second. A read that reaches the
end of the stream gives a lease, counted from when the read was sent, so neither a slow reply nor a
frozen process can stretch it. An announcement waits out one lease: by then every worker has either
read it or stopped trusting its cache.

A worker's place is the last entry that it read, on the server that it read it from. Each read
must begin with that entry. Otherwise (the stream was trimmed, flushed or expired; the server was
restarted or replaced; a read failed) the place is lost, and with it everything that was cached.
"""

import asyncio
import contextlib
import weakref
from collections.abc import Collection, Iterable, Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any

from edo_gateway.core.keys import random_id
from edo_gateway.store.cache import Cache, Lease
from edo_gateway.store.client import Client, Script
from edo_gateway.store.errors import CommandError, StoreUnavailable

if TYPE_CHECKING:
    from edo_gateway.store.node import Node

LEASE = 0.5
STREAM_LENGTH = 10_000
_CLOCK_MARGIN = 0.01
_POLL_PAUSE = 0.1
_PAGE = 500
_KEYS_PER_ENTRY = 50
_STREAM_TTL = 30 * 24 * 3600

# An entry is "v" 1, "by" its author, then "key" and a key any number of times. The first EXPIRE
# makes the script a writer, which Redis lets finish when it is full: a logout must work then.
_APPEND = f"""
redis.call('EXPIRE', KEYS[1], {_STREAM_TTL})
redis.call('XADD', KEYS[1], 'MAXLEN', ARGV[1], ARGV[2], '*', 'v', 1, 'by', unpack(ARGV, 3))
redis.call('EXPIRE', KEYS[1], {_STREAM_TTL})
"""

_Place = tuple[tuple["Node", int], Any]


class Changes:
    def __init__(self, client: Client) -> None:
        self.lease = Lease()
        self.caches: weakref.WeakSet[Cache[Any]] = weakref.WeakSet()
        self.first_read = asyncio.Event()
        self._client = client
        self._stream = f"{client.settings.prefix}changes"
        self._script = Script(client, _APPEND)
        self._author = random_id().encode()
        self._place: _Place | None = None
        self._owed: set[str] = set()
        self._watchers: dict[str, set[asyncio.Event]] = {}

    @property
    def has_place(self) -> bool:
        return self._place is not None

    async def announce(self, keys: Collection[str], wait: bool) -> None:
        if not keys:
            return
        self._drop(keys)
        fields = [part for key in keys for part in ("key", key)]
        for start in range(0, len(fields), 2 * _KEYS_PER_ENTRY):
            end = start + 2 * _KEYS_PER_ENTRY
            await self._append(fields[start:end], durable=wait and end >= len(fields))
        if wait:
            await _outwait_leases()

    def announce_later(self, keys: Collection[str]) -> None:
        self._drop(keys)
        self._owed.update(keys)

    async def announce_everything(self, wait: bool) -> None:
        """Cuts the stream down to a new entry, so that every worker loses its place."""
        await self._script([self._stream], ["=", 1, self._author], durable=wait)
        if wait:
            await _outwait_leases()

    @contextlib.contextmanager
    def watch(self, key: str) -> Iterator[asyncio.Event]:
        """An event that is set whenever the record may have changed.

        To miss nothing: enter, then in a loop clear the event, check the record, and wait.
        """
        event = asyncio.Event()
        self._watchers.setdefault(key, set()).add(event)
        try:
            yield event
        finally:
            self._watchers[key].remove(event)
            if not self._watchers[key]:
                del self._watchers[key]

    async def follow(self) -> None:
        """Runs until cancelled."""
        try:
            while True:
                try:
                    await self._catch_up()
                    self._client.outages.ended()
                except (StoreUnavailable, CommandError) as error:
                    if self._place is not None:
                        self._start_over(None)
                    self._client.outages.began(str(error))
                self.first_read.set()
                await self._announce_owed()
                await asyncio.sleep(_POLL_PAUSE)
        finally:
            self._start_over(None)

    async def _append(self, fields: list[str], durable: bool = False) -> None:
        head = ("~", STREAM_LENGTH, self._author)
        await self._script([self._stream], [*head, *fields], durable=durable)

    async def _announce_owed(self) -> None:
        if self._owed and self.has_place:
            owed, self._owed = self._owed, set()
            try:
                await self.announce(owed, wait=False)
            except (StoreUnavailable, CommandError):
                self._owed |= owed

    async def _catch_up(self) -> None:
        is_at_end = False
        while not is_at_end:
            node = await self._client.master_of(self._stream)
            until = min(monotonic() + LEASE, self._client.fresh_until)
            is_at_end = await self._read_to_end(node)
        self.lease.until = until

    async def _read_to_end(self, node: "Node") -> bool:
        if self._place is not None:
            known, last = self._place
            entries = await self._client.call("XRANGE", self._stream, last[0], "+", "COUNT", _PAGE)
            if entries[:1] == [last] and known == (node, node.generation):
                for _, fields in entries[1:]:
                    if fields[3] != self._author:
                        self._drop(key.decode() for key in fields[5::2])
                self._place = known, entries[-1]
                return len(entries) < _PAGE
            self._start_over(None)
        source = node, node.generation
        if newest := await self._client.call("XREVRANGE", self._stream, "+", "-", "COUNT", 1):
            self._start_over((source, newest[0]))
        else:
            await self._append([])
        return bool(newest)

    def _drop(self, keys: Iterable[str]) -> None:
        caches = list(self.caches)
        for key in keys:
            for cache in caches:
                cache.drop(key)
            for event in self._watchers.get(key, ()):
                event.set()

    def _start_over(self, place: _Place | None) -> None:
        self._place = place
        self.lease.until = 0.0
        for cache in self.caches:
            cache.clear()
        for events in self._watchers.values():
            for event in events:
                event.set()


async def _outwait_leases() -> None:
    deadline = monotonic() + LEASE + _CLOCK_MARGIN
    while (left := deadline - monotonic()) > 0:  # noqa: ASYNC110 - timers fire early
        await asyncio.sleep(left)
