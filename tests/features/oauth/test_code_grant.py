import asyncio
import json
from itertools import product

from aiohttp import encode_basic_auth

from edo_gateway.features.oauth import consent, grant
from tests.features.oauth.steps import INVALID, fault, use, works
from tests.sessions.steps import stored_keys
from tests.support.agent import REDIRECT_URI, Agent, consent_form, decide
from tests.support.gateway import bearer
from tests.support.visitor import query_of

SECRET = "a secret of the client's: +%"


async def test_from_the_first_refusal_to_the_app(gateway, agent, alice, app, logs):
    challenge = (await gateway.post("/mcp")).headers["WWW-Authenticate"]
    url = f"{gateway.url}/.well-known/oauth-protected-resource/mcp"
    assert challenge == f'Bearer resource_metadata="{url}"'
    [issuer] = (await gateway.get(url)).json["authorization_servers"]
    server = (await gateway.get(issuer + "/.well-known/oauth-authorization-server")).json
    assert (server["issuer"], server["code_challenge_methods_supported"]) == (issuer, ["S256"])
    assert server["registration_endpoint"] == issuer + "/_edo/oauth/register"

    page = await alice.visit(agent.link(scope="anything"))
    assert all(fact in page.text for fact in ("Agent", REDIRECT_URI, agent.resource))
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    answer = query_of((await decide(alice, page)).headers["Location"])
    assert (answer["state"], answer["iss"]) == ("the state", issuer)
    reply = await agent.redeem(answer["code"], resource=agent.resource + "/")
    tokens = reply.json
    assert (tokens["token_type"], tokens["expires_in"]) == ("Bearer", 3600)
    assert reply.headers["Cache-Control"] == "no-store"

    claims = (await use(gateway, tokens, "/mcp/below")).json["claims"]
    assert (claims["sub"], claims["email"]) == ("alice", "alice@example.org")
    assert (claims["credential"], claims["client_id"]) == ("oauth", agent.client_id)
    assert "at_tag" not in claims
    assert "Authorization" not in app.last.headers  # though the route has pass_credential

    keys = await stored_keys(gateway, "oauth-grant:*")
    kept = json.dumps([logs, list(keys), [await gateway.store.records.get(key) for key in keys]])
    secrets = answer["code"], tokens["access_token"], tokens["refresh_token"]
    assert not any(secret[-30:] in kept for secret in secrets)
    assert {"consent", "grant_issued"} <= {event["event"] for event in logs}


async def test_a_token_opens_one_route_and_makes_nothing(gateway, agent, alice, clock):
    tokens = await agent.tokens(alice)
    assert await works(gateway, tokens)
    for target in ("/other", "/_edo/me"):
        assert (await use(gateway, tokens, target)).refusal == (401, "token_wrong_resource")
    as_token = bearer(tokens["access_token"])
    for target in ("/_edo/account/keys", agent.link(), "/_edo/device"):
        assert (await alice.get(target, headers=as_token)).refusal == (403, "session_required")
    page = await alice.visit(agent.link())
    assert (await decide(alice, page, headers=as_token)).refusal == (403, "session_required")

    refused = await gateway.get("/mcp", headers=bearer(tokens["refresh_token"]))
    assert refused.refusal == (401, "token_unrecognized")
    for text in (tokens["access_token"][:-1] + "x", tokens["access_token"][:-2], "edo_oat_"):
        assert (await use(gateway, {"access_token": text})).refusal == INVALID
    clock.advance(3600)
    expired = await use(gateway, tokens)
    assert expired.refusal == (401, "oauth_token_expired")
    assert 'error="invalid_token", resource_metadata=' in expired.headers["WWW-Authenticate"]


async def test_no_route_hands_a_token_to_its_app(start, visit, app):
    routes = [
        {"path": "/mcp", "auth": ["oauth", "api_key", "session"], "pass_credential": True},
        {"path": "/keys", "auth": ["api_key", "session"], "pass_credential": True},
        {"path": "/ui", "pass_credential": True},
        {"path": "/open", "public": True},
    ]
    gateway = await start(routes)
    alice, agent = visit(gateway), await Agent.registered(gateway, gateway.url + "/mcp")
    tokens = await agent.tokens(alice)
    leaks = []
    for token in (tokens["access_token"], tokens["refresh_token"]):
        basic = {"Authorization": encode_basic_auth("anyone", token)}
        for headers, route in product((bearer(token), basic, {"X-API-Key": token}), routes):
            app.seen.clear()
            await alice.get(route["path"], headers=headers)
            leaks += [(route["path"], headers) for s in app.seen if s.headers.keys() & headers]
    assert leaks == []


