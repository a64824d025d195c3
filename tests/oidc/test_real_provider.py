"""This layer against oidc-provider, with Chromium carrying the front channel."""

import asyncio
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from edo_gateway.oidc.authorization import AuthorizationRequest
from edo_gateway.oidc.faults import ACCESS_TOKEN
from edo_gateway.oidc.jwts import parse_jwt
from tests.oidc.steps import refresh, refused
from tests.support.real_provider import MFA, PASSWORD


@pytest.fixture
async def site():
    """Stands where a gateway would, and notes what is posted to it."""
    posts = asyncio.Queue()

    async def handle(request):
        if request.method == "POST":
            posts.put_nowait((request.headers, dict(await request.post())))
        response = web.Response(text="here")
        response.set_cookie("lax", "1", samesite="Lax")
        return response

    async with RawTestServer(handle) as server:
        yield SimpleNamespace(url=f"http://127.0.0.1:{server.port}", posts=posts)


async def through_browser(page, site, client, at_provider=None, **asking):
    request = AuthorizationRequest(f"{site.url}/return", **asking)
    await page.goto(await client.authorization_url(request), wait_until="commit")
    if at_provider:
        await at_provider(page)
    await page.wait_for_url(f"{site.url}/return**")
    if client.settings.response_mode == "form_post":
        headers, answer = await site.posts.get()
        # What makes these tests real: the provider is another site, so a Lax cookie stays behind.
        assert (headers["Sec-Fetch-Site"], headers.get("Cookie")) == ("cross-site", None)
    else:
        answer = dict(parse_qsl(urlsplit(page.url).fragment or urlsplit(page.url).query))
    return await client.redeem(await client.check_authorization_response(request, answer))


async def test_every_flow_and_client_authentication(real_provider, page, site, connect):
    hybrid = {"response_type": "code id_token"}
    at_provider = real_provider.sign_in
    for method, metadata, settings in [
        ("client_secret_basic", {}, {}),
        ("client_secret_post", {"userinfo_signed_response_alg": "RS256"}, hybrid),
        (
            "none",
            {"id_token_signed_response_alg": "ES256"},
            hybrid | {"response_mode": "form_post"},
        ),
        (
            "private_key_jwt",
            {"require_pushed_authorization_requests": True},
            {"pushed_authorization": True},
        ),
    ]:
        registered = await real_provider.register(
            site.url, token_endpoint_auth_method=method, **metadata
        )
        client = connect(registered.settings(**settings))
        grant = await through_browser(page, site, client, at_provider)
        at_provider = None  # the provider knows the user from now on

        assert (grant.claims["sub"], grant.claims["email"]) == ("alice", "alice@example.org")
        assert [f.level for f in await client.diagnose(f"{site.url}/return")] == ["ok"]


async def test_step_up_refresh_and_both_logouts(real_provider, page, site, connect):
    registered = await real_provider.register(site.url, access_token_lifetime=120)
    client = connect(registered.settings())
    weak = await through_browser(page, site, client, real_provider.sign_in, acr_values=[PASSWORD])
    strong = await through_browser(
        page, site, client, real_provider.sign_in, acr_values=[MFA], max_age=300
    )
    assert (weak.id_token.acr, strong.id_token.acr) == (PASSWORD, MFA)
    assert strong.id_token.auth_time <= strong.expires_at - 119

    await real_provider.set_claims("alice", groups=["admins"])
    renewed = await refresh(client, strong)
    assert renewed.refresh_token != strong.refresh_token
    assert renewed.claims["groups"] == ["admins"]

    await page.goto(await client.end_session_url(renewed.id_token.text, f"{site.url}/", "s"))
    await real_provider.confirm_sign_out(page)
    await page.wait_for_url(f"{site.url}/?state=s")
    _, form = await site.posts.get()
    logout = await client.check_logout_token(form["logout_token"])
    assert (logout.sub, logout.sid) == ("alice", strong.id_token.sid)

    with refused("refresh_token_refused"):
        await refresh(client, renewed)
    assert (await registered.events())[-2:] == ["backchannel", "grant_error:invalid_grant"]


async def test_a_client_credentials_token_verifies(real_provider, connect):
    registered = await real_provider.register()
    token = parse_jwt(await registered.access_token("https://api.example.org"), ACCESS_TOKEN)
    issuer = connect(registered.settings()).issuer

    claims = await issuer.check_access_token(token, ["https://api.example.org"])

    assert (claims["sub"], claims["scope"]) == (registered.client_id, "reports:read")


async def test_diagnosis_finds_a_wrong_secret(real_provider, connect):
    client = connect((await real_provider.register()).settings(client_secret="mistyped"))

    finding = (await client.diagnose("http://127.0.0.1/return"))[-1]

    assert finding.level == "error"
    assert "client id or credentials" in finding.message
