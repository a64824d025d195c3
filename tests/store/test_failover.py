"""Real failovers. Each test is one story, because its servers take seconds to form a group."""

import asyncio

from tests.store.steps import (
    ALICE,
    at_maxclients,
    cached,
    look_up,
    once_served,
    refused,
    revoke,
)
from tests.support.programs import eventually
from tests.support.redis_topologies import RedisCluster, RedisServer, SentinelGroup, wait_until
from tests.support.store import opened_store


async def revocation_outlives_the_master(servers, revoked, kept):
    async with opened_store(servers.settings) as store, opened_store(servers.settings) as other:
        await store.records.put(revoked, ALICE, 600)
        await store.records.put(kept, ALICE, 600)
        cache = await cached(other, revoked)
        await once_served(lambda: revoke(store, revoked))
        servers.master_of(revoked).kill()

        assert await once_served(lambda: look_up(other, cache, kept)) == ALICE
        assert await look_up(other, cache, revoked) is None

        cache = await cached(other, kept)
        await once_served(lambda: revoke(store, kept))  # the new master may have no replica yet
        assert await look_up(other, cache, kept) is None


async def deposed_master_is_left(group):
    # It lists one Sentinel, and not the one that leads the failover.
    narrow = {**group.settings, "url": group.sentinels[2].url}
    async with opened_store(narrow) as store, opened_store(group.settings) as other:
        key, old = store.key("session"), group.master_of()
        await store.records.put(key, ALICE, 600, durable=True)
        cache = await cached(other, key)
        replica = group.servers[1]
        replica.call("ACL", "SETUSER", "default", "-slaveof")  # holds the failover halfway
        group.fail_over()
        await refused(store.records.delete(store.key("another")), "failover is under way")
        replica.call("REPLICAOF", "NO", "ONE")
        await once_served(lambda: revoke(store, key))
        assert await once_served(lambda: _is_gone(other, cache, key))
        await eventually(lambda: group.master_of() is not old)
        assert group.master_of().call("GET", key) is None


async def _is_gone(store, cache, key):
    assert await look_up(store, cache, key) is None
    return True


async def rebuilt_group_is_followed(group, new):
    async with opened_store(group.settings) as store:
        await once_served(lambda: store.records.put("edo:before", ALICE, 600))
        old = group.master_of()
        group.sentinels[2].kill()
        for sentinel in group.sentinels[:2]:
            sentinel.call("SENTINEL", "REMOVE", group.NAME)
            sentinel.call("SENTINEL", "MONITOR", group.NAME, "127.0.0.1", new.port, 2)
        old.kill()
        await once_served(lambda: store.records.put("edo:after", ALICE, 600, durable=True))
        assert new.call("EXISTS", "edo:after")


async def test_sentinel_replaces_a_killed_master_and_is_rebuilt_with_one_down(tmp_path, server):
    with SentinelGroup(tmp_path, replicas=1, down_after_ms=1000) as group:
        await revocation_outlives_the_master(group, "edo:revoked", "edo:kept")
        await rebuilt_group_is_followed(group, server)


async def test_sentinel_deposes_a_master_that_still_answers_and_then_fails_itself(tmp_path):
    with SentinelGroup(tmp_path, replicas=1, down_after_ms=30_000, failover_ms=60_000) as group:
        await deposed_master_is_left(group)
        async with opened_store(group.settings) as store:
            await eventually(store.is_ready)
            group.sentinels[0].freeze()
            group.sentinels[1].kill()
            group.sentinels[2].kill()
            await asyncio.sleep(0.6)  # past the time for which their last answer is fresh
            assert await store.records.put("edo:session", ALICE, 60, durable=True)
            await cached(store, "edo:session")


async def limits_on_clients_are_borne(cluster):
    async with opened_store(cluster.settings) as store:
        key, master = "{edo:changes}none", cluster.master_of("edo:changes")
        await once_served(lambda: store.records.put("edo:session", ALICE, 600))
        master.call("CONFIG", "SET", "timeout", 2)
        await asyncio.sleep(3.2)  # the server closes whatever is idle
        assert not any(await asyncio.gather(*(store.call("GET", key) for _ in range(9))))
        master.call("CONFIG", "SET", "timeout", 0)
        async with at_maxclients(store, master, key):
            assert await once_served(lambda: store.call("SET", key, 1, "PX", 1))


async def test_cluster_replaces_a_killed_master(tmp_path):
    with RedisCluster(tmp_path, node_timeout_ms=1000) as cluster:
        await limits_on_clients_are_borne(cluster)
        # In the stream's own slot, so that the record and the stream fail over together.
        await revocation_outlives_the_master(cluster, "{edo:changes}revoked", "{edo:changes}kept")


async def test_a_master_cut_off_from_its_peers_does_not_get_its_slots_back(tmp_path):
    with RedisCluster(tmp_path, node_timeout_ms=1000) as cluster:
        key, old = "{edo:changes}kept", cluster.master_of("edo:changes")
        peers = [server for server in cluster.servers if server is not old]
        async with opened_store(cluster.settings) as store:
            await store.records.put(key, ALICE, 600, durable=True)
            cluster.cut_off(old)
            await eventually(lambda: all(has_replaced(peer, old) for peer in peers), patience=60)
            assert str(old.port) in str(old.call("CLUSTER", "SLOTS")), "it still names itself"
            await once_served(lambda: store.records.get(key))
            for _ in range(2 * len(cluster.servers)):  # every node has its turn
                await store._client._map.initialize()  # noqa: SLF001
                assert await store.records.get(key) == ALICE


def has_replaced(peer, old):
    masters = [master[1] for _, _, master, *_ in peer.call("CLUSTER", "SLOTS")]
    return old.port not in masters and b"cluster_state:ok" in peer.call("CLUSTER", "INFO")


async def test_a_revocation_waits_for_a_live_replica_but_not_for_ever(server, tmp_path):
    with RedisServer(tmp_path, f"replicaof 127.0.0.1 {server.port}") as replica:
        server.call("CONFIG", "SET", "repl-ping-replica-period", 1)
        wait_until(lambda: server.has_replicas(1))
        async with opened_store(server.settings) as store:
            await store.records.put("edo:session", ALICE, 600, durable=True)
            assert replica.call("EXISTS", "edo:session")
            replica.freeze()
            server.call("DEL", "edo:session")
            # This deletes nothing, as in a second attempt, and must wait all the same.
            await refused(store.records.delete("edo:session"), "only 0 of 1 replicas")
            assert await store.records.put("edo:new", ALICE, 600), "other writes do not wait"
            await once_served(lambda: store.call("SET", "edo:a", 1, durable=True))