async def test_scope_confers_nothing_so_no_refusal_asks_for_more(start, visit):
    gateway = await start([{"path": "/mcp", "auth": ["oauth", "session"], "permissions": ["read"]}])
    alice, agent = visit(gateway), await Agent.registered(gateway, gateway.url + "/mcp")
    tokens = await agent.tokens(alice, scope="read")
    for reply in (await use(gateway, tokens), await alice.get("/mcp")):
        assert reply.refusal == (403, "permission_missing")
        assert "WWW-Authenticate" not in reply.headers


async def test_a_token_is_for_one_tenant_and_one_host(start, visit):
    routes = [
        {"path": "/t/{id}/mcp", "auth": ["oauth"]},
        {"path": "/", "host": "*.example.org", "auth": ["oauth"]},
    ]
    gateway = await start(routes)
    port, alice = gateway.url.rpartition(":")[2], visit(gateway)
    agent = await Agent.registered(gateway, gateway.url + "/t/a/mcp")
    tokens = await agent.tokens(alice)
    assert await works(gateway, tokens, "/t/a/mcp/x")
    assert (await use(gateway, tokens, "/t/b/mcp")).reason == "token_wrong_resource"
    token = (await agent.tokens(alice, resource=f"HTTP://A.example.org:{port}"))["access_token"]
    for host, status in (("a", 200), ("b", 401), ("a", 200)):
        headers = bearer(token) | {"Host": f"{host}.example.org:{port}"}
        assert (await gateway.get("/x", headers=headers)).status == status


async def test_a_token_acts_on_no_second_resource(start, visit):
    gateway = await start([{"path": p, "auth": ["oauth"]} for p in ("/t/{id}", "/a", "/a/b")])
    alice, wrong = visit(gateway), "token_wrong_resource"
    for own, other in (("/t/a", "/t/b"), ("/a", "/a/b"), ("/a", "/t/b")):
        tokens = await (await Agent.registered(gateway, gateway.url + own)).tokens(alice)
        for place, reason in ((own, None), (other, wrong)):
            for method, named in (
                ("MOVE", {"Destination": place + "/y"}),
                ("PUT", {"Destination": place + "/y"}),
                ("GET", {"If": f'<{place}/y> (["etag"])'}),
            ):
                headers = bearer(tokens["access_token"]) | named
                reply = await gateway.request(method, own + "/x", headers=headers)
                assert reply.reason == reason, (own, method, named)
    for spelling in ("/a/%62", "/a/B", "/a//b"):
        assert (await use(gateway, tokens, spelling)).refusal == (400, "path_ambiguous")


async def test_a_client_may_leave_out_the_only_resource(start, visit):
    gateway = await start([{"path": "/mcp", "auth": ["oauth"]}])
    agent = await Agent.registered(gateway, None)
    assert await works(gateway, await agent.tokens(visit(gateway)))


async def test_faults_that_get_a_page(gateway, agent, alice):
    stranger = await Agent.registered(gateway, agent.resource, "https://stranger.example/cb")
    unknown = ("http://localhost:7000/callback", REDIRECT_URI + "/", REDIRECT_URI + "?a", "é\n")
    cases = [
        (agent.link(client_id="client-" + "0" * 32), "invalid_client"),
        (agent.link(client_id=None), "invalid_client"),
        (agent.link(state=["a", "b"]), "parameter_repeated"),
        (agent.link(state="s" * 8200), "return_target_too_long"),
        *((agent.link(redirect_uri=uri), "redirect_uri_unknown") for uri in unknown),
        (stranger.link(redirect_uri="https://stranger.example:444/cb"), "redirect_uri_unknown"),
        (stranger.link(code_challenge=None), "pkce_required"),  # no open redirect
    ]
    for link, reason in cases:
        reply = await alice.get(link, headers={"Accept": "text/html"})
        assert (reply.refusal, reply.headers.get("Location")) == ((400, reason), None)
        assert "text/html" in reply.headers["Content-Type"]


