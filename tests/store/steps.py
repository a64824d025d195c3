"""Steps that several of the store's tests take."""

import contextlib

import pytest
import redis

from edo_gateway.store import StoreUnavailable
from tests.support.programs import eventually

ALICE = {"sub": "alice"}


async def look_up(store, cache, key):
    """As an authenticator does it."""
    return cache.get(key) or await cache.load(key, key, lambda: store.records.get(key))


async def cached(store, key):
    """A new cache that holds the record at `key`."""
    cache = store.cache(10)

    async def is_held():
        await look_up(store, cache, key)
        return cache.get(key)

    await once_served(is_held)
    return cache


async def once_served(call):
    """Tries until the store is back and `call` gives something true."""

    async def attempt():
        with contextlib.suppress(StoreUnavailable):
            return await call()

    return await eventually(attempt, patience=60)


async def refused(awaitable, cause=""):
    with pytest.raises(StoreUnavailable, match=cause or None) as caught:
        await awaitable
    refusal = caught.value
    assert (refusal.status, refusal.reason) == (503, "store_unavailable")
    assert refusal.headers == {"Retry-After": "1"}
    assert "127.0.0.1" not in refusal.message


async def revoke(store, key):
    async with store.changing([key]):
        await store.records.delete(key)
    return True


@contextlib.asynccontextmanager
async def at_maxclients(store, server, key="edo:a"):
    """The store must not have made a durable write on this server yet."""
    with redis.Redis("127.0.0.1", server.port) as admitted:
        admitted.config_set("maxclients", 1)
        await refused(store.call("GET", key, durable=True), "max number of clients")
        yield
        admitted.config_set("maxclients", 1000)
