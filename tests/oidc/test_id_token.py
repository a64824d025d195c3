"""Each fault of an ID token is refused for its own reason, wherever the token arrives."""

import hmac
import json

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.oidc.steps import answered, refresh, refused, sign_in
from tests.support.scripted_provider import ABSENT, LOGOUT_EVENT, SigningKey, b64

HYBRID = {"response_type": "code id_token"}
FAULTS = [
    ({"iss": "https://elsewhere.example"}, "id_token_issuer_mismatch"),
    ({"iss": lambda iss: iss + "/"}, "id_token_issuer_mismatch"),
    ({"iss": lambda iss: [iss]}, "id_token_issuer_mismatch"),
    ({"iss": ABSENT}, "id_token_issuer_mismatch"),
    ({"aud": "another-client"}, "id_token_audience_mismatch"),
    ({"aud": "gateway-2"}, "id_token_audience_mismatch"),
    ({"aud": {"gateway": 1}}, "id_token_audience_mismatch"),
    ({"aud": []}, "id_token_audience_mismatch"),
    ({"aud": ABSENT}, "id_token_audience_mismatch"),
    ({"aud": ["gateway", "another-client"]}, "id_token_azp_mismatch"),
    ({"azp": "another-client"}, "id_token_azp_mismatch"),
    ({"exp": lambda exp: exp - 661}, "id_token_expired"),
    ({"exp": 0}, "id_token_expired"),
    ({"exp": ABSENT}, "id_token_claim_missing"),
    ({"exp": str}, "id_token_claim_invalid"),
    ({"exp": True}, "id_token_claim_invalid"),
    ({"exp": 1e300}, "id_token_claim_invalid"),
    ({"exp": float("nan")}, "id_token_malformed"),
    ({"iat": ABSENT}, "id_token_claim_missing"),
    ({"iat": lambda iat: iat + 120}, "id_token_not_yet_valid"),
    ({"nbf": 2**40}, "id_token_not_yet_valid"),
    ({"sub": ABSENT}, "id_token_claim_missing"),
    ({"sub": ""}, "id_token_claim_invalid"),
    ({"sub": 7}, "id_token_claim_invalid"),
    ({"sub": "a" * 256}, "id_token_claim_invalid"),
    ({"nonce": "from-another-sign-in"}, "nonce_mismatch"),
    ({"nonce": "ノンス"}, "nonce_mismatch"),
    ({"events": {LOGOUT_EVENT: {}}}, "id_token_wrong_type"),
    ({"deep": json.loads("[" * 300 + "]" * 300)}, "id_token_claim_invalid"),
    ({"padding": "x" * 200_000}, "id_token_malformed"),
]