async def test_faults_that_go_back_to_the_client(gateway, agent, alice, logs):
    both = [agent.resource, gateway.url + "/other"]
    elsewhere = (gateway.url + "/ui", "https://else.example/mcp", "/mcp", agent.resource + "#a")
    cases = [
        ({"code_challenge": None}, "invalid_request", "pkce_required"),
        ({"code_challenge_method": "plain"}, "invalid_request", "pkce_required"),
        ({"code_challenge_method": None}, "invalid_request", "pkce_required"),
        ({"code_challenge": "short"}, "invalid_request", "parameter_invalid"),
        ({"max_age": "soon"}, "invalid_request", "parameter_invalid"),
        ({"response_type": 'token"é'}, "unsupported_response_type", "response_type_invalid"),
        ({"scope": "é"}, "invalid_scope", "scope_invalid"),
        ({"resource": None}, "invalid_target", "resource_missing"),
        ({"resource": both}, "invalid_target", "resource_ambiguous"),
        ({"resource": agent.resource + "/../ui"}, "invalid_target", "resource_unknown"),
        *(({"resource": url}, "invalid_target", "resource_unknown") for url in elsewhere),
    ]
    for change, error, reason in cases:
        location = (await alice.get(agent.link(**change))).headers["Location"]
        answer = query_of(location)
        assert location.startswith(REDIRECT_URI + "?")
        assert (answer["error"], answer["reason"]) == (error, reason), change
        assert (answer["state"], answer["iss"]) == ("the state", gateway.url)
    assert [event for event in logs if event["log_level"] == "error"] == []


async def test_consent(gateway, agent, alice, visit, provider, clock, monkeypatch):
    page = await alice.visit(agent.link())
    denied = query_of((await decide(alice, page, "deny")).headers["Location"])
    assert denied == {"error": "access_denied", "state": "the state", "iss": gateway.url}
    foreign = {"Origin": "https://else.example", "Sec-Fetch-Site": "same-site"}
    assert (await decide(alice, page, headers=foreign)).refusal == (403, "cross_origin")
    assert (await decide(alice, page, "maybe")).refusal == (400, "consent_invalid")
    bob = visit(gateway)
    await bob.sign_in("/ui", provider, sub="bob")
    assert (await decide(bob, page)).refusal == (400, "consent_invalid")
    assert (await decide(visit(gateway), page)).status in {400, 401}
    clock.advance(consent.TIME_TO_DECIDE)
    assert (await decide(alice, page)).refusal == (400, "consent_expired")
    assert not await stored_keys(gateway, "oauth-grant:*")

    await agent.tokens(alice)
    named = await Agent.registered(gateway, agent.resource, client_name="<b>Bank</b>\u202e\n")
    page = await alice.visit(named.link())  # one client's consent is not another's
    assert consent_form(page)
    assert ">&lt;b&gt;Bank&lt;/b&gt;</bdi>" in page.text

    monkeypatch.setattr(consent, "CONSENTS_PER_HOUR", 1)
    await gateway.reload()
    assert (await alice.visit(agent.link())).refusal == (429, "too_many_consents")


async def test_the_page_says_where_the_answer_goes(gateway, alice):
    for uri, place in (
        ("https://a.example?to=b.example", "<strong>a.example</strong>"),
        ("cursor://a.example/cb", "The app that opens cursor: links"),
        ("http://[::1]:7000/cb", "A program on this device"),
    ):
        agent = await Agent.registered(gateway, gateway.url + "/mcp", uri)
        page = await alice.visit(agent.link())
        assert place in page.text
        assert (await decide(alice, page)).headers["Location"].startswith(uri)


async def test_the_port_on_loopback_is_free(gateway, agent, alice):
    agent.redirect_uri = "http://127.0.0.1:50123/callback"
    assert await works(gateway, await agent.tokens(alice))


