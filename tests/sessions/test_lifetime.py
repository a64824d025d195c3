"""The rest of the day: refresh, renewal, idleness and the end."""

import asyncio

import pytest

from edo_gateway.core.refusal import Refusal
from edo_gateway.sessions import refresh, renewal, service
from tests.sessions.steps import (
    AS_SCRIPT,
    DAY,
    HOUR,
    answer_to,
    claims_of,
    exchange,
    hold,
    listed,
    stored_keys,
    with_cookie,
)
from tests.support.programs import eventually
from tests.support.scripted_provider import ABSENT
from tests.support.store import announce


def refreshes(provider):
    return [s for s in provider.seen("token") if s.parameters["grant_type"] == "refresh_token"]


async def with_new_tag(visitor, old):
    async def changed():
        claims = await claims_of(visitor)
        return claims["at_tag"] != old["at_tag"] and claims

    return await eventually(changed)


async def test_the_token_is_renewed_before_it_expires(gateway, alice, provider, clock):
    old, cookie = await claims_of(alice), alice.cookie
    provider.user["name"] = "Alice Renamed"
    clock.advance(HOUR - 50)
    arrived, release = hold(provider, "token")
    assert await claims_of(alice) == old  # nobody waits while the token is good
    await arrived.wait()
    release.set()
    new = await with_new_tag(alice, old)
    assert (new["name"], alice.cookie) == ("Alice Renamed", cookie)
    assert new["at_exp"] > old["at_exp"]
    assert (await exchange(gateway, new["at_tag"])).json["id"] == provider.issued[1]["access_token"]
    assert (await exchange(gateway, old["at_tag"])).json["id"] == provider.issued[0]["access_token"]
    await alice.sign_out()
    assert not await stored_keys(gateway, "tag:*")


async def test_200_requests_over_two_gateways_cause_one_refresh(
    start, gateway, alice, provider, clock
):
    provider.single_use_refresh = True
    old, gateways = await claims_of(alice), [gateway, await start()]
    clock.advance(HOUR)
    replies = await asyncio.gather(
        *(gateways[n % 2].get("/ui", headers=alice.cookie_header) for n in range(200))
    )
    (tag,) = {reply.json["claims"]["at_tag"] for reply in replies}
    assert tag != old["at_tag"]
    assert len(refreshes(provider)) == 1


async def test_a_client_that_hangs_up_does_not_lose_the_refresh(alice, provider, clock):
    provider.single_use_refresh = True
    old = await claims_of(alice)
    clock.advance(HOUR)
    arrived, release = hold(provider, "userinfo")
    request = asyncio.create_task(alice.get("/ui"))
    await arrived.wait()
    request.cancel()
    await alice.get("/_edo/healthz")
    release.set()
    await with_new_tag(alice, old)
    assert len(refreshes(provider)) == 1


async def test_a_refresh_cannot_revive_a_session_that_ended(gateway, alice, provider, clock):
    clock.advance(HOUR)
    arrived, release = hold(provider, "token")
    thief = with_cookie(alice, alice.cookie)
    request = asyncio.create_task(thief.get("/ui"))
    await arrived.wait()
    await alice.sign_out()
    release.set()
    await request

    async def unlocked():
        return not await stored_keys(gateway, "refresh-lock:*")

    await eventually(unlocked)
    assert len(provider.issued) == 2
    assert await claims_of(thief) is None
    assert not await stored_keys(gateway, "session:*") | await stored_keys(gateway, "tag:*")


@pytest.mark.parametrize("fault", ["revoked", "id_token", "userinfo"])
async def test_a_refused_refresh_or_another_user_ends_the_session(
    gateway, alice, provider, clock, fault
):
    if fault == "revoked":
        provider.revoke_refresh_tokens()
    else:
        overrides = provider.userinfo if fault == "userinfo" else provider.refresh_id_token_claims
        overrides["sub"] = "bob"
    clock.advance(HOUR)
    assert await claims_of(alice) is None
    assert not await stored_keys(gateway, "session:*")


