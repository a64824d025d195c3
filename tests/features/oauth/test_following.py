"""What becomes of a grant when something happens to its user's sign-in."""

import asyncio
from dataclasses import replace

import pytest
from aiohttp import web
from click.testing import CliRunner

from edo_gateway.cli import main
from edo_gateway.features.oauth.grant import MOST_ACCESS_TOKENS
from edo_gateway.sessions.directory import Directory
from edo_gateway.sessions.ids import short_digest
from tests.features.oauth.steps import fault, use, works
from tests.sessions.steps import AS_ADMIN, AS_BROWSER, DAY, HOUR, claims_of, listed, with_cookie
from tests.support.agent import Agent, consent_form
from tests.support.gateway import Client, bearer, serving, settings_from, write_config
from tests.support.programs import free_port
from tests.support.scripted_provider import ABSENT
from tests.support.store import announce
from tests.support.visitor import query_of

LASTING = {"registration": True, "access_token_lifetime": DAY}


async def connected(gateway, user, path="/mcp"):
    agent = await Agent.registered(gateway, gateway.url + path)
    return agent, await agent.tokens(user)


@pytest.mark.parametrize("has_signed_out", [False, True])
async def test_whatever_ends_the_session_ends_its_grants(
    start, visit, provider, clock, tmp_path, has_signed_out
):
    here = await start(oauth=LASTING, session={"max_per_user": 2})
    there = await start(oauth=LASTING, public_url=here.url)
    directory = Directory(settings_from(here.document, tmp_path), here.store, clock)

    def back_channel(**whom):
        form = {"logout_token": provider.logout_token(**whom)}
        return here.post("/_edo/backchannel-logout", data=form)

    async def everywhere(_alice):
        other = visit(here)
        await other.sign_in()
        await other.submit("/_edo/account", {"session": "all"})

    async def crowded_out(_alice):
        for _ in range(2):
            await visit(here).sign_in()
        await announce(here.store, here.store.key("nothing"))  # that ending waits for nobody

    async def refused(_alice):
        provider.revoke_refresh_tokens()
        clock.advance(HOUR)

    for end in (
        everywhere,
        lambda _: back_channel(),
        lambda _: back_channel(sid=provider.last_sid, sub=ABSENT),
        lambda _: here.admin.request("DELETE", "/sessions?sub=alice", headers=AS_ADMIN),
        lambda _: directory.revoke_all(None),
        crowded_out,
        refused,
    ):
        agent, tokens = await connected(here, alice := visit(here))
        workers = (there, here)

        async def answers(tokens=tokens, workers=workers):
            headers = bearer(tokens["access_token"]) | {"Host": here.document["listen"]}
            return [(await worker.get("/mcp", headers=headers)).reason for worker in workers]

        if has_signed_out:
            await alice.sign_out()
        assert await answers() == [None, None]
        await end(alice)
        assert await answers() == ["oauth_token_invalid"] * 2, end
        assert fault(await agent.refresh(tokens)) == ("invalid_grant", "grant_ended")


async def test_a_browsers_logout_leaves_only_its_grants(gateway, alice, provider, clock, http):
    provider.single_use_refresh = True
    await alice.sign_in()
    assert "grants-stay" not in (await alice.get("/_edo/logout")).text
    agent, tokens = await connected(gateway, alice)
    assert "grants-stay" in (await alice.get("/_edo/logout")).text
    replaced = with_cookie(alice, alice.cookie)
    tag = (await alice.sign_in("/refresh?redirect_uri=/ui")).json["claims"]["at_tag"]
    thief, records = with_cookie(alice, alice.cookie), gateway.store.records
    async with http.get(gateway.url + "/ui/events", headers=alice.cookie_header) as stream:
        await stream.content.readany()
        await alice.sign_out()
        await asyncio.wait_for(asyncio.gather(stream.read(), return_exceptions=True), 30)
    assert await claims_of(thief) is None
    assert await records.get(gateway.store.key("tag", short_digest(tag))) is None

    provider.userinfo = provider.refresh_id_token_claims = {"name": "Renamed"}
    clock.advance(HOUR)
    tokens = (await agent.refresh(tokens)).json
    assert (await use(gateway, tokens)).json["claims"]["name"] == "Renamed"
    assert not [key async for key in gateway.store.scan(gateway.store.key("tag", "*"))]

    page = (await replaced.sign_in("/_edo/account")).text
    assert (page.count('name="grant"'), page.count('name="session"')) == (1, 1)
    assert await claims_of(thief) is None
    await agent.post("revoke", token=tokens["refresh_token"])
    assert len(await listed(gateway)) == 1  # the provider's tokens went with the last grant


