"""The one way to delete or replace a record that workers cache.

1. Note: with a topic, the keys go into that topic's journal.
2. Write: the caller's block. **The change is committed by the write to the record.**
3. Announce: the keys, and any that earlier changes of the topic left in its journal.
4. Wait out the lease, and clear the notes.

A failure before the write loses nothing. After it, this worker announces the keys as soon as the
store answers. That is no promise, since the process may end first: the promise is that a repeat
which returns has done steps 3 and 4 for the failed call too.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable
from typing import Final

from edo_gateway.core.keys import digest, random_id
from edo_gateway.store.cache import MAX_AGE
from edo_gateway.store.changes import Changes
from edo_gateway.store.client import Client, Script
from edo_gateway.store.errors import StoreUnavailable

# The author of a younger note may not have written yet, so others announce it and leave it there.
_ABANDONED_AFTER: Final = 10

# A note is an id and keys, with spaces between. This returns the others' notes: abandoned, young.
# It begins with a removal, so that it may finish on a server that is full.
_NOTE = f"""
local now = redis.call('TIME')[1]
redis.call('ZREM', KEYS[1], '')
local abandoned = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now - {_ABANDONED_AFTER})
local young = redis.call('ZRANGEBYSCORE', KEYS[1], '(' .. (now - {_ABANDONED_AFTER}), '+inf')
if ARGV[1] then
  redis.call('ZADD', KEYS[1], now, ARGV[1])
  redis.call('EXPIRE', KEYS[1], {int(2 * MAX_AGE)})
end
return {{abandoned, young}}
"""


class Changing:
    def __init__(self, client: Client, changes: Changes) -> None:
        self._client = client
        self._changes = changes
        self._note = Script(client, _NOTE)

    @contextlib.asynccontextmanager
    async def records(
        self, keys: Iterable[str], *, topic: str | None = None, wait: bool = True
    ) -> AsyncIterator[set[str]]:
        """Write the records in the block, with `durable=wait`. Name them even if they are gone.

        With `wait`, no worker on any machine honours their old state once the block has ended.
        Give a `topic` where a repeat might not find the same keys, as when a search found them.
        The block may add keys to the set that it is given. Those are announced, but not noted.
        """
        changed = set(keys)
        journal = f"{self._client.settings.prefix}changing:{digest(topic)}" if topic else ""
        own = [" ".join([random_id(), *changed]).encode()] if changed else []
        abandoned, young = await self._note([journal], own) if journal else ([], [])
        left_over = {key for note in abandoned + young for key in note.decode().split()[1:]}
        try:
            yield changed
            # What a failed call wrote may not have reached the replicas.
            await asyncio.gather(
                *(self._client.call("EXISTS", key, durable=wait) for key in left_over - changed)
            )
            await self._changes.announce(changed | left_over, wait)
        except BaseException:
            self._changes.announce_later(changed)
            raise
        if journal and (finished := own + abandoned if wait else own):
            with contextlib.suppress(StoreUnavailable):  # a note too many costs an announcement
                await self._client.call("ZREM", journal, *finished)

    @contextlib.asynccontextmanager
    async def everything(self) -> AsyncIterator[None]:
        """For a block that walks the whole store. Every worker then empties its caches.

        So it needs no notes, and finishes every change that failed, whoever began it.
        """
        try:
            yield
            await self._client.reach_replicas()
        except Exception:
            with contextlib.suppress(StoreUnavailable):
                await self._changes.announce_everything(wait=False)
            raise
        await self._changes.announce_everything(wait=True)
