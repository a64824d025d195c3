"""The ways in which a Cluster names its nodes. One node with every slot shows them all."""

import pytest

from tests.store.steps import ALICE, revoke
from tests.support.programs import free_port
from tests.support.redis_tls import Secured
from tests.support.redis_topologies import SLOTS, RedisServer, wait_until
from tests.support.store import opened_store


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    secured = Secured(folder, by_address=False)
    config = "cluster-enabled yes", f"cluster-port {free_port()}"
    with RedisServer(folder, *config, secured=secured) as server:
        server.call("CLUSTER", "ADDSLOTSRANGE", 0, SLOTS - 1)
        wait_until(lambda: b"cluster_state:ok" in server.call("CLUSTER", "INFO"))
        url = f"rediss://localhost:{server.port}"
        server.settings |= {"url": url, "cluster": True, "prefix": "test-names:"}
        yield server


@pytest.mark.parametrize(
    ("endpoint", "name"),
    [("hostname", "localhost"), ("hostname", ""), ("unknown-endpoint", "")],
    ids=["localhost", "question mark", "none"],
)
async def test_the_certificate_is_checked_against_the_name_that_was_given(node, endpoint, name):
    node.call("CONFIG", "SET", "cluster-preferred-endpoint-type", endpoint)
    node.call("CONFIG", "SET", "cluster-announce-hostname", name)
    async with opened_store(node.settings) as store:
        await store.records.put(key := store.key("thing"), ALICE, 60)
        assert [found async for found in store.scan(key)] == [key]
        assert await revoke(store, key)


async def test_a_user_who_may_not_read_the_map_is_told_that(node):
    node.call("ACL", "SETUSER", "narrow", "on", ">pw", "~*", "+@all", "-cluster|slots")
    async with opened_store(node.settings | {"username": "narrow", "password": "pw"}) as store:
        [finding] = await store.diagnose(needs_permanence=False)
    assert "NOPERM" in finding.message
    assert "cluster|slots" in finding.message
