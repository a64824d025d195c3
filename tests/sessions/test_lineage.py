"""A session through its sign-ins: nobody is signed out, no form is lost, nothing comes back."""

import asyncio
import itertools

import pytest

from edo_gateway.core.refusal import Refusal
from edo_gateway.sessions import idleness, remnants
from edo_gateway.store import StoreUnavailable
from tests.sessions.steps import (
    AS_ADMIN,
    AS_SCRIPT,
    DAY,
    answer_to,
    claims_of,
    exchange,
    hold,
    listed,
    stored_keys,
    with_cookie,
)
from tests.support.programs import eventually
from tests.support.redis_topologies import RedisServer

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
AGAIN = "/refresh?redirect_uri=/ui"


def posts(app):
    return [(seen.claims["sub"], seen.body) for seen in app.seen if seen.method == "POST"]


async def test_a_session_keeps_its_name_and_renews_each_time(gateway, alice, provider, clock):
    (first,) = await listed(gateway)
    first_sid, cookies = provider.last_sid, [alice.cookie]
    for _ in range(2):
        clock.advance(6 * DAY + 1)
        await alice.sign_in("/ui")
        cookies.append(alice.cookie)
    await gateway.post(
        "/_edo/backchannel-logout", data={"logout_token": provider.logout_token(sid=first_sid)}
    )
    assert [bool(await claims_of(with_cookie(alice, c))) for c in cookies] == [False, False, True]
    assert [session["id"] for session in await listed(gateway)] == [first["id"]]


async def test_a_session_that_ended_is_not_taken_up_again(gateway, alice):
    (revoked,), thief = await listed(gateway), with_cookie(alice, alice.cookie)
    await gateway.admin.request("DELETE", "/sessions?sub=alice", headers=AS_ADMIN)
    await alice.sign_in("/ui")
    await thief.sign_out()
    (session,) = await listed(gateway)
    assert session["id"] != revoked["id"]


async def test_a_replaced_id_starts_nothing_that_the_session_finishes(alice, provider, app):
    thief = with_cookie(alice, alice.cookie)
    await alice.sign_in(AGAIN)
    bait = await answer_to(await thief.submit("/ui/page", {"a": "1"}), provider)
    assert (await alice.visit(bait)).refusal == (401, "form_not_sent")
    provider.user = {"sub": "mallory"}
    bait = await answer_to(await thief.get("/ui/page"), provider)
    assert (await alice.visit(bait)).json["claims"]["sub"] == "alice"
    await thief.sign_in("/ui")
    assert ((await claims_of(alice))["sub"], posts(app)) == ("alice", [])


async def test_a_form_outlasts_another_tabs_sign_in_during_its_upload(gateway, alice, clock, app):
    clock.advance(8 * DAY)
    uploading, signed_in = asyncio.Event(), asyncio.Event()

    async def body():
        yield b"text="
        uploading.set()
        await signed_in.wait()
        yield b"long"

    tab = with_cookie(alice, alice.cookie)
    posted = asyncio.create_task(tab.submit("/ui/page", body(), headers=FORM))
    await uploading.wait()
    await alice.sign_in("/ui")
    signed_in.set()
    await alice.follow(await posted)
    assert (posts(app), len(await listed(gateway))) == ([("alice", b"text=long")], 1)


@pytest.mark.parametrize("days", [0, 8])
async def test_a_form_that_a_proxy_held_back_outlasts_that_sign_in_too(alice, clock, app, days):
    clock.advance(days * DAY)
    sent_with = alice.cookie_header
    await alice.sign_in(AGAIN)
    await alice.follow(await alice.submit("/ui/page", {"a": "1"}, headers=sent_with))
    assert posts(app) == [("alice", b"a=1")]


async def test_a_form_outlasts_the_limit_on_sessions(start, visit, app):
    gateway = await start(session={"max_per_user": 1})
    first, second = visit(gateway), visit(gateway)
    for visitor in (first, second):
        await visitor.sign_in("/ui")
    assert await claims_of(first) is None
    await first.follow(await first.submit("/ui/page", {"a": "1"}))
    assert posts(app) == [("alice", b"a=1")]


