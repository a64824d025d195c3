"""A real store for any test. TEST_STORE=sentinel, cluster or redis changes what it runs on."""

import contextlib
import os
import secrets

import pytest

from edo_gateway.core.keys import Keyring
from edo_gateway.store import StoreSettings, open_store
from tests.support.programs import need_program
from tests.support.redis_topologies import RedisCluster, RedisServer, SentinelGroup

STORE_SECRET = "a secret for tests, of 32 characters or more"

_KINDS = {
    "single": RedisServer,
    "sentinel": SentinelGroup,
    "cluster": RedisCluster,
    "redis": lambda folder: RedisServer(folder, binary=need_program("redis-server")),
}


def fresh_prefix():
    return f"test-{secrets.token_hex(6)}:"


def opened_store(settings, data_dir=None, master_secrets=(STORE_SECRET,)):
    """`async with` it for a Store on a `[store]` table, as another worker would have."""
    return open_store(StoreSettings.model_validate(settings), data_dir, Keyring(master_secrets))


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    """Gives the session's servers of a kind, started at first use. Do not stop or freeze them."""
    started = {}
    with contextlib.ExitStack() as stack:

        def of_kind(kind):
            if kind not in started:
                started[kind] = stack.enter_context(_KINDS[kind](tmp_path_factory.mktemp(kind)))
            return started[kind]

        yield of_kind


@pytest.fixture(scope="session")
def redis_url(shared_redis):
    """Always a single server."""
    return shared_redis("single").url


@pytest.fixture
def store_settings(shared_redis):
    """A `[store]` table with a prefix that no other test has."""
    servers = shared_redis(os.environ.get("TEST_STORE", "single"))
    return {**servers.settings, "prefix": fresh_prefix()}


@pytest.fixture
async def store(store_settings, tmp_path):
    async with opened_store(store_settings, tmp_path) as opened:
        yield opened
