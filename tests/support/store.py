"""A real store for any test. TEST_STORE, set to one of `_KINDS`, changes what it runs on."""

import contextlib
import os
import secrets

import pytest

from edo_gateway.core.keys import Keyring
from edo_gateway.store import StoreSettings, open_store
from tests.support.programs import need_program
from tests.support.redis_tls import Secured
from tests.support.redis_topologies import RedisCluster, RedisServer, SentinelGroup

STORE_SECRET = "a secret for tests, of 32 characters or more"

_KINDS = {
    "single": RedisServer,
    "sentinel": lambda folder: SentinelGroup(folder, down_after_ms=30_000),
    "cluster": RedisCluster,
    "tls": lambda folder: RedisServer(folder, secured=Secured(folder)),
    "tls-sentinel": lambda folder: SentinelGroup(folder, secured=Secured(folder)),
    "tls-cluster": lambda folder: RedisCluster(folder, secured=Secured(folder)),
    "redis": lambda folder: RedisServer(folder, binary=need_program("redis-server")),
}


def fresh_prefix():
    return f"test-{secrets.token_hex(6)}:"


def opened_store(settings, data_dir=None, master_secrets=(STORE_SECRET,)):
    """`async with` it for a Store on a `[store]` table, as another worker would have."""
    return open_store(StoreSettings.model_validate(settings), data_dir, Keyring(master_secrets))


async def announce(store, *keys, wait=True):
    """For records that a test has changed by hand."""
    async with store.changing(keys, wait=wait):
        pass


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
def store_servers(shared_redis):
    return shared_redis(os.environ.get("TEST_STORE", "single"))


@pytest.fixture
def store_settings(store_servers):
    """A `[store]` table with a prefix that no other test has."""
    return {**store_servers.settings, "prefix": fresh_prefix()}


@pytest.fixture
async def store(store_settings, tmp_path):
    async with opened_store(store_settings, tmp_path) as opened:
        yield opened
