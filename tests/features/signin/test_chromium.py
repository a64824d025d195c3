"""Chromium against oidc-provider, which is on another site than the gateway."""

import asyncio
import json

import pytest
from aiohttp import web

from tests.sessions.steps import DAY, HOUR, answer_to, exchange, listed, stored_keys
from tests.support.browser import PHONE, screenshot
from tests.support.gateway import EchoApp, serving
from tests.support.programs import eventually, free_port
from tests.support.real_provider import MFA, PASSWORD
from tests.support.store import announce

_EDITOR = """<!doctype html><form method="post" action="/ui/save#saved"
enctype="multipart/form-data"><input name="text">
<input type="file" name="file"><button>Save</button></form>"""
ROUTES = [
    {"path": "/ui"},
    {"path": "/strong", "acr_values": [MFA]},
    {"path": "/recent", "max_age": "10m"},
    {"path": "/staff", "permissions": ["staff"]},
]


@pytest.fixture
async def app():
    echo = EchoApp()

    async def handle(request):
        if request.path == "/ui/edit":
            policy = {"Content-Security-Policy": "form-action 'self'"}
            return web.Response(text=_EDITOR, content_type="text/html", headers=policy)
        return await echo.handle(request)

    async with serving(handle, echo.port):
        yield echo


@pytest.fixture
def start_real(start, real_provider):
    async def start_real(registration=None, flow=None, **settings):
        listen = f"127.0.0.1:{free_port()}"
        client = await real_provider.register(f"http://{listen}", **registration or {})
        providers = [client.settings(**flow or {}), *settings.pop("more_providers", ())]
        gateway = await start(ROUTES, listen=listen, providers=providers, **settings)
        gateway.client = client
        return gateway

    return start_real


async def shown_at(page, url):
    """What the app shows, once the tab is at exactly that URL."""
    await eventually(lambda: page.url == url)
    return json.loads(await page.locator("pre").inner_text())


async def open_signed_in(page, real_provider, url, user="alice", **how):
    await page.goto(url, wait_until="commit")
    await real_provider.sign_in(page, user, **how)
    return await shown_at(page, url)


async def reason_on(page):
    return await page.locator("#reason").inner_text()


@pytest.mark.parametrize(
    ("registration", "flow"),
    [
        ({}, {}),
        ({}, {"response_type": "code id_token", "response_mode": "form_post"}),
        ({"token_endpoint_auth_method": "private_key_jwt"}, {"response_type": "code id_token"}),
    ],
    ids=["code", "hybrid by form post", "hybrid by fragment with private_key_jwt"],
)
async def test_the_fragment_survives_and_the_providers_never_shows(
    start_real, real_provider, page, app, registration, flow
):
    gateway = await start_real(registration, flow)
    shown = await open_signed_in(page, real_provider, f"{gateway.url}/ui/a?b=1#/part?c=%22d")
    assert (shown["claims"]["sub"], shown["target"]) == ("alice", "/ui/a?b=1")
    assert "code" not in app.last.headers.get("Referer", "")

    await page.goto(f"{gateway.url}/refresh?redirect_uri=/ui/plain", wait_until="commit")
    again = await shown_at(page, f"{gateway.url}/ui/plain")
    assert again["claims"]["at_tag"] != shown["claims"]["at_tag"]
    history = await (await page.context.new_cdp_session(page)).send("Page.getNavigationHistory")
    assert not [entry for entry in history["entries"] if "/return" in entry["url"]]


async def test_ten_tabs_at_once(start_real, real_provider, page):
    gateway = await start_real()
    await open_signed_in(page, real_provider, f"{gateway.url}/ui")
    tabs = [page, *[await page.context.new_page() for _ in range(9)]]
    for cookie in ("ended", "missing"):
        (session,) = await listed(gateway)
        await gateway.store.call("DEL", gateway.store.key("session", session["id"]))
        await announce(gateway.store, gateway.store.key("session", session["id"]), wait=False)
        if cookie == "missing":
            await page.context.clear_cookies(name="X-Edo-Auth-User")
        urls = {tab: f"{gateway.url}/ui/{cookie}/{n}#{n}" for n, tab in enumerate(tabs)}
        await asyncio.gather(*(tab.goto(url, wait_until="commit") for tab, url in urls.items()))
        for tab, url in urls.items():
            assert (await shown_at(tab, url))["claims"]["sub"] == "alice"
        assert len(await page.context.cookies(gateway.url)) == 1


