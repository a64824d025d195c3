"""A real Cluster whose slots move. It is one story, because the Cluster takes seconds to form."""

import asyncio
import itertools
import time

import pytest
from structlog.testing import capture_logs

from edo_gateway.core.cookies import SESSION_COOKIE
from edo_gateway.sessions.directory import Directory
from edo_gateway.store.cluster import _Router
from tests.features.apikeys.steps import ADMIN_TOKEN, INVALID, OK, admin, issue, listed, use
from tests.store.steps import ALICE, cached, look_up, refused, revoke
from tests.support.gateway import SECRET, settings_from
from tests.support.programs import eventually
from tests.support.redis_topologies import RedisCluster, slot_of, wait_until
from tests.support.seeded_sessions import seed_sessions
from tests.support.store import opened_store


@pytest.fixture
def store_servers(shared_redis):
    return shared_redis("single")  # unused: the gateway is given the Cluster


async def collected(scan):
    return {key async for key in scan}


def found(store):
    return collected(store.scan("edo:thing:*"))


def key_of(cluster, master):
    keys = (f"edo:thing:{n}" for n in itertools.count())
    return next(key for key in keys if cluster.master_of(key) is master)


async def record_is_followed(cluster, store):
    source, target = cluster.servers[:2]
    key = key_of(cluster, source)
    await store.records.put(key, ALICE, 600)
    with cluster.moving(slot_of(key), source, target) as send:
        send(key)
        _, revision = await store.records.get_for_update(key)  # by ASK
        assert await store.records.replace(key, {"n": 1}, revision, durable=True)
    assert await store.records.get(key) == {"n": 1}  # by MOVED
    await revoke(store, key)


async def keys_that_move_behind_a_scan_are_found(cluster, store):
    """Whichever master is scanned first, a key then moves to it from one that has not been."""
    keys = {master: key_of(cluster, master) for master in cluster.servers[:3]}
    for key in keys.values():
        await store.records.put(key, ALICE, 600)
    scan = store.scan("edo:thing:*")
    first = await anext(scan)
    source, key = next((master, key) for master, key in keys.items() if key != first)
    with cluster.moving(slot_of(key), source, cluster.master_of(first)):
        pass
    assert {first} | await collected(scan) == set(keys.values())
    with cluster.moving(slot_of(key), cluster.master_of(first), source) as send:
        scan = store.scan("edo:thing:*")  # and while a slot is halfway, whichever way they go
        seen = {await anext(scan)}
        send(key)
        assert seen | await collected(scan) == set(keys.values())
    await asyncio.gather(*(store.call("DEL", key) for key in keys.values()))


async def node_with_no_slot_yet_is_used(cluster, store):
    key, new = "edo:thing:first", cluster.add_master()
    replica = cluster.add_master()
    replica.call("CLUSTER", "REPLICATE", new.call("CLUSTER", "MYID"))
    await eventually(lambda: new.has_replicas(1), patience=60)
    await store.records.put(key, ALICE, 600)
    with cluster.moving(slot_of(key), cluster.master_of(key), new) as send:
        send(key)
        async with opened_store(cluster.settings) as command:
            with capture_logs() as log:
                await refused(found(command), "is changing hands")
            assert "is changing hands" in log[0]["cause"]
        cache = await cached(store, key)
        async with opened_store(cluster.settings) as other:
            await revoke(other, key)
        assert await look_up(store, cache, key) is None
        assert replica.call("DBSIZE") == 0


async def master_with_one_slot_does_not_stop_a_walk(cluster):
    line = b" connected %d\n" % slot_of("edo:thing:first")
    wait_until(lambda: all(line in server.call("CLUSTER", "NODES") for server in cluster.servers))
    async with opened_store(cluster.settings) as command, command.changing_everything():
        assert await found(command) == set()


async def api_keys_are_served_while_their_slot_moves(cluster, gateway, monkeypatch):
    key, source = await issue(gateway), cluster.master_of("{api-keys}")
    target = next(master for master in cluster.servers[:3] if master is not source)
    with cluster.moving(slot_of("{api-keys}"), source, target) as send:
        send(f"edo:{{api-keys}}:key:{key['id']}")
        with monkeypatch.context() as patch:
            patch.setattr(_Router, "RedisClusterRequestTTL", 4)  # for these, the move never ends
            assert await use(gateway, key) == OK
            assert await listed(gateway) == [key["id"]]
            assert (await admin(gateway, "DELETE", f"/keys/{key['id']}")).status == 204
            assert await use(gateway, key) == INVALID
        for server in (source, target):
            server.call("CONFIG", "RESETSTAT")
        making = asyncio.create_task(issue(gateway))
        await eventually(
            lambda: any("errorstat_TRYAGAIN" in s.info("errorstats") for s in (source, target))
        )
    made = await making
    assert await listed(gateway) == [made["id"]]
    assert target.call("ZCARD", "edo:{api-keys}:all") == 1


async def repeat_reaches_what_a_frozen_replica_interrupted(cluster, gateway, settings):
    cookies = await seed_sessions(settings, gateway.store, ({"sub": str(n)} for n in range(20)))

    async def admitted():
        replies = [
            await gateway.get("/api", headers={"Cookie": f"{SESSION_COOKIE}={c}"}) for c in cookies
        ]
        return sum(reply.status == 200 for reply in replies)

    async def revoke_all():
        async with opened_store(cluster.settings, master_secrets=[SECRET]) as command:
            await Directory(settings, command, time.time).revoke_all(None)

    assert await admitted() == 20
    (replica := cluster.servers[3]).freeze()
    await refused(revoke_all(), "only 0 of 1 replicas")
    replica.thaw()
    await revoke_all()
    assert await admitted() == 0


async def test_nothing_is_missed_or_refused_while_slots_move(
    tmp_path, start_gateway, app, provider, monkeypatch
):
    with RedisCluster(tmp_path, node_timeout_ms=10_000) as cluster:
        routes = [{"path": "/api", "upstream": app.url, "auth": ["api_key", "session"]}]
        settings = {"store": cluster.settings, "admin": {"tokens": [ADMIN_TOKEN]}}
        gateway = await start_gateway(routes=routes, providers=[provider.settings()], **settings)
        await api_keys_are_served_while_their_slot_moves(cluster, gateway, monkeypatch)
        complete = settings_from(gateway.document, tmp_path)
        await repeat_reaches_what_a_frozen_replica_interrupted(cluster, gateway, complete)
        await record_is_followed(cluster, gateway.store)
        await keys_that_move_behind_a_scan_are_found(cluster, gateway.store)
        await node_with_no_slot_yet_is_used(cluster, gateway.store)
        await master_with_one_slot_does_not_stop_a_walk(cluster)