@pytest.mark.parametrize(("claims", "reason"), FAULTS)
async def test_faulty_claims_are_refused_in_all_three_places(provider, connect, claims, reason):
    client = connect(provider.settings())
    grant = await sign_in(provider, client)
    provider.id_token_claims = provider.refresh_id_token_claims = claims
    with refused(reason):
        await sign_in(provider, client)

    provider.id_token_claims = {}
    with refused(reason):
        await refresh(client, grant)

    if "padding" not in claims:  # too long for a URL
        provider.front_id_token_claims = claims
        provider.requests.clear()
        with refused(reason):
            await sign_in(provider, connect(provider.settings(**HYBRID)))
        assert not provider.seen("token")


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ({"id_token_claims": {"nonce": ABSENT}}, "nonce_mismatch"),
        ({"id_token_claims": {"at_hash": "AAAAAAAAAAAAAAAAAAAAAA"}}, "at_hash_mismatch"),
        ({"id_token_claims": {"at_hash": ""}}, "at_hash_mismatch"),
        ({"jwt_header": {"alg": "none"}}, "id_token_algorithm_refused"),
        ({"jwt_header": {"alg": "RS256"}}, "id_token_key_unknown"),
        ({"jwt_header": {"alg": "ES384"}}, "id_token_key_unknown"),
        ({"jwt_header": {"alg": ABSENT}}, "id_token_malformed"),
        ({"jwt_header": {"kid": ["a"]}}, "id_token_malformed"),
        ({"jwt_header": {"crit": ["b64"], "b64": False}}, "id_token_malformed"),
        ({"jwt_header": {"typ": "at+jwt"}}, "id_token_wrong_type"),
        ({"jwt_header": {"typ": "application/Logout+JWT"}}, "id_token_wrong_type"),
        ({"signing_key": SigningKey()}, "id_token_key_unknown"),
        (
            {"signing_key": SigningKey(), "jwt_header": {"kid": ABSENT}},
            "id_token_signature_invalid",
        ),
        ({"token_reply": {"id_token": ABSENT}}, "id_token_missing"),
        ({"token_reply": {"id_token": "opaque"}}, "id_token_malformed"),
        ({"token_reply": {"id_token": "a.b.c.d.e"}}, "id_token_malformed"),
        (
            {"token_reply": {"id_token": lambda token: token.rpartition(".")[0] + "."}},
            "id_token_signature_invalid",
        ),
    ],
)
async def test_faulty_tokens_are_refused(provider, client, script, reason):
    provider.script(**script)
    with refused(reason):
        await sign_in(provider, client)
    assert not provider.seen("userinfo")


@pytest.mark.parametrize("algorithm", ["RS256", "PS384", "ES256", "ES512", "EdDSA"])
async def test_each_algorithm_verifies_and_catches_an_altered_payload(
    make_provider, connect, algorithm
):
    provider = await make_provider(algorithm=algorithm)
    client = connect(provider.settings(**HYBRID))
    grant = await sign_in(provider, client)
    assert grant.id_token.algorithm == algorithm

    head, _, signature = grant.id_token.text.split(".")
    payload = b64(json.dumps(dict(grant.id_token.claims, sub="root")).encode())
    provider.token_reply = {"id_token": f"{head}.{payload}.{signature}"}
    with refused("id_token_signature_invalid"):
        await sign_in(provider, client)


async def test_a_public_key_is_never_an_hmac_secret(provider, client):
    key = provider.keys[0]
    pem = key.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)

    def forged(token):
        head = b64(json.dumps({"alg": "HS256", "kid": key.kid}).encode())
        signed = f"{head}.{token.split('.')[1]}"
        return f"{signed}.{b64(hmac.digest(pem, signed.encode(), 'sha256'))}"

    provider.token_reply = {"id_token": forged}
    with refused("id_token_algorithm_refused"):
        await sign_in(provider, client)


async def test_a_key_that_the_token_brings_along_is_not_used(provider, client, make_provider):
    stranger = await make_provider()
    provider.signing_key = stranger.keys[0]
    provider.jwt_header = {"jwk": stranger.keys[0].jwk(), "jku": f"{stranger.url}/jwks"}
    with refused("id_token_key_unknown"):
        await sign_in(provider, client)
    assert not stranger.requests


async def test_algorithms_can_be_pinned(provider, connect):
    with refused("id_token_algorithm_refused", '"ES256"'):
        await sign_in(provider, connect(provider.settings(algorithms=["RS256"])))


@pytest.mark.parametrize(
    ("script", "reason", "redemptions"),
    [
        ({"front_id_token_claims": {"c_hash": ABSENT}}, "c_hash_mismatch", 0),
        ({"front_id_token_claims": {"nonce": ABSENT}}, "nonce_mismatch", 0),
        ({"authorization_response": {"code": "someone-elses"}}, "c_hash_mismatch", 0),
        ({"authorization_response": {"id_token": ABSENT}}, "id_token_missing", 0),
        ({"back_id_token_claims": {"nonce": "another"}}, "nonce_mismatch", 1),
        ({"back_id_token_claims": {"sub": "bob"}}, "subject_mismatch", 1),
    ],
)
async def test_hybrid_faults(provider, connect, script, reason, redemptions):
    provider.script(**script)
    with refused(reason):
        await sign_in(provider, connect(provider.settings(**HYBRID)))
    assert len(provider.seen("token")) == redemptions


