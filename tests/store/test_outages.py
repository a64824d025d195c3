"""A single server in trouble: every failure is a 503, and the gateway recovers by itself."""

import asyncio
import time

import pytest
from redis.asyncio.connection import Connection
from structlog.testing import capture_logs

from edo_gateway.store import StoreUnavailable, client, node, pipeline
from edo_gateway.store.changes import Changes
from tests.store.steps import ALICE, at_maxclients, cached, look_up, once_served, refused, revoke
from tests.support.programs import eventually, free_port
from tests.support.store import announce, opened_store


@pytest.fixture
async def store(server):
    async with opened_store(server.settings) as opened:
        await opened.records.put("edo:session", ALICE, 600)
        yield opened


async def test_it_opens_while_the_server_is_down_and_logs_the_outage_once(server):
    server.stop()
    with capture_logs() as log:
        async with opened_store(server.settings) as store:
            await refused(store.call("GET", "edo:a"), "connection refused")
            await refused(announce(store, "edo:a"))
            assert not await store.is_ready()
            server.start()
            await eventually(store.is_ready)
    assert [line["event"] for line in log] == ["store_unavailable", "store_recovered"]


async def test_a_restart_keeps_the_records(store, server):
    cache = await cached(store, "edo:session")
    server.stop()
    await eventually(lambda: len(cache) == 0)
    await refused(look_up(store, cache, "edo:session"))
    server.start()
    assert await once_served(lambda: look_up(store, cache, "edo:session")) == ALICE


async def test_a_server_that_is_loading_is_not_taken_for_empty(store, server):
    await asyncio.gather(*(store.call("SET", f"edo:{n}", "x" * 1024) for n in range(3000)))
    server.call("BGREWRITEAOF")
    await eventually(lambda: server.info("persistence")["aof_rewrite_in_progress"] == "0")
    server.stop()
    with (server.folder / "redis.conf").open("a") as config:
        config.write("key-load-delay 10000\nloading-process-events-interval-bytes 1024\n")
    server.start()

    async def is_told_to_wait():
        with pytest.raises(StoreUnavailable) as caught:
            await store.records.get("edo:session")
        return "LOADING" in caught.value.cause

    await eventually(is_told_to_wait)


async def test_a_new_connection_empties_the_caches_though_the_stream_looks_the_same(store, server):
    cache = await cached(store, "edo:session")
    server.call("CLIENT", "KILL", "TYPE", "normal")
    await eventually(lambda: len(cache) == 0)


async def test_a_frozen_server_is_waited_for_once_and_nothing_is_sent_twice(store, server):
    await store.records.delete("edo:a")
    server.freeze()
    waiting = [refused(store.call("GET", "edo:a"), "did not answer") for _ in range(500)]
    await asyncio.gather(refused(store.call("INCR", "edo:count", durable=True)), *waiting)

    later = [store.call("GET", "edo:a"), store.records.delete("edo:session")]
    tasks = [asyncio.create_task(refused(call, "did not answer")) for call in later]
    await asyncio.sleep(0)
    assert all(task.done() for task in tasks), "now it is refused without any wait"
    await asyncio.gather(*tasks)

    server.thaw()
    assert await once_served(lambda: store.records.get("edo:session")) == ALICE
    assert await store.call("GET", "edo:count") in {None, b"1"}
    assert await store.records.delete("edo:session"), "durable writes are back at the same moment"


@pytest.mark.parametrize(("owner", "step"), [(Changes, "_catch_up"), (node.Node, "look")])
async def test_a_fault_in_the_background_is_logged_and_outlived(store, monkeypatch, owner, step):
    calls = []

    async def broken(_):
        calls.append(step)
        raise ZeroDivisionError

    with capture_logs() as log, monkeypatch.context() as patch:
        patch.setattr(owner, step, broken)
        await eventually(lambda: len(calls) > 1)
    assert [(line["event"], line["exc_info"]) for line in log] == [("store_task_failed", True)]
    await cached(store, "edo:session")


async def test_the_queue_is_bounded(store, monkeypatch):
    monkeypatch.setattr(pipeline, "MAX_WAITING", 10)
    calls = (store.call("PING") for _ in range(20))
    await refused(asyncio.gather(*calls), "too many commands")
    assert await once_served(lambda: store.call("PING"))


async def test_a_full_server_refuses_new_records_but_still_revokes(store, server):
    server.call("CONFIG", "SET", "maxmemory", 1)
    with capture_logs() as log:
        for _ in range(3):
            await refused(store.records.put("edo:new", ALICE, 60), "OOM")
    assert [line["cause"][:3] for line in log] == ["OOM"]
    await refused(store.script("redis.call('SET', KEYS[1], 1)")(["edo:new"]), "OOM")
    async with store.changing(["edo:session"], topic="alice", wait=False):
        assert await store.records.delete("edo:session")
    assert server.call("XLEN", "edo:changes") == 2


async def test_a_demoted_master_is_not_even_read(store, server):
    cache = await cached(store, "edo:session")
    server.call("REPLICAOF", "127.0.0.1", free_port())
    await eventually(lambda: len(cache) == 0)
    await refused(store.records.get("edo:session"), "is a replica")
    server.call("REPLICAOF", "NO", "ONE")
    assert await once_served(lambda: store.records.get("edo:session")) == ALICE


@pytest.mark.parametrize(
    "code", ["LOADING", "READONLY", "CLUSTERDOWN", "MASTERDOWN", "BUSY", "MISCONF", "TRYAGAIN"]
)
async def test_each_passing_error_of_the_server_is_a_503(redis_url, code):
    async with opened_store({"url": redis_url, "prefix": "test-errors:"}) as store:
        fail = store.script("return redis.error_reply(ARGV[1])")
        await refused(fail([store.key("a")], [f"{code} for now"]), code)