async def test_redeeming_a_code(gateway, agent, alice, clock):
    other = await Agent.registered(gateway, agent.resource)
    code, late = await agent.code(alice), await agent.code(alice)
    cases = [
        ({"code_verifier": "v" * 43}, "invalid_grant", "pkce_mismatch"),
        ({"code_verifier": None}, "invalid_grant", "pkce_mismatch"),
        ({"code_verifier": "é" * 43}, "invalid_grant", "pkce_mismatch"),
        ({"redirect_uri": "http://127.0.0.1:1/callback"}, "invalid_grant", "redirect_uri_mismatch"),
        ({"client_id": other.client_id}, "invalid_grant", "client_mismatch"),
        ({"client_id": "nobody"}, "invalid_client", "invalid_client"),
        ({"client_secret": "none was issued"}, "invalid_client", "client_authentication_failed"),
        ({"resource": gateway.url + "/other"}, "invalid_target", "resource_mismatch"),
        ({"grant_type": 'pass"word'}, "unsupported_grant_type", "grant_type_unsupported"),
        ({"grant_type": "refresh_token"}, "invalid_request", "parameter_missing"),
        ({"grant_type": "refresh_token", "refresh_token": code}, "invalid_grant", "grant_invalid"),
        ({"headers": {"Authorization": "Basic /w=="}}, "invalid_request", "parameter_invalid"),
    ]
    for change, *expected in cases:
        assert list(fault(await agent.redeem(code, **change))) == expected, change
    assert fault(await agent.redeem(code[:-2] + "zz")) == ("invalid_grant", "grant_invalid")

    tokens = (await agent.redeem(code)).json
    # Whoever only saw the code cannot end the grant with it.
    assert fault(await agent.redeem(code, code_verifier="v" * 43))[1] == "pkce_mismatch"
    assert await works(gateway, tokens)
    clock.advance(grant.CODE_LIFETIME)
    assert fault(await agent.redeem(late)) == ("invalid_grant", "grant_invalid")
    assert fault(await agent.redeem(code)) == ("invalid_grant", "code_reused")
    assert not await works(gateway, tokens)
    assert fault(await agent.refresh(tokens)) == ("invalid_grant", "grant_invalid")


async def test_a_code_that_is_raced_serves_once_and_then_nobody(gateway, agent, alice):
    code = await agent.code(alice)
    replies = await asyncio.gather(*(agent.redeem(code) for _ in range(4)))
    [won] = [reply.json for reply in replies if reply.status == 200]
    assert not await works(gateway, won)


async def test_refresh_tokens_rotate(start, visit, monkeypatch, clock):
    monkeypatch.setattr(grant, "GRACE", 100)
    gateway = await start()
    agent = await Agent.registered(gateway, gateway.url + "/mcp")
    first = await agent.tokens(visit(gateway), scope="read")
    assert fault(await agent.refresh(first, scope="write")) == ("invalid_scope", "scope_invalid")
    replies = await asyncio.gather(*(agent.refresh(first) for _ in range(4)))
    second = replies[0].json
    assert [reply.json for reply in replies] == [second] * 4  # as after a lost reply
    assert second["refresh_token"] != first["refresh_token"]

    forged = first["refresh_token"][:-20] + "0" * 20
    for text in (forged, second["access_token"]):
        assert fault(await agent.refresh({"refresh_token": text}))[1] == "grant_invalid"
    assert await works(gateway, second)
    clock.advance(101)
    assert fault(await agent.refresh(first)) == ("invalid_grant", "refresh_token_reused")
    assert not await works(gateway, first)
    assert not await works(gateway, second)


async def test_revocation(gateway, agent, alice):
    other = await Agent.registered(gateway, agent.resource)
    for kind in ("access_token", "refresh_token"):
        tokens = await agent.tokens(alice)
        assert fault(await other.post("revoke", token=tokens[kind]))[1] == "client_mismatch"
        for unknown in ("é", tokens[kind][:-8] + "0" * 8):
            assert (await agent.post("revoke", token=unknown)).status == 200
        assert await works(gateway, tokens)
        assert (await agent.post("revoke", token=tokens[kind])).status == 200
        assert not await works(gateway, tokens)
    assert (await alice.get("/ui")).status == 200


async def test_clients_with_secrets(start, visit):
    known = {"client_id": "reports", "client_secret": SECRET, "redirect_uris": [REDIRECT_URI]}
    gateway = await start(oauth={"registration": True, "clients": [known]})
    alice, resource = visit(gateway), gateway.url + "/mcp"
    own = await Agent.registered(gateway, resource, token_endpoint_auth_method="client_secret_post")
    listed = Agent(gateway, resource, "reports")
    for agent, secret in ((own, own.registration["client_secret"]), (listed, SECRET)):
        code = await agent.code(alice)
        wrong = {"Authorization": encode_basic_auth(agent.client_id, "wrong")}
        for change in ({}, {"client_secret": "wrong"}, {"headers": wrong}):
            reply = await agent.redeem(code, **change)
            assert (reply.status, fault(reply)[1]) == (401, "client_authentication_failed")
        assert reply.headers["WWW-Authenticate"].startswith("Basic ")
        tokens = (await agent.redeem(code, client_secret=secret)).json
        basic = {"Authorization": encode_basic_auth(agent.client_id, secret)}
        assert (await agent.refresh(tokens, client_id=None, headers=basic)).status == 200

    assert await works(gateway, tokens)
    await gateway.reload(oauth={})
    assert not await works(gateway, tokens)