async def test_the_list_marks_a_session_that_holds_only_grants(gateway, alice, tmp_path):
    await connected(gateway, alice)
    command = ["sessions", "list", "--config", write_config(tmp_path / "g.toml", gateway.document)]
    for signed_out in (False, True):
        if signed_out:
            await alice.sign_out()
        assert [session["signed_out"] for session in await listed(gateway)] == [signed_out]
        result = await asyncio.to_thread(CliRunner().invoke, main, list(map(str, command)))
        assert "alice" in result.output
        assert ("signed out; grants only" in result.output) == signed_out


async def test_a_switch_of_account_leaves_them_too(gateway, alice, provider):
    _, tokens = await connected(gateway, alice)
    thief = with_cookie(alice, alice.cookie)
    await alice.sign_in("/_edo/login?prompt=select_account&redirect_uri=/ui", provider, sub="bob")
    assert (await claims_of(alice))["sub"] == "bob"
    assert await claims_of(thief) is None
    assert (await use(gateway, tokens)).json["claims"]["sub"] == "alice"


async def test_a_renewal_under_way_does_not_undo_a_logout(gateway, alice, tmp_path, clock):
    await connected(gateway, alice)
    sessions = Directory(settings_from(gateway.document, tmp_path), gateway.store, clock).sessions
    before = await sessions.get((await listed(gateway))[0]["id"])
    await alice.sign_out()
    assert await sessions.add(replace(before, ids=["new"]), clock(), renews=True) is None


async def test_the_release_honours_a_logout_that_leaves_grants(
    gateway, visit, released, http, tmp_path
):
    host = {"Host": gateway.document["listen"]}
    document = {k: v for k, v in gateway.document.items() if k not in {"oauth", "admin"}} | {
        "listen": f"127.0.0.1:{free_port()}",
        "public_url": gateway.url,
        "routes": gateway.document["routes"][-1:],
    }
    with released.gateway(document, tmp_path) as old:
        # After a renewal of its own, it would carry a stream on for as long as the record lasts.
        for renews_there in (False, True):
            alice = visit(gateway, routes={gateway.url: old.url})
            await alice.sign_in("/ui")
            headers = alice.cookie_header | host
            async with http.get(old.url + "/ui/events", headers=headers) as stream:
                await stream.content.readany()
                if renews_there:
                    await alice.sign_in("/refresh?redirect_uri=/ui")
                alice.routes[gateway.url] = gateway.url
                _, tokens = await connected(gateway, alice)
                headers = alice.cookie_header | host | {"Accept": "application/json"}
                await alice.sign_out()
                await asyncio.wait_for(asyncio.gather(stream.read(), return_exceptions=True), 30)
            assert (await Client(http, old.url).get("/ui", headers=headers)).status == 401
            assert await works(gateway, tokens) != renews_there


async def test_a_token_that_newer_ones_push_out_leaves_the_cache(gateway, alice):
    agent, first = await connected(gateway, alice)
    tokens = first
    for _ in range(MOST_ACCESS_TOKENS):
        assert await works(gateway, first)
        tokens = (await agent.refresh(tokens)).json
    await announce(gateway.store, gateway.store.key("nothing"))  # a refresh waits for nobody
    assert (await works(gateway, first), await works(gateway, tokens)) == (False, True)