async def test_the_back_button_and_a_stale_tab(start_real, real_provider, page, new_page):
    gateway, answers = await start_real(), []
    page.on("request", lambda r: answers.append(r.url) if "/return?" in r.url else None)
    await page.goto(f"{gateway.url}/_edo/healthz")
    await open_signed_in(page, real_provider, f"{gateway.url}/ui/page")
    await page.go_back()
    assert page.url.startswith(real_provider.issuer)
    await page.go_back()
    assert page.url == f"{gateway.url}/_edo/healthz"
    await page.goto(answers[0])
    assert (await shown_at(page, f"{gateway.url}/ui"))["claims"]["sub"] == "alice"

    stranger = await new_page(locale="ja", **PHONE)
    await stranger.goto(answers[0])
    assert await reason_on(stranger) == "state_unknown"
    await screenshot(stranger, "stale-ja-phone")
    await stranger.locator("#retry").click()
    await real_provider.sign_in(stranger, "bob")
    assert (await shown_at(stranger, f"{gateway.url}/ui"))["claims"]["sub"] == "bob"


async def test_a_form_is_sent_once_after_the_session_ended(start_real, real_provider, page, app):
    gateway = await start_real(flow={"response_mode": "form_post"})
    await open_signed_in(page, real_provider, f"{gateway.url}/ui")
    await page.goto(f"{gateway.url}/ui/edit")
    await page.locator("[name=text]").fill("長い文章")
    upload = {"name": "a.bin", "mimeType": "image/png", "buffer": bytes(range(256))}
    await page.locator("[name=file]").set_input_files(upload)
    await real_provider.sign_out(await page.context.new_page())
    assert await listed(gateway) == []

    await page.get_by_role("button", name="Save").click()
    await real_provider.sign_in(page)
    assert (await shown_at(page, f"{gateway.url}/ui/save#saved"))["method"] == "POST"
    await page.reload()
    (post,) = (seen for seen in app.seen if seen.method == "POST")
    assert "長い文章".encode() in post.body
    assert upload["buffer"] in post.body
    assert post.headers["Referer"] == f"{gateway.url}/ui/edit"


async def test_refresh_step_up_and_switching_account(start_real, real_provider, page, clock):
    gateway = await start_real({"access_token_lifetime": 40})
    old = (await open_signed_in(page, real_provider, f"{gateway.url}/ui"))["claims"]
    await real_provider.set_claims("alice", name="Alice Renamed")
    clock.advance(40)
    await page.reload()
    new = (await shown_at(page, f"{gateway.url}/ui"))["claims"]
    assert new["name"] == "Alice Renamed"
    assert new["at_tag"] != old["at_tag"]
    assert (await gateway.client.events()).count("grant:refresh_token") == 1

    await page.goto(f"{gateway.url}/recent", wait_until="commit")
    assert "auth_time" in (await shown_at(page, f"{gateway.url}/recent"))["claims"]
    await page.goto(f"{gateway.url}/strong", wait_until="commit")
    await real_provider.sign_in(page, acr=PASSWORD)
    assert await reason_on(page) == "step_up_failed"
    await screenshot(page, "step-up-failed")
    await page.locator("#retry").click()
    await real_provider.sign_in(page)
    assert (await shown_at(page, f"{gateway.url}/strong"))["claims"]["acr"] == MFA

    await page.goto(f"{gateway.url}/staff")
    await page.locator("#switch-account").click()
    await real_provider.sign_in(page, "bob")
    await page.get_by_text("You are signed in as bob").wait_for()


