"""The demo provider keeps to the protocol, as the gateway's own client finds."""

import dataclasses
import time
from urllib.parse import parse_qsl, urlsplit

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from edo_gateway.demo.oauth import Client
from edo_gateway.demo.pages import DemoPages
from edo_gateway.demo.provider import DemoProvider
from edo_gateway.oidc.authorization import AuthorizationRequest
from edo_gateway.oidc.provider import Provider
from edo_gateway.oidc.settings import ProviderSettings
from tests.oidc.steps import RETURN, refresh, refused
from tests.support.programs import free_port


@pytest.fixture
async def client():
    port, application = free_port(), web.Application()
    issuer = f"http://localhost:{port}"
    application.add_routes(DemoProvider(issuer, Client("id", "s", RETURN), DemoPages()).routes())
    client = Provider(ProviderSettings(issuer=issuer, client_id="id", client_secret="s"), time.time)
    async with TestServer(application, port=port):
        yield client
        await client.close()


@pytest.fixture
async def visit():
    """The status and Location that a browser with cookies gets. With a user, it clicks on them."""
    async with aiohttp.ClientSession() as browser:

        async def go(url, user=None, origin=None):
            headers = {"Origin": origin or f"http://{urlsplit(url).netloc}"}
            method, form = ("POST", {"user": user}) if user else ("GET", None)
            options = {"data": form, "headers": headers, "allow_redirects": False}
            async with browser.request(method, url, **options) as reply:
                return reply.status, reply.headers.get("Location")

        yield go


async def approved(client, visit):
    request = AuthorizationRequest(RETURN)
    _, location = await visit(await client.authorization_url(request), "bob")
    answer = dict(parse_qsl(urlsplit(location).query))
    return await client.check_authorization_response(request, answer)


async def test_sign_in_refresh_and_logout(client, visit):
    response = await approved(client, visit)
    first = await client.redeem(response)
    assert (first.claims["email"], first.claims["groups"]) == ("bob@example.org", ["staff"])
    with refused("code_refused"):
        await client.redeem(response)

    second = await refresh(client, first)
    assert second.claims == first.claims
    with refused("refresh_token_refused"):
        await refresh(client, first)

    elsewhere = await client.end_session_url(second.id_token.text, "https://elsewhere.example/")
    assert await visit(elsewhere) == (302, "https://app.example.org")
    with refused("refresh_token_refused"):
        await refresh(client, second)


async def test_a_code_needs_its_verifier_and_the_secret(client, visit):
    response = await approved(client, visit)
    stranger = Provider(client.settings.model_copy(update={"client_secret": None}), time.time)
    with refused("client_refused"):
        await stranger.redeem(response)
    await stranger.close()

    with refused("code_refused"):
        await client.redeem(dataclasses.replace(response, request=AuthorizationRequest(RETURN)))


async def test_when_the_user_is_asked(client, visit):
    async def status(extra=None, redirect_uri=RETURN, **click):
        url = await client.authorization_url(AuthorizationRequest(redirect_uri), extra)
        return (await visit(url, **click))[0]

    assert await status() == 200
    assert await status(user="nobody") == 200
    assert await status(user="alice", origin="https://elsewhere.example") == 200
    assert await status(user="alice", redirect_uri="https://elsewhere.example/return") == 400
    assert await status(user="alice") == 302
    assert await status() == 302
    assert await status({"prompt": "select_account"}) == 200
    assert await status({"max_age": "0"}) == 200
    assert [finding.level for finding in await client.diagnose(RETURN)] == ["ok"]
