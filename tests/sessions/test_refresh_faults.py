"""A single-use refresh token, and a real store that fails while the provider is answering."""

import asyncio

import pytest

from edo_gateway.sessions.refresh import Refresher
from edo_gateway.store import StoreUnavailable
from tests.sessions.steps import HOUR, claims_of, hold, stored_keys
from tests.support.programs import eventually
from tests.support.redis_topologies import RedisServer


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path, persist=True) as started:
        yield started


@pytest.fixture
async def gateway(start, server, provider):
    provider.single_use_refresh = True
    return await start(store=server.settings)


async def unlocked(server):
    await eventually(lambda: not server.call("KEYS", "*refresh-lock:*"))


@pytest.mark.parametrize("ended", [False, True])
async def test_new_tokens_outlast_an_outage_but_revive_nothing(
    gateway, server, alice, provider, clock, ended
):
    (key,) = await stored_keys(gateway, "session:*")
    clock.advance(HOUR)
    arrived, release = hold(provider, "token")
    request = asyncio.create_task(alice.get("/ui"))
    await arrived.wait()
    if ended:
        server.call("DEL", key)
    server.stop()
    release.set()
    assert (await asyncio.wait_for(request, 20)).refusal == (503, "store_unavailable")
    server.start()
    await eventually(gateway.store.is_ready)
    await unlocked(server)
    if ended:
        assert not await stored_keys(gateway, "session:*")
    else:
        assert (await claims_of(alice))["at_exp"] > clock() + 60
    assert len(provider.issued) == 2


async def test_new_tokens_that_a_failover_undid_are_saved_again(
    gateway, server, alice, provider, clock, monkeypatch
):
    (key,) = await stored_keys(gateway, "session:*")
    replace, on_the_replica = gateway.store.records.replace, [server.call("GET", key)]

    async def on_a_deposed_master(*arguments):
        done = await replace(*arguments)
        if on_the_replica:
            server.call("SET", key, on_the_replica.pop(), "KEEPTTL")
        return done

    monkeypatch.setattr(gateway.store.records, "replace", on_a_deposed_master)
    clock.advance(HOUR)
    await alice.get("/ui")
    await unlocked(server)
    assert (await claims_of(alice))["at_exp"] > clock() + 60
    assert (on_the_replica, len(provider.issued)) == ([], 2)


async def test_a_lock_whose_answer_was_lost_is_released(gateway, server, alice, clock, monkeypatch):
    client = gateway.store._client  # noqa: SLF001
    run = client.execute

    async def unanswered(*command):
        reply = await run(*command)
        if "refresh-lock" in str(command):
            raise StoreUnavailable
        return reply

    clock.advance(HOUR)
    with monkeypatch.context() as fault:
        fault.setattr(client, "execute", unanswered)
        assert (await alice.get("/ui")).refusal == (503, "store_unavailable")
    await unlocked(server)
    assert (await claims_of(alice))["at_exp"] > clock() + 60


async def test_requests_that_wait_for_one_failed_refresh_get_a_refusal_each(
    gateway, server, alice, clock, monkeypatch
):
    """Handlers add to a refusal what is their own caller's, such as a link."""
    wait, outcomes = Refresher.wait, []

    async def with_another_request(refresher, name):
        both = wait(refresher, name), wait(refresher, name)
        outcomes.extend(await asyncio.gather(*both, return_exceptions=True))
        raise outcomes[0]

    monkeypatch.setattr(Refresher, "wait", with_another_request)
    clock.advance(HOUR)
    server.call("CONFIG", "SET", "maxmemory", 1)
    assert (await alice.get("/ui")).refusal == (503, "store_unavailable")
    assert [type(outcome) for outcome in outcomes] == [StoreUnavailable] * 2
    assert outcomes[0] is not outcomes[1]
