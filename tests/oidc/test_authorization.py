"""The authorization request, and the checks on what the browser brings back."""

from urllib.parse import parse_qsl, urlsplit

import pytest
from multidict import MultiDict

from edo_gateway.oidc.authorization import AuthorizationRequest, selector_url
from edo_gateway.oidc.provider import provider_behind_selector
from edo_gateway.oidc.settings import SelectorSettings
from tests.oidc.steps import RETURN, answered, refused, sign_in
from tests.support.scripted_provider import ABSENT


def query_of(url):
    return parse_qsl(urlsplit(url).query)


async def test_the_request_keeps_the_endpoints_query_and_its_own_protocol_values(provider, connect):
    provider.metadata = {"authorization_endpoint": lambda url: url + "?p=policy&state=theirs"}
    extras = {"audience": "api", "max_age": "900"}
    client = connect(provider.settings(authorization_parameters=extras))
    # The verifier and its challenge are those of RFC 7636, appendix B.
    verifier = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
    request = AuthorizationRequest(RETURN, "S", "N", verifier, acr_values=["a", "b"], max_age=0)

    url = await client.authorization_url(request, {"prompt": "login", "nonce": "chosen"})

    assert query_of(url) == [
        ("p", "policy"),
        ("response_type", "code"),
        ("scope", "openid profile email"),
        ("client_id", "gateway"),
        ("redirect_uri", RETURN),
        ("state", "S"),
        ("nonce", "N"),
        ("code_challenge", "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"),
        ("code_challenge_method", "S256"),
        ("acr_values", "a b"),
        ("max_age", "0"),
        ("audience", "api"),
        ("prompt", "login"),
    ]


@pytest.mark.parametrize("mode", [None, "query", "fragment", "form_post"])
@pytest.mark.parametrize("flow", ["code", "code id_token"])
async def test_every_flow_and_mode(provider, connect, flow, mode):
    client = connect(provider.settings(response_type=flow, response_mode=mode))
    assert (await sign_in(provider, client)).claims["sub"] == "alice"
    assert provider.seen("authorize")[0].parameters.get("response_mode") == mode


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ({"state": "another"}, "state_mismatch"),
        ({"state": "状態"}, "state_mismatch"),
        ({"state": ABSENT}, "state_mismatch"),
        ({"iss": "https://elsewhere.example"}, "response_issuer_mismatch"),
        ({"iss": "https://elsewhere.example", "error": "x"}, "response_issuer_mismatch"),
        ({"iss": ABSENT}, "response_issuer_missing"),
        ({"code": ABSENT}, "code_missing"),
        ({"code": "line\nbreak"}, "code_missing"),
        ({"code": "never-issued"}, "code_refused"),
        ({"error": "access_denied", "iss": ABSENT}, "access_denied"),
        ({"error": "login_required"}, "interaction_required"),
        ({"error": "temporarily_unavailable"}, "provider_unavailable"),
        ({"error": "invalid_scope"}, "authorization_refused"),
    ],
)
async def test_faulty_answers_are_refused(provider, client, answer, reason):
    provider.authorization_response = answer
    with refused(reason):
        await sign_in(provider, client)


async def test_a_repeated_parameter_is_refused(provider, client):
    request, answer = await answered(provider, client)
    with refused("authorization_response_invalid"):
        await client.check_authorization_response(
            request, MultiDict([*answer.items(), ("code", "second")])
        )


async def test_iss_may_be_absent_where_it_was_not_promised(provider, client):
    provider.metadata = {"authorization_response_iss_parameter_supported": ABSENT}
    provider.authorization_response = {"iss": ABSENT}
    assert (await sign_in(provider, client)).claims["sub"] == "alice"


async def test_error_text_is_short_and_on_one_line(provider, client):
    description = "no\r\n\x1b[2J\u202e" + "x" * 5000
    provider.authorization_response = {"error": "nope", "error_description": description}
    with refused("authorization_refused", '"nope" ("no ') as caught:
        await sign_in(provider, client)
    assert caught.value.message.isprintable()
    assert len(caught.value.message) < 300


@pytest.mark.parametrize("required", [True, False])
async def test_a_pushed_request_leaves_nothing_in_the_url(provider, connect, required):
    provider.metadata = {"require_pushed_authorization_requests": required}
    client = connect(provider.settings(pushed_authorization=not required))

    assert (await sign_in(provider, client)).claims["sub"] == "alice"

    assert provider.seen("authorize")[0].parameters.keys() == {"client_id", "request_uri"}


async def test_pushing_never_falls_back_to_a_plain_request(provider, connect):
    client = connect(provider.settings(pushed_authorization=True))
    for status, members in [(400, {"error": "invalid_request"}), (201, {})]:
        provider.fail("par", status, **members)
        with refused("pushed_request_refused"):
            await sign_in(provider, client)

    provider.metadata = {"pushed_authorization_request_endpoint": ABSENT}
    with refused("provider_metadata_invalid", "pushed_authorization_request_endpoint"):
        await sign_in(provider, connect(provider.settings(pushed_authorization=True)))


async def test_behind_a_selector_the_id_token_names_the_provider(make_provider, connect):
    first, second = await make_provider(name="first"), await make_provider(name="second")
    clients = [connect(first.settings()), connect(second.settings())]
    selector = SelectorSettings(url=f"{second.url}/authorize", client_id="gateway")
    request = AuthorizationRequest(RETURN)

    answer = await second.visit(selector_url(selector, request))
    chosen = provider_behind_selector(clients, answer)
    response = await chosen.check_authorization_response(request, answer, via_selector=True)
    assert (await chosen.redeem(response)).claims["iss"] == second.issuer

    with refused("id_token_issuer_unknown"):
        provider_behind_selector(clients[:1], answer)
    with refused("id_token_missing"):
        provider_behind_selector(clients, {"code": "c"})
    with refused("access_denied"):
        provider_behind_selector(clients, {"error": "access_denied"})

    second.issuer = first.issuer  # one provider poses as the other
    answer = await second.visit(selector_url(selector, request))
    chosen = provider_behind_selector(clients, answer)
    with refused("id_token_key_unknown"):
        await chosen.check_authorization_response(request, answer, via_selector=True)
    assert not first.seen("token")


@pytest.mark.parametrize("scopes", [["openid"], ["openid", "phone"]])
async def test_a_minimal_provider_behind_a_selector(provider, connect, scopes):
    """No metadata, kid, iss, at_hash, scope or userinfo, and the answer in the query."""
    provider.script(
        jwt_header={"kid": ABSENT},
        authorization_response={"iss": ABSENT},
        id_token_claims={"at_hash": ABSENT},
        token_reply={"scope": ABSENT},
    )
    url = f"{provider.url}/authorize"
    selector = SelectorSettings(url=url, client_id="gateway", scopes=scopes, response_mode="query")
    settings = provider.settings(
        discovery=False,
        authorization_endpoint=url,
        token_endpoint=f"{provider.url}/token",
        jwks_uri=f"{provider.url}/jwks",
    )
    client, request = connect(settings, selector), AuthorizationRequest(RETURN)

    answer = await provider.visit(selector_url(selector, request))
    response = await client.check_authorization_response(request, answer, via_selector=True)
    grant = await client.redeem(response)

    assert (grant.claims["sub"], grant.scopes) == ("alice", tuple(scopes))
