"""What the app is told about the caller, and how several kinds of credential share a route."""

import pytest

from edo_gateway.config.errors import ConfigError

CLAIMS = {"sub": "u1", "name": " 山田\r\nX: 100%", "groups": ["a,b", "c"], "age": {"years": 7}}


@pytest.fixture
async def gateway(start_gateway, app, provider):
    headers = {"X-Name": "name", "X-Groups": "groups", "X-Years": "age.years", "X-Mail": "email"}
    return await start_gateway(
        providers=[provider.settings()],
        routes=[
            {"path": "/plain", "upstream": app.url, "claim_headers": headers},
            {"path": "/few", "upstream": app.url, "claims": ["groups"]},
            {"path": "/open", "upstream": app.url, "public": True},
            {"path": "/both", "upstream": app.url, "auth": ["session", "api_key"]},
        ],
    )


@pytest.fixture
async def user(gateway, visit, provider):
    visitor = visit(gateway)
    await visitor.sign_in("/few", provider, **CLAIMS)
    return visitor


async def test_claims_as_plain_headers(user, app):
    await user.get("/plain", headers={"X-Mail": "forged", "x_name": "forged"})
    assert app.last.headers["X-Name"] == "%20%E5%B1%B1%E7%94%B0%0D%0AX:%20100%25"
    assert (app.last.headers["X-Groups"], app.last.headers["X-Years"]) == ("a%2Cb,c", "7")
    assert "forged" not in app.last.headers.values()


async def test_another_routes_claim_header_cannot_be_forged_on_a_public_one(user, app):
    await user.get("/open", headers={"X-Name": "forged"})
    assert {"X-Name", "X-Edo-User", "Cookie"}.isdisjoint(app.last.headers)


async def test_a_filter_keeps_the_claims_that_name_the_caller(user):
    claims = (await user.get("/few")).json["claims"]
    assert sorted(claims) == ["at_exp", "at_tag", "groups", "iss", "sub"]
    assert (await user.get("/_edo/me")).json.items() >= CLAIMS.items()


async def test_a_bad_token_never_falls_through_to_the_cookie(user, app):
    unknown = {"Authorization": "Bearer whatever"}
    assert (await user.get("/both", headers=unknown)).refusal == (401, "token_unrecognized")
    assert (await user.get("/both", headers={"X-API-Key": "whatever"})).status == 401
    # Where the route takes no token, the header is the app's own business.
    assert (await user.get("/few", headers=unknown)).status == 200
    assert app.last.headers["Authorization"] == "Bearer whatever"


async def test_a_route_cannot_take_a_credential_that_is_not_set_up(start_gateway, app):
    with pytest.raises(ConfigError, match=r'route /ui: takes "app", which needs an \[apps\]'):
        await start_gateway(routes=[{"path": "/ui", "upstream": app.url, "auth": ["app"]}])


async def test_a_route_without_sessions_asks_for_a_token_and_not_a_sign_in(start_gateway, app):
    gateway = await start_gateway(routes=[{"path": "/", "upstream": app.url, "auth": ["api_key"]}])
    reply = await gateway.get("/")
    assert reply.refusal == (401, "credential_missing")
    assert "`Authorization: Bearer`" in reply.json["message"]
