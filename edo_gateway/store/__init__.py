"""All shared state: Redis or Valkey, as one server, a Sentinel group, a Cluster, or embedded.

`Store` is the whole interface. Replies have their raw RESP2 shapes on every topology. A command's
first argument is its key, and a script's keys must share a {tag}. Calls that are made together, as
with `asyncio.gather`, run in any order.

    key = store.key("thing", digest(secret))
    await store.records.put(key, {"sub": "alice"}, ttl_seconds=3600)

    cache = store.cache(limit=100_000)
    thing = cache.get(secret) or await cache.load(secret, key, lambda: store.records.get(key))

    async with store.changing([key]):  # the only way to delete or replace what may be cached
        await store.records.delete(key)
"""

from edo_gateway.store.cache import Cache
from edo_gateway.store.client import Script
from edo_gateway.store.embedded import embedded_store
from edo_gateway.store.errors import CommandError, SlotMoving, StoreUnavailable
from edo_gateway.store.records import Records, Revision
from edo_gateway.store.reseal import ResealCounts
from edo_gateway.store.settings import StoreSettings
from edo_gateway.store.store import Store, open_store, unopened_store

__all__ = [
    "Cache",
    "CommandError",
    "Records",
    "ResealCounts",
    "Revision",
    "Script",
    "SlotMoving",
    "Store",
    "StoreSettings",
    "StoreUnavailable",
    "embedded_store",
    "open_store",
    "unopened_store",
]
