import re

import pytest

from edo_gateway.config.errors import ConfigError
from edo_gateway.pages.languages import LANGUAGES, choose_language, read_messages
from tests.support.programs import ROOT

HTML = {"Accept": "text/html"}


@pytest.fixture
def routes(app):
    return [{"path": "/open", "public": True, "upstream": app.url}]


@pytest.mark.parametrize(
    ("header", "language"),
    [
        ("", "en"),
        ("ja-JP,ja;q=0.9,en;q=0.8", "ja"),
        ("en-US,ja", "en"),
        ("de, en;q=0.2, JA;q=0.7", "ja"),
        ("ja;q=0", "en"),
        ("jav, ja;q=x", "en"),
    ],
)
def test_the_language_follows_the_browsers_weights(header, language):
    assert choose_language(header) == language


def test_every_message_is_in_every_language_with_the_same_values():
    for key, texts in read_messages([ROOT / "edo_gateway/pages/messages"]).items():
        assert set(texts) == set(LANGUAGES), key
        assert len({frozenset(re.findall(r"\{\w+\}", text)) for text in texts.values()}) == 1, key


async def test_a_browser_gets_a_page_in_its_language(start_gateway, routes):
    gateway = await start_gateway(routes=routes)
    page = await gateway.get("/<b>", headers=HTML | {"Accept-Language": "ja"})
    assert page.refusal == (404, "route_not_found")
    assert "ページが見つかりません" in page.text
    assert page.headers["X-Request-ID"] in page.text
    assert page.headers["Content-Security-Policy"].startswith("default-src 'none'; ")
    assert page.headers["Cache-Control"] == "no-store"


async def test_templates_and_messages_can_be_overridden(start_gateway, routes, tmp_path):
    (tmp_path / "error.html").write_text("{{ t(title_key) }} / {{ refusal.reason }}", "utf-16")
    (tmp_path / "ours.toml").write_text('status.404.title.en = "<Lost>"')
    gateway = await start_gateway(routes=routes, templates_dir=".")
    assert (await gateway.get("/", headers=HTML)).text == "&lt;Lost&gt; / route_not_found"


async def test_a_template_with_a_mistake_is_found_at_load(start_gateway, routes, tmp_path):
    (tmp_path / "error.html").write_text("fine\n{% if %}")
    with pytest.raises(ConfigError, match=r"error\.html: line 2"):
        await start_gateway(routes=routes, templates_dir=".")


async def test_a_template_that_fails_still_refuses(start_gateway, routes, tmp_path):
    (tmp_path / "error.html").write_text("{{ unknown }}")
    gateway = await start_gateway(routes=routes, templates_dir=".")
    assert (await gateway.get("/", headers=HTML)).json["error"] == "route_not_found"


def home_link(page):
    return next(iter(re.findall(r'id="home" href="(.*?)"', page.text)), None)


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ("/", "route_not_found"),
        ("/refresh", "return_target_missing"),
        ("/_edo/login?provider=gone", "provider_unknown"),
        ("/_edo/login?rd=//elsewhere.example", "return_target_invalid"),
    ],
)
async def test_a_page_with_no_other_way_on_leads_to_the_app(
    start_gateway, provider, app, target, reason
):
    routes = [{"path": path, "upstream": app.url} for path in ("/ui/admin", "/ui")]
    gateway = await start_gateway(providers=[provider.settings()], routes=routes)
    for headers in (HTML, HTML | {"Host": "unlisted.example"}):
        page = await gateway.get(target, headers=headers)
        assert page.refusal[1] == reason
        assert home_link(page) == f"{gateway.url}/ui"


async def test_a_page_leads_to_no_app_where_none_takes_a_session(start_gateway, routes):
    gateway = await start_gateway(routes=routes)
    assert home_link(await gateway.get("/", headers=HTML)) is None
