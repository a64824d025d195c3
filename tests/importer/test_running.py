"""Imported settings, served: exactly the users that the old options describe get in."""

import asyncio

import pytest

from tests.support.gateway import bearer
from tests.support.programs import free_port
from tests.support.scripted_provider import ABSENT

REFUSED = (403, "sign_in_not_allowed")


@pytest.fixture
def serve(imported, start_gateway, provider, app):
    async def start(**options):
        address = f"127.0.0.1:{free_port()}"
        common = {
            "http_address": address,
            "redirect_url": f"http://{address}/oauth2/callback",
            "oidc_issuer_url": provider.issuer,
            "client_id": provider.client_id,
            "client_secret": provider.client_secret,
            "upstreams": [app.url],
        }
        result = await asyncio.to_thread(imported, **common | options)
        assert result.status == 0, result.report
        return await start_gateway(**result.document)

    return start


@pytest.fixture
def outcome(provider, visit):
    async def of(gateway, target="/", **claims):
        provider.user = {"sub": "u1", **claims}
        return (await visit(gateway).visit(target, headers={"Accept": "text/html"})).refusal

    return of


async def test_a_domain_a_group_and_open_paths(serve, outcome, provider, app):
    gateway = await serve(
        email_domains=["Example.org"],
        allowed_groups="staff,ops",
        skip_auth_routes=["GET=^/health$", "^/static/"],
        pass_access_token="true",
        pass_authorization_header=True,
    )
    ann = {"email": "Ann@example.ORG", "groups": ["ops", "x"]}
    assert await outcome(gateway, **ann) == (200, None)
    told = [app.last.headers[f"X-Forwarded-{name}"] for name in ("User", "Email", "Groups")]
    assert told == ["u1", "Ann@example.ORG", "ops,x"]
    assert app.last.headers["X-Forwarded-Access-Token"]
    assert app.last.headers["Authorization"].startswith("Bearer ey")
    asked = provider.seen("authorize")[-1].parameters
    assert asked["redirect_uri"] == f"{gateway.url}/oauth2/callback"
    for change in (
        {"email": "ann@notexample.org"},
        {"email": "ann@sub.example.org"},
        {"email": "ann@evil.test@example.org"},
        {"email_verified": False},
        {"email_verified": "false"},
        {"groups": ["Staff"]},
        {"groups": {"staff": "no"}},
    ):
        assert await outcome(gateway, **ann | change) == REFUSED, change
    requests = [
        "GET /health", "POST /static/a", "GET /static/", "HEAD /health", "POST /health",
        "GET /health/", "GET /healthy", "GET /static", "GET /x/static/", "GET /static/../x",
        "GET /static/%2e%2e/x", "GET /static%2Fa", "GET /STATIC/a", "GET /x?/static/",
        "GET /static/a%0Ab",
    ]  # fmt: skip
    passed = [each for each in requests if (await gateway.request(*each.split())).status == 200]
    assert passed == requests[:3]


@pytest.mark.parametrize(
    "fault", [{"email": "a@x.test"}, {"email_verified": False}, {"groups": []}]
)
async def test_userinfo_does_not_overrule_the_id_token(serve, outcome, provider, fault):
    gateway = await serve(allowed_groups="staff")
    provider.userinfo = {"email": "a@example.org", "email_verified": True, "groups": ["staff"]}
    assert await outcome(gateway) == (200, None)
    assert await outcome(gateway, **provider.userinfo | fault) == REFUSED


async def test_a_file_of_addresses_and_tokens(serve, outcome, provider, visit, app, tmp_path):
    file = tmp_path / "emails.txt"
    file.write_text("# guests\nGuest@mail.test\n")
    gateway = await serve(
        email_domains=".example.org",
        authenticated_emails_file="emails.txt",
        skip_jwt_bearer_tokens=True,
        pass_authorization_header=True,
    )
    for email, is_in in {
        "guest@mail.test": True,
        "bo@eu.example.org": True,
        "bo@example.org": False,
        "other@mail.test": False,
    }.items():
        assert await outcome(gateway, email=email) == ((200, None) if is_in else REFUSED)
        token = provider.access_token(provider.client_id, email=email)
        reply = await gateway.get("/", headers=bearer(token))
        assert reply.refusal == ((200, None) if is_in else (403, "not_allowed"))
        assert not is_in or app.last.headers.getall("Authorization") == [f"Bearer {token}"]
    assert await outcome(gateway, email="guest@mail.test", email_verified=False) == REFUSED

    guest = visit(gateway)
    await guest.sign_in("/", provider, sub="guest", email="guest@mail.test")
    file.write_text("other@mail.test\n")
    await gateway.reload()
    assert (await guest.get("/")).refusal == (403, "not_allowed")