async def test_an_outage_gets_bounded_grace_and_signs_nobody_out(alice, provider, clock):
    old = await claims_of(alice)
    provider.down = True
    clock.advance(8 * HOUR)
    assert [await claims_of(alice) for _ in range(20)] == [old] * 20
    assert len(refreshes(provider)) == 1
    clock.advance(HOUR)
    refused = await alice.get("/ui")
    assert (refused.refusal, refused.headers.get("Set-Cookie")) == (
        (503, "provider_unavailable"),
        None,
    )
    provider.down = False
    clock.advance(30)
    assert (await claims_of(alice))["at_tag"] != old["at_tag"]


async def test_a_slow_provider_holds_a_request_only_briefly(alice, provider, clock, monkeypatch):
    monkeypatch.setattr(refresh, "PATIENCE", 0.05)
    old = await claims_of(alice)
    clock.advance(HOUR)
    _, release = hold(provider, "token")
    assert await claims_of(alice) == await claims_of(alice) == old
    release.set()
    await with_new_tag(alice, old)


async def test_nobody_waits_for_a_provider_known_to_be_slow(
    start, visit, provider, clock, monkeypatch
):
    gateway = await start(providers=[provider.settings(timeout=60)])
    first, second = visit(gateway), visit(gateway)
    await first.sign_in("/ui")
    old = (await second.sign_in("/ui")).json["claims"]
    clock.advance(HOUR)
    _, release = hold(provider, "token")
    monkeypatch.setattr(refresh, "PATIENCE", 0.05)
    await claims_of(first)
    await eventually(lambda: len(provider.seen("token")) == 3)
    await asyncio.sleep(0.1)  # on the gateway's own loop, so its timer has fired
    monkeypatch.setattr(refresh, "PATIENCE", 60)
    assert await asyncio.wait_for(claims_of(second), 20) == old
    release.set()
    await with_new_tag(second, old)


async def test_without_a_refresh_token_the_session_outlives_the_token(guest, provider, clock):
    provider.refresh_tokens = False
    claims = (await guest.sign_in("/ui")).json["claims"]
    clock.advance(5 * DAY)
    assert await claims_of(guest) == claims
    clock.advance(2 * DAY)
    assert await claims_of(guest) is None


async def test_listeners_hear_only_fresh_claims_and_can_refuse_them(
    start, visit, provider, clock, monkeypatch
):
    heard, build = [], service.SessionService

    async def listener(claims):
        if claims["name"] == "refused":
            raise Refusal(503, "listener_failed", "The listener failed.")
        heard.append(claims["name"])

    def with_listener(*arguments):
        sessions = build(*arguments)
        sessions.claims_listeners.append(listener)
        return sessions

    monkeypatch.setattr(service, "SessionService", with_listener)
    gateway = await start(providers=[provider.settings(userinfo=False)])
    visitor = visit(gateway)
    await visitor.sign_in("/ui", provider, sub="alice", name="first")
    provider.single_use_refresh = True
    names = []
    for name, reply in [("second", {}), ("unsent", {"id_token": ABSENT}), ("refused", {})]:
        provider.user["name"], provider.refresh_reply = name, reply
        clock.advance(HOUR)
        names.append((await claims_of(visitor))["name"])
    assert (heard, names) == (["first", "second"], ["second"] * 3)
    assert (await visit(gateway).visit("/ui")).reason == "listener_failed"
    kept = await claims_of(visitor)
    provider.user["name"] = "third"
    clock.advance(10)
    assert (await with_new_tag(visitor, kept))["name"] == "third"


