"""Here, a test that takes `store` runs on every topology."""

import os

import pytest

from tests.support.redis_topologies import RedisServer
from tests.support.store import opened_store

_CHOSEN = os.environ.get("TEST_STORE")


@pytest.fixture(params=[_CHOSEN] if _CHOSEN else ["single", "sentinel", "cluster", "tls"])
def store_servers(request, shared_redis):
    return shared_redis(request.param)


@pytest.fixture
async def other(store_settings):
    """Another worker on the same store."""
    async with opened_store(store_settings) as opened:
        yield opened


@pytest.fixture
def server(tmp_path):
    """A server that the test may break."""
    with RedisServer(tmp_path, persist=True) as started:
        yield started