async def test_the_code_flow_ignores_an_id_token_from_the_browser(provider, client):
    request, answer = await answered(provider, client)
    response = await client.check_authorization_response(request, answer | {"id_token": "x.y.z"})
    assert response.id_token is None


async def test_a_minute_of_skew_is_allowed_and_more_is_named(provider, client):
    provider.skew = 55
    assert (await sign_in(provider, client)).id_token.sub == "alice"
    provider.skew = -630
    assert (await sign_in(provider, client)).id_token.sub == "alice"

    provider.skew = 300
    with refused("id_token_not_yet_valid", "clocks") as caught:
        await sign_in(provider, client)
    assert 280 <= int(caught.value.message.split("dated ")[1].split()[0]) <= 300


@pytest.mark.parametrize(
    "script",
    [
        {"id_token_claims": {"aud": ["gateway"]}},
        {"id_token_claims": {"aud": ["api", "gateway"], "azp": "gateway"}},
        {"id_token_claims": {"at_hash": ABSENT}},
        {"id_token_claims": {"exp": lambda exp: exp + 0.5, "nbf": 0}},
        {"jwt_header": {"kid": ABSENT, "typ": "JWT"}},
        {"jwt_header": {"x5c": ["A" * 4000], "vendor": 1}},
    ],
)
async def test_habits_are_accepted(provider, client, script):
    provider.script(**script)
    assert (await sign_in(provider, client)).claims["sub"] == "alice"


async def test_step_up_claims_are_at_hand_only_when_well_formed(provider, client, clock):
    token = (await sign_in(provider, client, acr_values=["gold", "silver"], max_age=0)).id_token
    assert (token.acr, token.sid) == ("gold", provider.last_sid)
    assert 0 <= clock() - token.auth_time < 60

    provider.id_token_claims = {"acr": ["gold"], "auth_time": "now", "sid": 7}
    token = (await sign_in(provider, client)).id_token
    assert (token.acr, token.auth_time, token.sid) == (None, None, None)

    provider.id_token_claims = {"auth_time": lambda seconds: seconds * 1000}
    assert (await sign_in(provider, client, max_age=0)).id_token.auth_time is None


async def test_entra_tenants(provider, connect):
    def as_tenant(iss, tid):
        provider.issuer = f"{provider.url}/{iss}/v2.0"
        provider.id_token_claims = {"tid": tid}

    template = provider.url + "/{tenantid}/v2.0"
    provider.metadata = {"issuer": template}
    provider.jwks = lambda keys: {"keys": [key | {"issuer": template} for key in keys]}
    settings = provider.settings(
        issuer=template,
        tenants=["t1", "t2"],
        discovery_url=f"{provider.url}/.well-known/openid-configuration",
    )
    client = connect(settings)

    as_tenant("t1", "t1")
    grant = await sign_in(provider, client)
    assert grant.claims["iss"] == f"{provider.url}/t1/v2.0"

    as_tenant("t2", "t2")
    with refused("subject_mismatch"):  # the same sub in another tenant is another user
        await refresh(client, grant)

    as_tenant("t1", "t2")
    with refused("id_token_issuer_mismatch"):
        await sign_in(provider, client)

    for tid in ("t3", ["t1"], ABSENT):
        as_tenant("t1", tid)
        with refused("id_token_tenant_not_allowed"):
            await sign_in(provider, client)

    as_tenant("t1", "t1")
    provider.jwks = lambda keys: [key | {"issuer": f"{provider.url}/t2/v2.0"} for key in keys]
    with refused("id_token_key_unknown"):
        await sign_in(provider, connect(settings))