async def test_a_revocation_needs_min_replicas(server):
    async with opened_store({**server.settings, "min_replicas": 1}) as store:
        assert await store.records.put("edo:session", ALICE, 60)
        await refused(store.records.delete("edo:session"), "only 0 of 1 replicas")


async def test_only_the_end_of_the_ordinary_connection_empties_the_caches(store, server):
    cache = await cached(store, "edo:session")
    await asyncio.gather(*(store.call("DEL", "edo:a", durable=True) for _ in range(9)))
    for line in server.call("CLIENT", "LIST").splitlines():
        if b"cmd=info" in line:
            server.call("CLIENT", "KILL", "ID", line.split()[0].removeprefix(b"id="))
    await asyncio.sleep(0.3)
    calls = (store.call("EXISTS", "edo:session", durable=True) for _ in range(9))
    assert await asyncio.gather(*calls) == [1] * 9
    assert len(cache) == 1


async def test_a_durable_write_that_waits_holds_up_no_other_call(store, server):
    waiting = asyncio.create_task(store.call("BLPOP", "edo:b", 0, durable=True))
    await eventually(lambda: server.info("clients")["blocked_clients"] == "1")
    assert await store.records.get("edo:session") == ALICE
    server.call("RPUSH", "edo:b", 1)
    assert await waiting == [b"edo:b", b"1"]


async def test_a_change_that_is_given_up_in_the_queue_is_not_made_after_its_announcement(
    store, server
):
    waiting = asyncio.create_task(store.call("BLPOP", "edo:b", 0, durable=True))
    await eventually(lambda: server.info("clients")["blocked_clients"] == "1")
    revoking = asyncio.create_task(revoke(store, "edo:session"))
    await asyncio.sleep(0)
    revoking.cancel()
    await eventually(lambda: server.call("XLEN", "edo:changes") == 2)
    server.call("RPUSH", "edo:b", 1)
    await waiting
    assert await store.call("EXISTS", "edo:session", durable=True)


async def test_a_pipeline_whose_replies_stop_halfway_is_given_up(store):
    calls = store.call("EXISTS", "edo:session"), store.call("BLPOP", "edo:none", 0)
    await asyncio.gather(*(refused(call, "did not answer") for call in calls))


async def test_a_pause_of_the_gateway_is_not_taken_for_silence_of_the_server(store, server):
    waiting = asyncio.create_task(store.call("BLPOP", "edo:b", 0))
    await eventually(lambda: server.info("clients")["blocked_clients"] == "1")
    time.sleep(1.3)
    for _ in range(3):  # the timers that are overdue run
        await asyncio.sleep(0)
    server.call("RPUSH", "edo:b", 1)
    assert await waiting == [b"edo:b", b"1"]


async def test_wait_is_not_sent_on_a_new_connection(store, monkeypatch):
    wait_for_replicas = client.wait_for_replicas

    async def after_a_loss(connection, *rest):
        connection.close()
        await wait_for_replicas(connection, *rest)

    monkeypatch.setattr(client, "wait_for_replicas", after_a_loss)
    await refused(store.records.delete("edo:session"), "closed the connection")


async def test_a_master_that_is_demoted_just_after_a_write_does_not_acknowledge_it(
    store, server, monkeypatch
):
    wait_for_replicas = client.wait_for_replicas

    async def after_a_demotion(*arguments):
        server.call("REPLICAOF", "127.0.0.1", free_port())
        await wait_for_replicas(*arguments)

    monkeypatch.setattr(client, "wait_for_replicas", after_a_demotion)
    await refused(store.records.delete("edo:session"), "is a replica")


async def test_callers_that_hang_up_do_not_empty_the_caches(store):
    cache = await cached(store, "edo:session")
    for steps in list(range(8)) * 3:
        calls = [asyncio.create_task(store.call("GET", "edo:a")) for _ in range(4)]
        for _ in range(steps):
            await asyncio.sleep(0)
        for call in calls:
            call.cancel()
        await asyncio.wait(calls)
    await asyncio.gather(*(store.call("GET", "edo:a") for _ in range(9)))
    await announce(store, "edo:a")
    assert len(cache) == 1


async def test_a_connection_that_was_opening_is_not_used_once_its_server_is_left(
    store, server, monkeypatch
):
    connect, master = Connection._connect, await store._client.master_of("")  # noqa: SLF001

    async def left_meanwhile(connection):
        master.close()
        await connect(connection)

    monkeypatch.setattr(Connection, "_connect", left_meanwhile)
    await refused(store.records.delete("edo:session"), "no longer in use")
    assert server.call("EXISTS", "edo:session")


async def test_a_server_that_takes_no_more_clients_is_still_read(store, server):
    async with at_maxclients(store, server):
        assert await store.records.get("edo:session") == ALICE
    assert await store.records.delete("edo:session")


@pytest.mark.parametrize("fault", ["killed", "too few replicas"])
async def test_callers_that_fail_together_get_a_refusal_each(server, fault):
    """Handlers add to a refusal what is their own caller's, such as a cookie."""
    async with opened_store({**server.settings, "min_replicas": 1}) as store:
        if fault == "killed":
            server.kill()
        calls = (store.call("GET", "edo:a", durable=fault != "killed") for _ in range(3))
        refusals = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(refusal) for refusal in refusals} == {StoreUnavailable}
    assert len(set(map(id, refusals))) == 3
