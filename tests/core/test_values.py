import jwt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edo_gateway.config.mapping import ClaimMapping
from edo_gateway.core.cookies import cookie_values, without_own_cookies
from edo_gateway.core.durations import parse_duration
from edo_gateway.core.identity import user_token
from edo_gateway.core.keys import Keyring, digest


def test_the_specifications_claims_give_its_token():
    claims = {
        "iss": "https://idp.example.org",
        "sub": "195041629773AECC",
        "at_tag": "2Eywh1Z4tZ",
        "at_exp": 1426561262,
    }
    assert user_token(claims) == (
        "eyJhbGciOiJub25lIn0.eyJhdF9leHAiOjE0MjY1NjEyNjIsImF0X3RhZyI6IjJFeXdoMVo0dFoiLCJpc3MiOiJod"
        "HRwczovL2lkcC5leGFtcGxlLm9yZyIsInN1YiI6IjE5NTA0MTYyOTc3M0FFQ0MifQ."
    )


def test_any_text_survives_the_user_token():
    claims = {"name": "山田\r\n\ud800", "big": 2**70}
    assert jwt.decode(user_token(claims), options={"verify_signature": False}) == claims


def test_an_issuer_cannot_send_the_gateways_own_claims():
    outside = {"sub": "a", "permissions": ["all"], "org": "x", "at_tag": "t", "schema": "s"}
    outside |= {"credential": "c", "owner": {}, "tables": {}, "at_exp": 1}
    assert ClaimMapping().admit(outside) == {"sub": "a"}


def test_a_mapping_fills_permissions_and_org():
    mapping = ClaimMapping(
        permissions_claim="realm.roles",
        permissions_map={"a,b": ["read", "write"], "viewer": ["read"]},
        org_claim="https://example.org/org",
    )
    claims = mapping.admit({"realm": {"roles": ["a,b", "other"]}, "https://example.org/org": 7})
    assert (claims["permissions"], claims["org"]) == (["read", "write"], "7")


def test_a_sealed_value_opens_only_in_its_own_place():
    sealed = Keyring(["old"]).sealer("records").seal(b"plain", "key")
    rotated = Keyring(["new", "old"]).sealer("records")
    assert rotated.open(sealed, "key") == b"plain"
    assert not rotated.is_current(sealed)
    assert rotated.open(sealed, "another key") is None
    assert rotated.open(sealed[:-1] + bytes([sealed[-1] ^ 1]), "key") is None
    assert rotated.open(sealed[:10], "key") is None
    assert Keyring(["old"]).sealer("another purpose").open(sealed, "key") is None
    assert Keyring(["new"]).sealer("records").open(sealed, "key") is None


def test_a_digest_keeps_its_parts_apart():
    assert digest("ab", "c") != digest("a", "bc")


@pytest.mark.parametrize(
    ("typed", "seconds"), [("90s", 90), ("15m", 900), ("1.5h", 5400), ("7d", 604800), ("30", 30)]
)
def test_durations(typed, seconds):
    assert parse_duration(typed) == seconds


@pytest.mark.parametrize("typed", ["", "1w", "-1", -1, True, float("nan"), float("inf"), "1M"])
def test_what_is_not_a_duration(typed):
    with pytest.raises(ValueError, match="write a duration"):
        parse_duration(typed)


def test_only_the_exact_name_is_the_cookie():
    header = "aX-Edo-Auth-User=1; b=X-Edo-Auth-User=2;X-Edo-Auth-User=3; X-Edo-Auth-User = 4"
    assert cookie_values(header, "X-Edo-Auth-User") == ["3", "4"]
    assert without_own_cookies(header.encode()) == b"aX-Edo-Auth-User=1; b=X-Edo-Auth-User=2"


OTHER_COOKIE = st.binary(min_size=1).map(lambda raw: b"c" + raw.replace(b";", b""))


@given(st.lists(OTHER_COOKIE), st.integers(0, 20))
def test_other_cookies_pass_byte_for_byte(others, position):
    sent = [*others[:position], b"X-Edo-Auth-User=id", *others[position:]]
    assert without_own_cookies(b"; ".join(sent)) == b"; ".join(others)