@pytest.mark.parametrize("happened", [False, True])
@pytest.mark.parametrize("user", ["alice", "bob"])
async def test_no_single_fault_of_the_store_signs_anybody_out(
    gateway, visit, provider, monkeypatch, happened, user
):
    client = gateway.store._client  # noqa: SLF001
    run, countdown = client.execute, [0]

    async def failing_once(*arguments, **options):
        if arguments[0] == "XRANGE":
            return await run(*arguments)
        countdown[0] -= 1
        if countdown[0] == 0:
            if happened:
                await run(*arguments, **options)
            raise StoreUnavailable
        return await run(*arguments, **options)

    monkeypatch.setattr(client, "execute", failing_once)
    for step in itertools.count(1):
        visitor = visit(gateway)
        await visitor.sign_in("/ui", provider, sub="alice")
        old, provider.user = with_cookie(visitor, visitor.cookie), {"sub": user}
        answer = await answer_to(await visitor.get(AGAIN), provider)
        countdown[0] = step
        reply = await visitor.get(answer)
        was_spared, countdown[0] = countdown[0] > 0, 0
        assert (await claims_of(visitor))["sub"] == (user if reply.status == 302 else "alice"), step

        async def is_dead(old=old):
            return await claims_of(old) is None

        if reply.status == 302:
            await eventually(is_dead)
        if was_spared:
            break
    assert step > 10


async def test_a_renewal_that_the_store_took_in_silence_is_taken_back(
    gateway, alice, provider, monkeypatch
):
    before, answer = await claims_of(alice), await answer_to(await alice.get(AGAIN), provider)
    records = gateway.store.records
    replace = records.replace

    async def silent(*_):
        raise StoreUnavailable

    async def taken_in_silence(*arguments):
        await replace(*arguments)
        monkeypatch.setattr(records, "get_for_update", silent)
        raise StoreUnavailable

    monkeypatch.setattr(records, "replace", taken_in_silence)
    assert (await alice.get(answer)).refusal == (503, "store_unavailable")
    monkeypatch.undo()

    async def only_the_old_token_is_left():
        return len(await stored_keys(gateway, "tag:*")) == 1

    await eventually(only_the_old_token_is_left)
    assert await claims_of(alice) == before


async def test_only_a_users_latest_evicted_sessions_are_remembered(start, visit, app, monkeypatch):
    monkeypatch.setattr(remnants, "MOST_EVICTED", 2)
    gateway = await start(session={"max_per_user": 1})
    visitors = [visit(gateway) for _ in range(5)]
    for visitor in visitors:
        await visitor.sign_in("/ui")
    assert len(await stored_keys(gateway, "remnant:*")) == 3
    assert (await visitors[1].submit("/ui/page", {"a": "1"})).refusal == (401, "form_not_sent")
    await visitors[2].follow(await visitors[2].submit("/ui/page", {"a": "2"}))
    assert posts(app) == [("alice", b"a=2")]


async def test_a_renewal_that_is_not_admitted_ends_the_session(gateway, alice, clock):
    await claims_of(alice)

    async def keep_out(*_):
        raise Refusal(403, "kept_out", "Not this user.")

    clock.advance(6 * DAY + 1)
    started = await alice.get("/ui")
    gateway.worker.gateway.sessions.admissions.append(keep_out)
    page = await alice.follow(started)
    assert (page.refusal, "prompt=select_account" in page.text) == ((403, "kept_out"), True)
    assert await listed(gateway) == []


@pytest.mark.parametrize("fault", ["full", "away"])
async def test_use_counts_while_the_store_cannot_note_it(
    start, visit, clock, tmp_path, monkeypatch, fault
):
    monkeypatch.setattr(idleness, "_WAIT_FOR_OTHER_WORKERS", 0)
    with RedisServer(tmp_path, persist=True) as server:
        settings = {"store": server.settings, "session": {"idle_timeout": "10m"}}
        gateway, other = await start(**settings), await start(**settings)
        active, idle = visit(gateway), visit(gateway)
        for visitor in (active, idle):
            await visitor.sign_in("/ui")
        if fault == "full":
            server.call("CONFIG", "SET", "maxmemory", "1")
        else:
            server.stop()
            await eventually(lambda: not (gateway.store.is_current or other.store.is_current))
        for _ in range(3):
            clock.advance(400)
            reply = await active.get("/ui", headers=AS_SCRIPT)
            assert reply.status == (200 if fault == "full" else 503)
        assert (await idle.get("/ui")).refusal == (503, "store_unavailable")
        assert (await other.get("/ui", headers=active.cookie_header)).status == 503
        if fault == "full":
            server.call("CONFIG", "SET", "maxmemory", "0")
        else:
            server.start()
        for each in (gateway, other):
            await eventually(each.store.is_ready)
        await eventually(lambda: server.call("KEYS", "*session-used:*"))
        assert (await other.get("/ui", headers=active.cookie_header)).status == 200
        assert await claims_of(idle) is None


