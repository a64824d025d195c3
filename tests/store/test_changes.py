"""Once an announcement has returned, no worker honours the old state."""

import asyncio
import gc
import time
import weakref
from contextlib import suppress

import pytest

from edo_gateway.store.changes import LEASE, STREAM_LENGTH
from tests.store.steps import ALICE, cached, look_up, refused
from tests.support.programs import eventually
from tests.support.store import announce, fresh_prefix, opened_store


class Relay:
    """The network between one worker and the server. It can hold back the replies."""

    def __init__(self, port):
        self._port = port
        self._writers = []
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.delay = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"redis://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.flowing.set()
        for writer in self._writers:
            writer.close()

    async def _serve(self, from_worker, to_worker):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [to_worker, to_server]
        requests, replies = self._pump(from_worker, to_server), self._pump(from_server, to_worker)
        await asyncio.gather(requests, replies, return_exceptions=True)

    async def _pump(self, reader, writer):
        while data := await reader.read(65536):
            if self._writers.index(writer) % 2 == 0:
                await asyncio.sleep(self.delay)
                await self.flowing.wait()
            writer.write(data)


@pytest.fixture
async def key(store):
    await store.records.put(store.key("session"), ALICE, 60)
    return store.key("session")


async def test_a_revocation_reaches_every_cache_and_spares_other_records(store, other, key):
    bystander = store.key("bystander")
    await store.records.put(bystander, ALICE, 60)
    here, there, spared = await cached(store, key), await cached(other, key), other.cache(1)
    await look_up(other, spared, bystander)

    await store.records.delete(key)
    await announce(store, *(store.key(str(n)) for n in range(120)), key)

    assert here.get(key) is None
    assert there.get(key) is None
    await eventually(lambda: spared.get(bystander))
    assert there.get(key) is None, "nor does it come back with the next lease"


async def test_a_change_of_everything_empties_every_cache(store, other, key):
    caches = await cached(store, key), await cached(other, key)
    async with store.changing_everything():
        await store.records.delete(key)
    assert [cache.get(key) for cache in caches] == [None, None]
    await eventually(lambda: other.is_current)
    assert caches[1].get(key) is None


async def test_a_note_outlasts_another_change_that_passes_before_its_write(
    store, store_settings, other, key
):
    async with opened_store(store_settings) as dying:
        with suppress(ZeroDivisionError):
            async with dying.changing([key], topic="alice"):
                async with store.changing([], topic="alice"):
                    pass
                cache = await cached(other, key)
                await dying.records.delete(key)
                raise ZeroDivisionError
    async with store.changing([], topic="alice"):
        pass
    assert cache.get(key) is None


async def test_a_fill_that_overlapped_a_revocation_is_not_kept(store, other, key):
    cache = other.cache(10)

    async def slow_loader():
        record = await other.records.get(key)
        await store.records.delete(key)
        with other.watch(key) as heard:
            await announce(store, key, wait=False)
            await heard.wait()
        return record

    assert await cache.load(key, key, slow_loader) == ALICE
    assert len(cache) == 0


async def test_a_watcher_misses_nothing_between_its_check_and_its_wait(store, other, key):
    assert not await other.changed(key, 0.01)
    waiting = asyncio.create_task(other.changed(key, 30))
    with other.watch(key) as event, other.watch(store.key("bystander")) as unrelated:
        await announce(store, key, wait=False)
        assert await waiting
        assert event.is_set()
        assert not unrelated.is_set()
    released = weakref.ref(event), weakref.ref(other.cache(10))
    del event
    gc.collect(0)
    assert [reference() for reference in released] == [None, None]


@pytest.mark.parametrize("loss", ["trimmed", "deleted", "rewritten"])
async def test_a_worker_that_lost_its_place_forgets_everything(store, store_servers, key, loss):
    cache, stream = await cached(store, key), store.key("changes")
    server = store_servers.master_of(stream)
    [(place, _)] = server.call("XRANGE", stream, "-", "+")
    with store.watch(key) as event:
        if loss != "trimmed":
            server.call("DEL", stream)
        if loss != "deleted":
            entry_id = place if loss == "rewritten" else "*"
            server.call("XADD", stream, "MAXLEN", 1, entry_id, "v", 1, "by", "another")
        await asyncio.wait_for(event.wait(), 30)
    assert len(cache) == 0
    await cached(store, key)


async def test_the_stream_is_bounded_and_a_backlog_is_read_to_its_end(server):
    async with opened_store(server.settings) as store, opened_store(server.settings) as other:
        key, stream = store.key("session"), store.key("changes")
        await store.records.put(key, ALICE, 60)
        cache = await cached(other, key)
        fill = "for n = 1, ARGV[1] do redis.call('XADD', KEYS[1], '*', 'v', 1, 'by', 'x') end"
        server.call("EVAL", fill, 1, stream, STREAM_LENGTH - 500)
        await announce(store, key)
        assert cache.get(key) is None

        server.call("EVAL", fill, 1, stream, 2000)
        await announce(store, key, wait=False)
        assert server.call("XLEN", stream) <= STREAM_LENGTH + 100
        assert server.call("TTL", stream) > 0


@pytest.fixture
async def distant(shared_redis):
    """A worker with a cached record, the network that it is behind, and a worker that is not."""
    server, prefix = shared_redis("single"), fresh_prefix()
    async with (
        Relay(server.port) as relay,
        opened_store({"url": relay.url, "prefix": prefix}) as far,
        opened_store({"url": server.url, "prefix": prefix}) as near,
    ):
        key = near.key("session")
        await near.records.put(key, ALICE, 60)
        yield far, relay, near, await cached(far, key), key


async def test_a_worker_that_is_cut_off_does_not_honour_a_revoked_record(distant):
    far, relay, near, cache, key = distant
    with far.watch(key) as open_socket:
        relay.flowing.clear()
        await near.records.delete(key)
        await announce(near, key)
        await refused(look_up(far, cache, key), "did not answer")
        await asyncio.wait_for(open_socket.wait(), 30)


async def test_a_reply_that_took_a_lease_to_arrive_gives_none(distant):
    _, relay, _, cache, key = distant
    relay.delay = LEASE
    await eventually(lambda: cache.get(key) is None)
    for _ in range(25):
        await asyncio.sleep(LEASE / 20)
        assert cache.get(key) is None


async def test_a_frozen_worker_trusts_nothing_on_waking_and_blames_no_server(redis_url):
    async with opened_store({"url": redis_url, "prefix": fresh_prefix()}) as store:
        key = store.key("session")
        await store.records.put(key, ALICE, 60)
        cache = await cached(store, key)
        under_way = asyncio.create_task(store.records.get(key))
        await asyncio.sleep(0)
        time.sleep(1.3)
        assert cache.get(key) is None
        assert await under_way == ALICE
