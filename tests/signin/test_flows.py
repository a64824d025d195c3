import pytest


@pytest.mark.parametrize("response_type", ["code", "code id_token"])
@pytest.mark.parametrize("response_mode", ["query", "fragment", "form_post"])
async def test_every_flow_ends_on_the_page_that_was_asked_for(
    start, provider, visit, app, response_type, response_mode
):
    flow = provider.settings(response_type=response_type, response_mode=response_mode)
    visitor = visit(await start(providers=[flow]))
    await visitor.sign_in("/ui/a%2Fb?q=1&r=%E3%81%82")
    assert app.last.target == "/ui/a%2Fb?q=1&r=%E3%81%82"
    assert app.last.claims["sub"] == "alice"
    assert "Cookie" not in app.last.headers
    assert "This browser" in (await visitor.get("/_edo/account")).text
    assert (await visitor.follow(await visitor.sign_out())).url.count("/_edo/signed-out") == 1