@pytest.mark.parametrize("session", [{"lifetime": "5m"}, {"idle_timeout": "5m"}])
async def test_a_tag_ends_with_its_session(start, gateway, alice, clock, session):
    tag, stricter = (await claims_of(alice))["at_tag"], await start(session=session)
    assert (await exchange(stricter, tag)).status == 200
    clock.advance(301)
    assert (await exchange(stricter, tag)).refusal == (404, "tag_unknown")


@pytest.mark.parametrize("change", ["name", "no provider", "lifetime"])
async def test_undoing_a_reload_brings_no_session_back(
    gateway, alice, provider, app, clock, change
):
    tag = (await claims_of(alice))["at_tag"]
    clock.advance(600)
    public = [{"path": "/ui", "public": True, "upstream": app.url}]
    await gateway.reload(
        **{
            "name": {"providers": [provider.settings(name="renamed")]},
            "no provider": {"providers": [], "routes": public},
            "lifetime": {"session": {"lifetime": "5m"}},
        }[change]
    )
    await gateway.reload()
    assert (await claims_of(alice), (await exchange(gateway, tag)).status) == (None, 404)


async def test_a_gateway_without_its_provider_ends_only_an_older_session(
    start, gateway, alice, visit, provider
):
    restarted, newer = await start(providers=[provider.settings(name="renamed")]), visit(gateway)
    await newer.sign_in("/ui")
    for visitor in (alice, newer):
        assert (await restarted.get("/ui", headers=visitor.cookie_header)).status == 302
    assert len(await listed(gateway)) == 1
    assert await claims_of(newer)


async def test_a_reload_spares_the_sessions_that_it_does_not_concern(
    gateway, alice, provider, make_provider
):
    await gateway.reload(
        providers=[provider.settings(), (await make_provider(name="b")).settings()]
    )
    await gateway.reload(session={"lifetime": "1d"})
    assert await claims_of(alice)


@pytest.mark.parametrize(("consenting", "left"), [(30, 300), (200, 158)])
async def test_time_on_a_consent_page_counts_after_a_minute(
    start, visit, provider, clock, consenting, left
):
    visitor = visit(await start([{"path": "/ui", "max_age": "5m"}]))
    answer = await answer_to(await visitor.get("/ui"), provider)
    clock.advance(consenting)
    await visitor.get(answer)
    clock.advance(left - 25)
    assert await claims_of(visitor)
    clock.advance(27)
    assert (await visitor.get("/ui", headers=AS_SCRIPT)).refusal == (401, "step_up_required")


async def test_a_refresh_under_way_does_not_undo_a_sign_in(gateway, alice, provider, clock):
    clock.advance(3550)
    arrived, release = hold(provider, "userinfo")
    await claims_of(alice)
    await arrived.wait()
    provider.intercept.clear()
    signed_in = (await alice.sign_in(AGAIN)).json["claims"]
    release.set()

    async def unlocked():
        return not await stored_keys(gateway, "refresh-lock:*")

    await eventually(unlocked)
    assert await claims_of(alice) == signed_in


async def test_planted_cookies_cannot_hide_a_users_own(gateway, alice):
    values = [alice.cookie, *(f"{n:056}" for n in range(8))]
    cookie = "; ".join(f"X-Edo-Auth-User={value}" for value in values)
    reply = await gateway.get("/ui", headers={"Cookie": cookie})
    assert reply.refusal == (400, "cookie_ambiguous")
