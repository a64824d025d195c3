"""The cache's own rules, with the lease in the test's hands."""

import asyncio
import math
import sys

import pytest

from edo_gateway.store.cache import Cache, Lease


class Loader:
    """Gives its value when released."""

    def __init__(self, value):
        self.value = value
        self.calls = 0
        self.released = asyncio.Event()

    async def __call__(self):
        self.calls += 1
        await self.released.wait()
        if isinstance(self.value, Exception):
            raise self.value
        return self.value


@pytest.fixture
def lease():
    return Lease(math.inf)


@pytest.fixture
def cache(lease):
    return Cache(lease, limit=3)


async def fill(cache, name, record_key, value="value"):
    return await cache.load(name, record_key, lambda: asyncio.sleep(0, value))


async def begin(cache, loader, name="name"):
    task = asyncio.create_task(cache.load(name, "key", loader))
    await asyncio.sleep(0)
    return task


async def test_an_entry_is_served_only_under_the_lease(cache, lease):
    await fill(cache, "name", "key")
    assert cache.get("name") == "value"
    lease.until = 0
    assert cache.get("name") is None


async def test_an_entry_has_an_age_cap(lease):
    cache = Cache(lease, limit=3, max_age=0)
    await fill(cache, "name", "key")
    assert cache.get("name") is None


async def test_a_record_found_gone_takes_its_entry_along(cache):
    await fill(cache, "name", "key")
    assert await fill(cache, "name", "key", None) is None
    assert len(cache) == 0


async def test_a_drop_reaches_every_name_of_the_record_and_no_other(cache):
    for name, key in [("a", "shared"), ("b", "shared"), ("c", "shared"), ("d", "own")]:
        await fill(cache, name, key)
    assert [bool(cache.get(name)) for name in "abcd"] == [False, True, True, True]
    cache.drop("shared")
    assert [bool(cache.get(name)) for name in "abcd"] == [False, False, False, True]


async def test_nothing_grows_past_the_limit(cache):
    for n in range(2000):
        await fill(cache, str(n), str(n // 2), n % 5 or None)
    assert len(cache) == 3
    assert sum(map(sys.getsizeof, vars(cache).values())) < 2000


async def test_a_closed_cache_loads_but_keeps_nothing(cache):
    await fill(cache, "a", "key")
    cache.close()
    assert await fill(cache, "b", "key") == "value"
    assert len(cache) == 0


async def test_callers_at_the_same_time_share_a_load_of_the_same_name(cache):
    loader, stranger = Loader("value"), Loader("other")
    tasks = [await begin(cache, loader) for _ in range(5)] + [await begin(cache, stranger, "b")]
    loader.released.set()
    stranger.released.set()
    assert await asyncio.gather(*tasks) == ["value"] * 5 + ["other"]
    assert loader.calls == 1


@pytest.mark.parametrize("overtake", [lambda cache: cache.drop("key"), Cache.clear])
async def test_an_overtaken_load_is_neither_kept_nor_shared(cache, overtake):
    old = Loader("old")
    early = await begin(cache, old)
    overtake(cache)
    assert await asyncio.wait_for(fill(cache, "name", "key", None), 5) is None
    old.released.set()
    assert await early == "old"
    assert cache.get("name") is None


async def test_no_load_is_shared_without_the_lease(cache, lease):
    old = Loader("old")
    early = await begin(cache, old)
    lease.until = 0
    assert await asyncio.wait_for(fill(cache, "name", "key", "new"), 5) == "new"
    early.cancel()


async def test_a_caller_who_hangs_up_costs_the_others_nothing(cache):
    loader = Loader("value")
    first, second, third = [await begin(cache, loader) for _ in range(3)]
    first.cancel()
    second.cancel()
    loader.released.set()
    assert await third == "value"


async def test_a_failed_load_fails_each_caller_and_is_not_kept(cache):
    loader = Loader(LookupError())
    tasks = [await begin(cache, loader) for _ in range(2)]
    loader.released.set()
    assert await asyncio.gather(*tasks, return_exceptions=True) == [loader.value] * 2
    assert len(cache) == 0