async def test_the_released_command_ends_them_too(gateway, alice, released, tmp_path):
    agent, tokens = await connected(gateway, alice)
    await alice.sign_out()
    assert await works(gateway, tokens)
    document = {k: v for k, v in gateway.document.items() if k not in {"oauth", "routes"}}
    config = write_config(tmp_path / "released.toml", document)
    arguments = ("sessions", "revoke", "--config", config, "--sub", "alice")
    done = await asyncio.to_thread(released.run, *arguments)
    assert done.returncode == 0, done.stderr
    assert not await works(gateway, tokens)
    assert fault(await agent.refresh(tokens)) == ("invalid_grant", "grant_ended")


async def test_a_session_of_the_same_name_revives_no_grant(gateway, visit):
    alice = visit(gateway)
    await alice.get("/ui")
    as_guest = with_cookie(alice, alice.cookie)
    _, tokens = await connected(gateway, alice)
    [first] = await listed(gateway)
    await alice.submit("/_edo/account", {"session": "all"})
    await as_guest.sign_in("/ui")
    assert [session["id"] for session in await listed(gateway)] == [first["id"]]
    assert not await works(gateway, tokens)


async def test_claims_refresh_with_one_holder_of_the_refresh_token(start, visit, provider, clock):
    provider.single_use_refresh = True
    provider.user["roles"] = ["read"]
    route = {"path": "/mcp", "auth": ["oauth"], "permissions": ["read"]}
    gateway = await start([route, {"path": "/ui"}], oauth=LASTING)
    alice = visit(gateway)
    grants = [(await connected(gateway, alice))[1] for _ in range(2)]
    for round_ in range(1, 3):
        provider.userinfo = provider.refresh_id_token_claims = {"name": f"Alice {round_}"}
        clock.advance(HOUR)
        replies = await asyncio.gather(alice.get("/ui"), *(use(gateway, each) for each in grants))
        assert {reply.json["claims"]["name"] for reply in replies} == {f"Alice {round_}"}
        assert len(provider.seen("token")) == 1 + round_

    provider.userinfo = provider.refresh_id_token_claims = {"roles": []}
    clock.advance(HOUR)
    refusal = await use(gateway, grants[0])
    assert refusal.refusal == (403, "permission_missing")
    assert "WWW-Authenticate" not in refusal.headers  # no scope would mend it


async def test_a_providers_allow_ends_it(start, visit, provider, clock):
    allow = 'subject.properties.name != "Gone"'
    gateway = await start(providers=[provider.settings(allow=allow)], oauth=LASTING)
    _, tokens = await connected(gateway, visit(gateway))
    provider.userinfo = provider.refresh_id_token_claims = {"name": "Gone"}
    clock.advance(HOUR)
    assert not await works(gateway, tokens)


async def test_it_outlives_a_renewal_but_not_the_sessions_end(gateway, alice, clock, provider):
    agent, tokens = await connected(gateway, alice)
    for target in ("/ui", agent.link()):  # a consent page renews too
        clock.advance(6.5 * DAY)
        cookie = alice.cookie
        assert (await alice.visit(target, headers=AS_BROWSER)).status == 200
        assert alice.cookie != cookie
        tokens = (await agent.refresh(tokens)).json
        assert await works(gateway, tokens)
    clock.advance(7 * DAY - 60)
    tokens = (await agent.refresh(tokens)).json
    assert await works(gateway, tokens)
    clock.advance(60)
    assert not await works(gateway, tokens)


async def test_an_idle_browser_is_signed_out_and_a_busy_agent_is_not(
    start, visit, clock, monkeypatch
):
    monkeypatch.setattr("edo_gateway.sessions.idleness._WAIT_FOR_OTHER_WORKERS", 0)
    gateway = await start(session={"idle_timeout": 600}, oauth=LASTING)
    _, tokens = await connected(gateway, alice := visit(gateway))
    for _ in range(3):
        clock.advance(400)
        assert await works(gateway, tokens)
    assert await claims_of(alice) is None
    assert await works(gateway, tokens)
    assert len(await listed(gateway)) == 1
    await alice.sign_in("/ui")
    assert await works(gateway, tokens)
    clock.advance(601)
    assert not await works(gateway, tokens)


