import asyncio

import pytest
from redis import Redis

from edo_gateway.core.keys import Keyring
from edo_gateway.store import CommandError, StoreSettings, unopened_store
from tests.store.steps import refused
from tests.support.store import STORE_SECRET, fresh_prefix, opened_store


async def test_replies_have_their_resp2_shapes(store):
    text, table, ranking = (store.key(name) for name in ("text", "table", "ranking"))
    assert await store.call("SET", text, "日本") == b"OK"
    assert await store.call("GET", text) == "日本".encode()
    assert await store.call("SET", text, 1, "NX") is None
    assert await store.call("HSET", table, "a", b"\x00\r\n") == 1
    assert await store.call("HGETALL", table) == [b"a", b"\x00\r\n"]
    assert await store.call("ZADD", ranking, 1.5, "a", durable=True) == 1
    assert await store.call("ZRANGE", ranking, 0, -1, "WITHSCORES") == [b"a", b"1.5"]
    assert await store.is_ready()


async def test_a_script_runs_again_after_the_server_forgot_it(store, store_servers):
    keys = [store.key("{a}", "1"), store.key("{a}", "2")]
    add = store.script(
        "redis.call('SET', KEYS[2], 1) return redis.call('INCRBY', KEYS[1], ARGV[1])"
    )
    assert await add(keys, [2]) == 2
    store_servers.master_of(keys[0]).call("SCRIPT", "FLUSH")
    assert await add(keys, [3], durable=True) == 5


async def test_misuse_is_an_error_of_the_caller_and_not_an_outage(store):
    await store.call("SET", store.key("a"), "text")
    calls = (store.call(name, store.key("a")) for name in ("GET", "HGETALL", "STRLEN"))
    before, wrong, after = await asyncio.gather(*calls, return_exceptions=True)
    assert (before, type(wrong), after) == (b"text", CommandError, 4)
    assert "WRONGTYPE" in str(wrong)
    with pytest.raises(CommandError, match="unknown command") as caught:
        await (await store._client.master_of("a")).call("NONSENSE", "a", "hunter2")  # noqa: SLF001
    assert "hunter2" not in str(caught.value)
    with pytest.raises(ValueError, match="one hash slot"):
        await store.script("return 1")([store.key("{a}"), store.key("{b}")])
    assert await store.call("GET", store.key("a")) == b"text"


async def test_an_argument_that_cannot_be_sent_fails_no_other_caller(store):
    calls = (store.call("SET", store.key("a"), value) for value in ("a", "\ud800", "b"))
    before, bad, after = await asyncio.gather(*calls, return_exceptions=True)
    assert (before, after) == (b"OK", b"OK")
    assert isinstance(bad, UnicodeError)


async def test_cancelled_callers_leave_the_others_their_own_replies(store):
    keys = [store.key(str(n)) for n in range(300)]
    await asyncio.gather(*(store.call("SET", key, key) for key in keys))
    reads = [asyncio.create_task(store.call("GET", key)) for key in keys]
    await asyncio.sleep(0)
    for read in reads[::2]:
        read.cancel()
    assert await asyncio.gather(*reads[1::2]) == [key.encode() for key in keys[1::2]]


async def test_a_scan_finds_the_keys_of_its_prefix_on_every_master(store, store_settings):
    keys = {store.key("thing", str(n)) for n in range(1500)}
    await asyncio.gather(*(store.call("SET", key, 1, "EX", 60) for key in keys))
    assert {key async for key in store.scan(store.key("thing", "*"))} == keys
    async with opened_store({**store_settings, "prefix": fresh_prefix()}) as neighbour:
        assert [key async for key in neighbour.scan(neighbour.key("thing", "*"))] == []


async def test_durable_writes_work_in_any_slot_and_leave_nothing_behind(store):
    keys = {store.key(name) for name in ("plain", "{tag}:a", "b:{tag}", "{open", "c")}
    for key in keys:
        await store.call("SET", key, 1, durable=True)
    assert {key async for key in store.scan(store.key("*"))} == {*keys, store.key("changes")}


async def test_an_unopened_store_starts_nothing_and_refuses_calls(store_settings):
    for settings in (store_settings, {}):
        table = StoreSettings.model_validate(settings)
        store = unopened_store(table, Keyring([STORE_SECRET]))
        assert asyncio.all_tasks() == {asyncio.current_task()}
        await refused(store.call("GET", store.key("a")))


@pytest.mark.parametrize("kind", ["sentinel", "cluster"])
async def test_wait_follows_a_write_on_its_own_connection(shared_redis, kind):
    servers = shared_redis(kind)
    async with opened_store({**servers.settings, "prefix": fresh_prefix()}) as store:
        key = store.key("a")
        with Redis("127.0.0.1", servers.master_of(key).port) as peer, peer.monitor() as monitor:
            await store.call("SET", key, 1, durable=True)
            lines = monitor.listen()
            write = next(line for line in lines if line["command"].startswith(f"SET {key}"))
            wait = next(line for line in lines if line["command"].startswith("WAIT"))
    assert wait["client_port"] == write["client_port"]


@pytest.mark.parametrize("kind", ["sentinel", "cluster"])
async def test_a_burst_takes_two_connections_and_shares_its_waits(shared_redis, kind):
    servers = shared_redis(kind)
    url = servers.settings["url"] + "?client_name=burst"
    async with opened_store({**servers.settings, "url": url, "prefix": fresh_prefix()}) as store:
        master = servers.master_of(key := store.key("a"))
        master.call("CONFIG", "RESETSTAT")
        await asyncio.gather(*(store.call("INCR", key, durable=n % 2 == 0) for n in range(1200)))
        assert await store.call("GETDEL", key) == b"1200"
        assert master.call("CLIENT", "LIST").count(b" name=burst ") == 2
        assert master.info("commandstats")["cmdstat_wait"].startswith("calls=2,")


async def test_calls_that_arrive_while_a_cluster_is_first_met_ask_for_its_commands_once(
    shared_redis, monkeypatch
):
    cluster, calls = shared_redis("cluster"), []
    for server in cluster.servers:
        server.call("CONFIG", "RESETSTAT")
    monkeypatch.setattr("edo_gateway.store.store._FIRST_READ_WAIT", 0)
    async with opened_store({**cluster.settings, "prefix": fresh_prefix()}) as store:
        while not (calls and calls[0].done()):
            calls.append(asyncio.create_task(store.call("GETDEL", store.key("a"))))
            await asyncio.sleep(0)
        assert not any(await asyncio.gather(*calls))
    counts = [server.info("commandstats").get("cmdstat_command") for server in cluster.servers]
    assert [count.partition(",")[0] for count in counts if count] == ["calls=1"]
