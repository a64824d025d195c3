"""Userinfo, and the claims that a session ends up with."""

import json

import pytest
from aiohttp import web

from edo_gateway.core.claims import GATEWAY_CLAIMS
from tests.oidc.steps import refused, sign_in
from tests.support.scripted_provider import ABSENT, SigningKey


@pytest.mark.parametrize("signed", [False, True])
async def test_userinfo_adds_claims_and_protocol_ones_are_dropped(provider, client, signed):
    groups = [f"team {number}, 開発" for number in range(500)]
    provider.script(signed_userinfo=signed, user={"sub": "alice", "name": "old"})
    provider.userinfo = {"name": "山田 花子", "groups": groups}
    provider.id_token_claims = {"s_hash": "of the state"}

    grant = await sign_in(provider, client)

    expected = {"iss": provider.issuer, "sub": "alice", "name": "山田 花子", "groups": groups}
    assert grant.claims == expected
    assert provider.seen("userinfo")[0].headers["Authorization"] == f"Bearer {grant.access_token}"


async def test_verified_as_text_becomes_a_boolean(provider, client):
    provider.userinfo = {"email_verified": "false", "phone_number_verified": "true", "x": "true"}
    claims = (await sign_in(provider, client)).claims
    assert [claims[name] for name in provider.userinfo] == [False, True, "true"]


async def test_userinfo_is_optional(provider, connect):
    await sign_in(provider, connect(provider.settings(userinfo=False)))
    provider.metadata = {"userinfo_endpoint": ABSENT}
    assert (await sign_in(provider, connect(provider.settings()))).claims["sub"] == "alice"
    assert not provider.seen("userinfo")


async def test_userinfo_cannot_say_who_the_user_is_or_how_they_signed_in(provider, client):
    provider.userinfo = {"iss": "https://elsewhere.example", "acr": "gold", "auth_time": 1}
    provider.userinfo |= {"amr": ["mfa"], "tid": "another-tenant"}
    claims = (await sign_in(provider, client)).claims
    assert claims == provider.user | {"iss": provider.issuer}


async def test_rights_come_only_through_the_mapping(provider, connect):
    provider.user |= dict.fromkeys(GATEWAY_CLAIMS, "forged") | {"groups": ["a", "b"], "hd": "acme"}
    assert (
        not GATEWAY_CLAIMS & (await sign_in(provider, connect(provider.settings()))).claims.keys()
    )

    settings = provider.settings(
        permissions_claim="groups", permissions_map={"a": ["read"]}, org_claim="hd", claims=["name"]
    )
    assert (await sign_in(provider, connect(settings))).claims == {
        "iss": provider.issuer,
        "sub": "alice",
        "name": "Alice Example",
        "permissions": ["read"],
        "org": "acme",
    }


@pytest.mark.parametrize(
    ("signed", "claims", "reason"),
    [
        (False, {"sub": "bob"}, "userinfo_subject_mismatch"),
        (False, {"sub": ABSENT}, "userinfo_subject_mismatch"),
        (False, {"deep": json.loads('{"a":' * 300 + "1" + "}" * 300)}, "userinfo_claim_invalid"),
        (True, {"sub": "bob"}, "userinfo_subject_mismatch"),
        (True, {"iss": "https://elsewhere.example"}, "userinfo_issuer_mismatch"),
        (True, {"aud": "another-client"}, "userinfo_audience_mismatch"),
    ],
)
async def test_faulty_claims_are_refused(provider, client, signed, claims, reason):
    provider.script(signed_userinfo=signed, userinfo=claims)
    with refused(reason):
        await sign_in(provider, client)


@pytest.mark.parametrize(
    ("status", "content_type", "body", "reason"),
    [
        (401, "application/json", "{}", "userinfo_refused"),
        (503, "text/html", "", "provider_unavailable"),
        (200, "text/html", "<h1>Sign in</h1>", "userinfo_malformed"),
        (200, "application/json", "[]", "userinfo_malformed"),
        (200, "application/jwt", "é", "userinfo_malformed"),
        (
            200,
            "application/jwt",
            SigningKey().sign({}, {"alg": "none"}),
            "userinfo_algorithm_refused",
        ),
    ],
    ids=range(6),
)
async def test_faulty_replies_are_refused(provider, client, status, content_type, body, reason):
    reply = web.Response(status=status, content_type=content_type, text=body)
    provider.intercept["userinfo"] = lambda _: reply
    with refused(reason):
        await sign_in(provider, client)