async def test_step_up_comes_before_consent(start, visit, provider, make_provider, clock):
    staff = await make_provider(name="staff")
    strict = {"providers": ["staff"], "acr_values": ["mfa"], "max_age": 300}
    routes = [{"path": "/mcp", "auth": ["oauth"], **strict}, {"path": "/ui", "providers": ["main"]}]
    gateway = await start(routes, providers=[provider.settings(), staff.settings()])
    alice, agent = visit(gateway), await Agent.registered(gateway, gateway.url + "/mcp")
    await alice.sign_in("/ui")
    location = (await alice.get(agent.link())).headers["Location"]
    assert location.startswith(staff.issuer)
    assert (query_of(location)["acr_values"], query_of(location)["max_age"]) == ("mfa", "300")
    staff.id_token_claims = {"acr": "password"}
    assert (await alice.visit(agent.link())).refusal == (403, "step_up_failed")
    staff.id_token_claims = {"acr": "mfa"}
    tokens = await agent.tokens(alice)
    assert (await use(gateway, tokens)).json["claims"]["acr"] == "mfa"

    clock.advance(301)
    assert consent_form(await alice.visit(agent.link()))  # the browser's step-up is not the token's
    stale = await use(gateway, tokens)
    assert stale.refusal == (401, "step_up_required")
    assert "insufficient_user_authentication" in stale.headers["WWW-Authenticate"]
    assert fault(await agent.refresh(tokens)) == ("invalid_grant", "step_up_required")


async def test_a_decision_points_step_up_reaches_the_client(start, visit, provider):
    async def pdp(request):
        if request.method != "POST":
            return web.Response(status=404)
        step_up = {"type": "step-up", "properties": {"acr_value": "mfa"}}
        return web.json_response({"decision": True, "context": {"obligations": [step_up]}})

    async with serving(pdp, port := free_port()):
        route = {"path": "/mcp", "auth": ["session", "oauth"], "policy": "remote"}
        gateway = await start([route], policy={"remote_url": f"http://127.0.0.1:{port}"})
        first = await gateway.get("/mcp", headers={"Accept": "text/event-stream"})
        assert "resource_metadata=" in first.headers["WWW-Authenticate"]
        agent, weak = await connected(gateway, alice := visit(gateway))
        assert 'acr_values="mfa"' in (await use(gateway, weak)).headers["WWW-Authenticate"]
        provider.id_token_claims = {"acr": "mfa"}
        assert await works(gateway, await agent.tokens(alice, acr_values="mfa"))
        assert (await use(gateway, weak)).refusal == (401, "step_up_required")


async def test_the_account_page_lists_and_ends_grants(gateway, alice, visit, provider, http):
    (_, first), (_, second) = await connected(gateway, alice), await connected(gateway, alice)
    form = {"grant": first["access_token"][8:32]}
    assert (await alice.get("/_edo/account")).text.count('name="grant"') == 2
    bob = visit(gateway)
    assert 'name="grant"' not in (await bob.sign_in("/_edo/account", provider, sub="bob")).text
    await bob.submit("/_edo/account/grants", form)
    assert (await alice.post("/_edo/account/grants", data=form)).refusal == (403, "cross_origin")
    assert await works(gateway, first)

    headers = bearer(first["access_token"])
    async with http.get(gateway.url + "/mcp/events", headers=headers) as stream:
        await stream.content.readany()
        assert (await alice.submit("/_edo/account/grants", form)).status == 303
        await asyncio.wait_for(asyncio.gather(stream.read(), return_exceptions=True), 30)
    assert (await works(gateway, first), await works(gateway, second)) == (False, True)
    assert form["grant"] not in (await alice.get("/_edo/account")).text


@pytest.mark.parametrize("most", [1, 2])
async def test_one_grant_too_many_ends_the_stalest(start, visit, most):
    gateway = await start(oauth={"registration": True, "max_grants_per_user": most})
    alice = visit(gateway)
    grants = [(await connected(gateway, alice))[1] for _ in range(most + 1)]
    assert [await works(gateway, each) for each in grants] == [False] + [True] * most
