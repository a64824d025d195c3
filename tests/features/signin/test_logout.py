"""Ending sessions: by the user, by the provider and by an operator."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from edo_gateway.cli import main
from edo_gateway.sessions.directory import Directory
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
from tests.support.gateway import run_command, settings_from, write_config
from tests.support.scripted_provider import ABSENT
from tests.support.store import announce
from tests.support.visitor import query_of

FIREFOX = "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:140.0) Gecko/20100101 Firefox/140.0"


@pytest.fixture
def sign_in(gateway, visit, provider):
    async def sign_in(sub="alice", **options):
        visitor = visit(gateway, **options)
        await visitor.sign_in("/ui", provider, sub=sub)
        visitor.sid = provider.last_sid
        return visitor

    return sign_in


async def back_channel(gateway, token):
    return await gateway.post("/_edo/backchannel-logout", data={"logout_token": token})


async def signed_in(*visitors):
    return [await claims_of(visitor) is not None for visitor in visitors]


async def test_logout_holds_at_every_gateway_and_goes_on_to_the_provider(
    start, gateway, alice, provider, http, logs
):
    other, cookie = await start(), alice.cookie_header
    tag = (await other.get("/ui", headers=cookie)).json["claims"]["at_tag"]
    async with (
        http.ws_connect(f"{other.url}/ui", headers=cookie) as socket,
        http.get(f"{other.url}/ui/events", headers=cookie) as events,
    ):
        await events.content.readany()
        left = await alice.submit("/_edo/logout", {"redirect_uri": "/bye"})
        assert (await other.get("/ui", headers=cookie)).status == 302
        assert [message async for message in socket] == []
        await asyncio.gather(events.content.read(), return_exceptions=True)
        assert events.closed or events.content.is_eof() or events.content.exception()
    assert alice.cookie is None
    assert (await exchange(gateway, tag)).reason == "tag_unknown"
    assert await stored_keys(gateway) == {gateway.store.key("changes")} | await stored_keys(
        gateway, "attempts*"
    )
    asked = query_of(left.headers["Location"])
    assert asked["id_token_hint"] == provider.issued[0]["id_token"]
    assert asked["post_logout_redirect_uri"] == f"{gateway.url}/_edo/signed-out"
    assert (await alice.follow(left)).url == f"{gateway.url}/bye"
    for state in ("other", "%C3%A9", ""):
        assert "You are signed out" in (await alice.get(f"/_edo/signed-out?state={state}")).text
    audited = [(e["event"], e["sub"]) for e in logs if e.get("log") == "audit"]
    assert audited == [("sign_in", "alice"), ("logout", "alice")]


@pytest.mark.parametrize("ending", ["logout", "logout with an old cookie", "expiry", "other user"])
async def test_a_stream_goes_on_under_the_users_next_session(
    start, gateway, alice, provider, http, clock, ending
):
    other, old = await start(), with_cookie(alice, alice.cookie)
    (key,) = await stored_keys(gateway, "session:*")
    clock.advance(DAY)
    async with http.ws_connect(f"{other.url}/ui", headers=old.cookie_header) as socket:
        for _ in range(2):
            await alice.sign_in("/refresh?redirect_uri=/ui")
            await announce(gateway.store, key)  # returns once the other gateway has heard
            await socket.send_str("still here")
            assert await socket.receive_str() == "still here"
        (successor,) = await listed(gateway)
        for cookie in (old.cookie, successor["id"]):
            asked = await other.get("/ui", headers=with_cookie(old, cookie).cookie_header)
            assert asked.status == 302
        if ending == "expiry":
            clock.advance(6 * DAY)
        elif ending == "other user":
            await alice.sign_in("/refresh?redirect_uri=/ui", provider, sub="bob")
        else:
            await (alice if ending == "logout" else old).sign_out()
            assert not await stored_keys(gateway, "session:*") | await stored_keys(gateway, "tag:*")
        async with asyncio.timeout(30):
            assert [message async for message in socket] == []


async def test_only_a_same_origin_post_signs_out(alice):
    assert "Sign out?" in (await alice.get("/_edo/logout")).text
    assert (await alice.get("/_edo/signed-out")).headers["Location"] == "/_edo/logout"
    for path in ("/_edo/logout", "/_edo/account"):
        for headers in ({}, {"Origin": "https://evil.example"}, {"Sec-Fetch-Site": "same-site"}):
            refused = await alice.post(path, data={"session": "all"}, headers=headers)
            assert refused.refusal == (403, "cross_origin")
    assert "Set-Cookie" not in (await alice.submit("/_edo/logout", cookies=False)).headers
    await with_cookie(alice, alice.cookie[:24] + "x" * 32).sign_out()
    assert await claims_of(alice)
    assert (
        "/end-session?"
        in (await alice.submit("/_edo/logout", headers=AS_SCRIPT)).json["redirect_url"]
    )


async def test_logout_works_while_the_provider_is_down(start, alice, provider, visit):
    provider.down = True
    visitor = visit(await start())
    visitor.cookie = alice.cookie
    assert "You are signed out" in (await visitor.follow(await visitor.sign_out())).text
    assert await claims_of(alice) is None


async def test_logout_after_the_session_expired_still_reaches_the_provider(alice, provider, clock):
    clock.advance(8 * DAY)
    assert (await alice.sign_out()).headers["Location"].startswith(f"{provider.url}/end-session")


async def test_the_provider_ends_one_session_or_all_of_a_users(gateway, sign_in, provider):
    visitors = [await sign_in(sub) for sub in ("alice", "alice", "alice", "bob")]
    for claims, left in [
        ({"sub": "bob", "sid": visitors[0].sid}, [True, True, True, True]),
        ({"sub": ABSENT, "sid": visitors[0].sid}, [False, True, True, True]),
        ({"sub": "alice", "sid": visitors[1].sid}, [False, False, True, True]),
        ({"sub": "alice"}, [False, False, False, True]),
        ({"sub": "alice"}, [False, False, False, True]),
    ]:
        reply = await back_channel(gateway, provider.logout_token(**claims))
        assert (reply.status, reply.headers["Cache-Control"]) == (200, "no-store")
        assert await signed_in(*visitors) == left


async def test_a_session_without_a_sid_is_ended_by_its_user(gateway, sign_in, provider):
    provider.id_token_claims = {"sid": ABSENT}
    visitor = await sign_in()
    await back_channel(gateway, provider.logout_token(sid="only in logout tokens"))
    assert await claims_of(visitor) is None


async def test_a_bad_logout_token_ends_nothing(gateway, alice, provider):
    for token, reason in [
        ("junk", "malformed"),
        (provider.logout_token({"alg": "none"}), "algorithm_refused"),
        (provider.logout_token(aud="another"), "audience_mismatch"),
        (provider.logout_token(iss="https://else.example"), "issuer_unknown"),
        (provider.logout_token(nonce="n"), "wrong_type"),
        (provider.logout_token(sub=ABSENT), "claim_missing"),
        (provider.issued[0]["id_token"], "wrong_type"),
    ]:
        assert (await back_channel(gateway, token)).refusal == (400, f"logout_token_{reason}")
    empty = await gateway.post("/_edo/backchannel-logout", data={"other": "1"})
    assert empty.refusal == (400, "logout_token_missing")
    assert await claims_of(alice)


async def test_a_replayed_logout_token_spares_later_sessions(gateway, sign_in, provider):
    token = provider.logout_token()
    await back_channel(gateway, token)
    visitor = await sign_in()
    assert (await back_channel(gateway, token)).status == 200
    assert await claims_of(visitor)


@pytest.mark.parametrize("by", ["sid", "sub"])
async def test_a_logout_that_races_a_sign_in_wins(gateway, guest, provider, by):
    answer = await answer_to(await guest.get("/ui"), provider)
    arrived, release = hold(provider, "userinfo")
    returning = asyncio.create_task(guest.get(answer))
    await arrived.wait()
    claims = {"sid": provider.last_sid, "sub": ABSENT} if by == "sid" else {}
    await back_channel(gateway, provider.logout_token(**claims))
    release.set()
    assert (await returning).refusal == (401, "logged_out_meanwhile")
    assert await listed(gateway) == []


async def test_the_account_page_lists_and_ends_only_the_users_own(gateway, sign_in):
    here, there = await sign_in(), await sign_in(headers={"User-Agent": FIREFOX})
    third, bob = await sign_in(headers={"User-Agent": "<b>tool"}), await sign_in("bob")
    page = (await here.get("/_edo/account")).text
    assert all(text in page for text in ("Firefox (Windows)", "&lt;b&gt;tool", "127.0.0.1"))
    (firefox,) = (s["id"] for s in await listed(gateway) if "Firefox" in s["browser"])
    bobs = (await listed(gateway, "bob"))[0]["id"]
    assert (firefox in page, bobs in page) == (True, False)
    for chosen in (bobs, "junk", firefox):
        assert (await here.submit("/_edo/account", {"session": chosen})).status == 303
    assert await signed_in(here, there, third, bob) == [True, False, True, True]
    kept = with_cookie(here, here.cookie)
    await here.submit("/_edo/account", {"session": "all"})
    assert await signed_in(kept, third, bob) == [False, False, True]


async def test_the_admin_api_finds_a_user_without_scanning(gateway, sign_in, provider):
    first, second, bob = await sign_in(), await sign_in(), await sign_in("bob")

    async def ask(method, target):
        return await gateway.admin.request(method, target, headers=AS_ADMIN)

    assert len((await ask("GET", "/sessions")).json["sessions"]) == 3
    assert (await ask("GET", "/sessions?iss=https://typo.example")).reason == "issuer_unknown"
    gateway.store.scan = None
    newest, _ = await listed(gateway)
    assert (newest["iss"], newest["provider"]) == (provider.issuer, "main")
    assert (await ask("DELETE", f"/sessions/{newest['id']}")).json == {"revoked": 1}
    assert await signed_in(first, second, bob) == [True, False, True]
    assert (await ask("DELETE", "/sessions?sub=alice")).json == {"revoked": 1}
    for target, reason in [
        ("/sessions", "subject_required"),
        ("/sessions?sub=bob&iss=https://typo.example", "issuer_unknown"),
        ("/sessions?sub=bob&issuer=x", "parameter_invalid"),
        ("/sessions/*", "parameter_invalid"),
    ]:
        assert (await ask("DELETE", target)).refusal == (400, reason)
    assert await signed_in(first, second, bob) == [False, False, True]


async def test_the_command_works_beside_a_running_gateway(gateway, sign_in, provider, tmp_path):
    alice, bob = await sign_in(), await sign_in("bob\x1b[31m")
    providers = [provider.settings(), provider.settings(name="b", issuer=f"{provider.url}/b")]
    config = write_config(tmp_path / "gateway.toml", gateway.document | {"providers": providers})

    async def sessions(*arguments):
        return await asyncio.to_thread(run_command, "sessions", *arguments, "--config", config)

    table = (await sessions("list")).stdout
    assert "alice" in table
    assert "bob\\x1b[31m" in table
    revoked = await sessions("revoke", "--iss", provider.issuer, "--sub", "alice", "--json")
    assert json.loads(revoked.stdout) == {"revoked": 1}
    assert await signed_in(alice, bob) == [False, True]
    assert "exactly one of" in CliRunner().invoke(main, ["sessions", "revoke"]).output


async def test_with_several_providers_the_issuer_must_be_named(
    gateway, alice, provider, tmp_path, clock
):
    providers = [provider.settings(), provider.settings(name="b", issuer=f"{provider.url}/b")]
    await gateway.reload(providers=providers)
    unclear = await gateway.admin.request("DELETE", "/sessions?sub=alice", headers=AS_ADMIN)
    assert unclear.refusal == (400, "issuer_required")
    settings = settings_from(gateway.document | {"providers": providers}, tmp_path)
    directory = Directory(settings, gateway.store, clock)
    assert [await directory.revoke_all(iss) for iss in (f"{provider.url}/b", None)] == [0, 1]
    assert await claims_of(alice) is None