async def test_the_chooser_the_account_page_and_logout(
    start_real, real_provider, provider, new_page
):
    others = [provider.settings(name="partners", label="Partner companies")]
    gateway = await start_real(flow={"label": "Staff"}, more_providers=others)
    desk, phone = await new_page(), await new_page(locale="ja", **PHONE)
    pages = {"en": desk, "ja-phone": phone}
    for name, page in pages.items():
        await page.goto(f"{gateway.url}/ui#kept")
        await screenshot(page, f"chooser-{name}")
        await page.get_by_role("link", name="Staff").click()
        await real_provider.sign_in(page)
        tag = (await shown_at(page, f"{gateway.url}/ui#kept"))["claims"]["at_tag"]
    for name, page in pages.items():
        await page.goto(f"{gateway.url}/_edo/logout")
        await screenshot(page, f"logout-{name}")
        await page.goto(f"{gateway.url}/_edo/account")
        await screenshot(page, f"account-{name}")
        assert await page.locator("#sessions li").count() == 2
        assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    await desk.get_by_role("button", name="End", exact=True).click()
    await desk.locator("#sessions li").nth(1).wait_for(state="detached")
    assert (await exchange(gateway, tag)).reason == "tag_unknown"
    await desk.locator("#sign-out").click()
    await real_provider.confirm_sign_out(desk)
    await desk.get_by_role("heading", name="You are signed out").wait_for()
    await screenshot(desk, "signed-out-en")
    await desk.locator("#sign-in").click()
    await desk.get_by_role("link", name="Staff").click()
    await desk.get_by_label("User").wait_for()
    assert not await stored_keys(gateway, "session:*")


async def test_a_fragment_crosses_hosts_and_survives_a_renewal(start, provider, page, clock):
    port = free_port()
    await start(
        [{"host": "wiki.site.localhost", "path": "/"}],
        listen=f"127.0.0.1:{port}",
        public_url=f"http://auth.site.localhost:{port}",
        session={"cookie_domain": "site.localhost"},
        providers=[provider.settings(response_type="code id_token")],
    )
    for visit in (1, 2):
        url = f"http://wiki.site.localhost:{port}/page/{visit}#part"
        await page.goto(url, wait_until="commit")
        assert (await shown_at(page, url))["claims"]["sub"] == "alice"
        assert len(provider.seen("authorize")) == visit
        clock.advance(6 * DAY + HOUR)


@pytest.mark.parametrize("mode", ["query", "form_post"])
async def test_a_link_from_another_site_never_arrives_as_the_apps_own(
    start, provider, visit, page, app, mode
):
    gateway = await start(providers=[provider.settings(response_mode=mode)])
    strict = {"name": "own", "value": "1", "url": gateway.url, "sameSite": "Strict"}
    await page.context.add_cookies([strict])
    elsewhere = f"http://localhost:{app.port}/"

    async def arrival(source, link, target):
        await page.goto(source)
        await page.evaluate("link => { location.href = link }", gateway.url + link)
        await shown_at(page, gateway.url + target)
        seen = next(s for s in reversed(app.seen) if s.target == target.partition("#")[0])
        return seen.headers["Sec-Fetch-Site"], seen.headers.get("Cookie")

    theirs = await answer_to(await visit(gateway).get("/ui/theirs"), provider)
    for link, target in [
        ("/ui/first#part", "/ui/first#part"),
        ("/refresh?redirect_uri=/ui/again", "/ui/again"),
        ("/_edo/resume?redirect_uri=/ui/resumed", "/ui/resumed"),
        (theirs.replace("?", "#"), "/ui/theirs"),
    ]:
        assert await arrival(elsewhere, link, target) == ("cross-site", None)
        await page.go_back()
        assert page.url == elsewhere
    own = await arrival(f"{gateway.url}/ui", "/refresh?redirect_uri=/ui/own", "/ui/own")
    assert own == ("same-origin", "own=1")


async def test_sign_in_works_without_scripts(gateway, new_page):
    page = await new_page(java_script_enabled=False)
    await page.goto(f"{gateway.url}/ui", wait_until="commit")
    assert (await shown_at(page, f"{gateway.url}/ui"))["claims"]["sub"] == "alice"