async def test_only_a_page_view_renews_a_session(gateway, alice, provider, clock):
    clock.advance(6 * DAY + 1)
    for headers in (AS_SCRIPT, {"Sec-Fetch-Dest": "iframe"}, {"Accept": "text/event-stream"}):
        assert (await alice.get("/ui", headers=headers)).status == 200
    assert (await alice.submit("/ui", {"a": "1"})).status == 200
    old = with_cookie(alice, alice.cookie)
    started = await alice.get("/ui/page")
    assert "Set-Cookie" not in started.headers
    assert await claims_of(old)
    assert (await alice.get(await answer_to(started, provider))).headers["Location"] == "/ui/page"
    assert await claims_of(old) is None
    assert len(await listed(gateway)) == 1


@pytest.mark.parametrize("outcome", ["abandoned", "denied", "not_pushed"])
async def test_after_a_failed_renewal_the_old_session_is_served_until_it_ends(
    start, visit, provider, clock, outcome
):
    providers = [provider.settings(pushed_authorization=True)]
    visitor, other = visit(await start(providers=providers)), await start(providers=providers)
    await visitor.sign_in("/ui")
    cookie = visitor.cookie
    clock.advance(6 * DAY + 1)
    provider.authorization_response = {"error": "access_denied"}
    if outcome == "not_pushed":
        provider.fail("par", 500)
    started = await visitor.get("/ui/page")
    assert started.status == 302
    if outcome != "abandoned":
        assert (await visitor.follow(started)).json["target"] == "/ui/page"
    assert (await other.get("/ui", headers=visitor.cookie_header)).status == 200
    clock.advance(DAY - 100)
    assert ((await visitor.get("/ui")).status, visitor.cookie) == (200, cookie)
    clock.advance(100)
    assert await claims_of(visitor) is None


@pytest.mark.parametrize("fault", ["down", "slow"])
async def test_a_renewal_waits_for_its_provider(guest, provider, clock, monkeypatch, fault):
    provider.refresh_tokens = False
    await guest.sign_in("/ui")
    clock.advance(6 * DAY + 1)
    _, release = hold(provider, "discovery")
    provider.down = fault == "down"
    with monkeypatch.context() as hurry:
        hurry.setattr(renewal, "_PROBE_PATIENCE", 0.05)
        assert (await guest.get("/ui")).status == 200
    provider.down = False
    release.set()
    clock.advance(31)
    assert (await guest.get("/ui")).status == 302


async def test_an_idle_session_ends_and_use_at_any_gateway_keeps_it(start, visit, clock):
    first, second = [await start(session={"idle_timeout": "10m"}) for _ in range(2)]
    visitor = visit(first)
    await visitor.sign_in("/ui")
    for _ in range(3):
        clock.advance(500)
        assert (await second.get("/ui", headers=visitor.cookie_header)).status == 200
    assert await claims_of(visitor)

    (key,) = await stored_keys(first, "session-used:*")
    written = await first.store.call("GET", key)
    for _ in range(10):
        clock.advance(1)
        await visitor.get("/ui")
    assert await first.store.call("GET", key) == written

    clock.advance(600)
    assert await listed(first) == []
    assert await claims_of(visitor) is None
    assert not await stored_keys(first, "tag:*")


async def test_an_open_stream_is_no_use_of_its_session(start, visit, http, clock):
    gateway = await start(session={"idle_timeout": "10m"})
    visitor = visit(gateway)
    await visitor.sign_in("/ui")
    (key,) = await stored_keys(gateway, "session:*")
    async with http.ws_connect(f"{gateway.url}/ui", headers=visitor.cookie_header) as socket:
        for _ in range(2):
            await socket.send_str("still here")
            assert await socket.receive_str() == "still here"
            clock.advance(400)
            await announce(gateway.store, key)
        assert [message async for message in socket] == []
    assert await claims_of(visitor) is None


async def test_a_shortened_lifetime_applies_to_existing_sessions(gateway, alice, clock):
    clock.advance(600)
    assert await claims_of(alice)
    await gateway.reload(session={"lifetime": "5m"})
    assert await claims_of(alice) is None