async def test_that_file_admits_no_address_marked_unverified(serve, outcome, tmp_path):
    (tmp_path / "emails.txt").write_text("guest@mail.test\n")
    gateway = await serve(
        authenticated_emails_file="emails.txt", insecure_oidc_allow_unverified_email=True
    )
    assert await outcome(gateway, email="ann@example.org", email_verified=False) == (200, None)
    assert await outcome(gateway, email="guest@mail.test") == (200, None)
    for mark in (False, "false"):
        assert await outcome(gateway, email="guest@mail.test", email_verified=mark) == REFUSED


async def test_forward_auth(serve, outcome, provider, visit):
    gateway = await serve(
        upstreams="static://202",
        reverse_proxy="true",
        set_xauthrequest="true",
        email_domains="*",
        oidc_groups_claim="app.roles",
        allowed_groups=["editor"],
        skip_auth_regex=["^/(robots|humans)\\.txt$"],
    )

    def about(path):
        host = gateway.url.removeprefix("http://")
        return {"X-Forwarded-Method": "GET", "X-Forwarded-Host": host, "X-Forwarded-Uri": path}

    ann, editor = visit(gateway), {"app": {"roles": ["editor"]}}
    await ann.sign_in(provider=provider, sub="ann", email="ann@any.test", **editor)
    reply = await ann.get("/_edo/auth", headers=about("/wiki"))
    told = [reply.headers[f"X-Auth-Request-{name}"] for name in ("User", "Email", "Groups")]
    assert (reply.status, told) == (200, ["ann", "ann@any.test", "editor"])
    assert (await gateway.get("/_edo/auth", headers=about("/wiki"))).status != 200
    assert (await gateway.get("/_edo/auth", headers=about("/robots.txt"))).status == 200
    assert await outcome(gateway, "/_edo/account", email="bo@any.test") == REFUSED
    assert await outcome(gateway, "/_edo/account", **editor) == REFUSED


async def test_githubs_teams_and_users(serve, github, visit, app):
    client = github.settings()
    gateway = await serve(
        provider="github",
        client_id=client["client_id"],
        client_secret=client["client_secret"],
        login_url=f"{github.issuer}/authorize",
        redeem_url=f"{github.issuer}/access_token",
        validate_url=f"{github.url}/api/v3/user",
        github_org="Acme",
        github_team="dev, ops",
        github_users=["Guest"],
        email_domains="*",
    )
    for login, teams, is_in in (
        ("ann", [("Acme", "ops")], True),
        ("Guest", [], True),
        ("bo", [("Acme", "sales")], False),
        ("cy", [("Other", "dev")], False),
        ("Guest2", [("Acme", "dev-ops")], False),
    ):
        github.user["login"], github.teams = login, teams
        reply = await visit(gateway).visit("/", headers={"Accept": "text/html"})
        assert reply.refusal == ((200, None) if is_in else REFUSED), login
        assert not is_in or app.last.headers["X-Forwarded-User"] == login


@pytest.mark.parametrize("reply", [{}, {"id_token": ABSENT}])
async def test_userinfo_does_not_overrule_it_at_a_refresh(
    serve, provider, visit, app, clock, reply
):
    gateway = await serve()
    ann = visit(gateway)
    await ann.sign_in("/", provider, sub="ann", email="ann@example.org")
    provider.script(userinfo={"email": "boss@example.org", "groups": ["new"]}, refresh_reply=reply)
    clock.advance(provider.token_lifetime + 1)
    assert (await ann.get("/")).status == 200
    told = [app.last.headers[f"X-Forwarded-{name}"] for name in ("Email", "Groups")]
    assert told == ["ann@example.org", "new"]
