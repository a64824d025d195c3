"""Reading a signed JWT, and the checks on its claims that every kind shares (RFC 7519, 4.1)."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import orjson
from joserfc.util import urlsafe_b64decode

from edo_gateway.core.identity import Claims
from edo_gateway.oidc.faults import ACCESS_TOKEN, TokenKind, quoted
from edo_gateway.oidc.issuer_settings import TENANT_PLACEHOLDER, IssuerSettings

LEEWAY = 60
LONGEST_JWT = 256 * 1024
BACKCHANNEL_LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
LONGEST_SUBJECT = 255  # OIDC Core, 2
_DEEPEST_CLAIM = 32


@dataclass(frozen=True)
class UnverifiedJwt:
    """Well formed, and nothing more. Good for choosing the issuer that will verify it."""

    text: str = field(repr=False)
    header: dict[str, Any]
    claims: dict[str, Any] = field(repr=False)
    signature: bytes = field(repr=False)
    signers: list[object] = field(default_factory=list, init=False, repr=False, compare=False)
    """The keys that its signature has been checked against and fits. A check is costly."""

    @property
    def algorithm(self) -> str:
        return str(self.header["alg"])

    @property
    def media_type(self) -> str:
        """`typ` in the spelling that is compared (RFC 7515, 4.1.9)."""
        return str(self.header.get("typ", "")).lower().removeprefix("application/")

    @property
    def is_logout_token(self) -> bool:
        events = self.claims.get("events")
        announces_logout = isinstance(events, dict) and BACKCHANNEL_LOGOUT_EVENT in events
        return announces_logout or self.media_type == "logout+jwt"


@dataclass(frozen=True)
class VerifiedJwt:
    """Signed by the issuer that it names. Whom it is for, and until when, is still to check."""

    jwt: UnverifiedJwt

    @property
    def claims(self) -> Claims:
        return self.jwt.claims


def parse_jwt(text: str, kind: TokenKind) -> UnverifiedJwt:
    if len(text) > LONGEST_JWT:
        raise kind.fault("malformed", f"is over the limit of {LONGEST_JWT // 1024} KiB")
    if text.count(".") == 4:
        raise kind.fault("malformed", "is encrypted; have the provider only sign it")
    try:
        head, payload, signature = map(urlsafe_b64decode, text.encode("ascii").split(b".", 2))
        header, claims = orjson.loads(head), orjson.loads(payload)
    except ValueError:
        raise kind.fault("malformed", "is not a JWT") from None
    if not (isinstance(header, dict) and isinstance(claims, dict)):
        raise kind.fault("malformed", "is not a JWT")
    if not (isinstance(header.get("alg"), str) and isinstance(header.get("kid") or "", str)):
        raise kind.fault("malformed", "has a header with no proper alg or kid")
    if "crit" in header:  # RFC 7515, 4.1.11
        raise kind.fault("malformed", "depends on an extension that the gateway does not know")
    return UnverifiedJwt(text, header, claims, signature)


def check_issuer(claims: Claims, settings: IssuerSettings, kind: TokenKind) -> None:
    expected = settings.issuer
    if settings.tenants:
        tenant = claims.get("tid")
        if tenant not in settings.tenants:
            raise kind.fault("tenant_not_allowed", f"is from {quoted(tenant)}, an unlisted tenant")
        expected = expected.replace(TENANT_PLACEHOLDER, str(tenant))
    if claims.get("iss") != expected:
        found = quoted(claims.get("iss"))
        raise kind.fault("issuer_mismatch", f'names {found} as its issuer, not "{expected}"')


def audiences_of(claims: Claims, claim: str = "aud") -> list[str]:
    audience = claims.get(claim)
    values = audience if isinstance(audience, list) else [audience]
    return [value for value in values if isinstance(value, str)]


def check_audience(
    claims: Claims, accepted: Collection[str], kind: TokenKind, claim: str = "aud"
) -> None:
    audiences = audiences_of(claims, claim)
    if not any(audience in accepted for audience in audiences):
        found, expected = quoted(", ".join(audiences) or None), quoted(", ".join(accepted))
        predicate = f"is meant for {found}, not for {expected}"
        if kind is ACCESS_TOKEN and claim not in claims and "client_id" in claims:
            predicate += f"; it has no {claim} but a client_id, which audience_claim can name"
        raise kind.fault("audience_mismatch", predicate)


def check_times(claims: Claims, now: float, kind: TokenKind, *, needs_iat: bool = True) -> None:
    for name in ("exp", "iat") if needs_iat else ("exp",):
        if claims.get(name) is None:
            raise kind.fault("claim_missing", f"has no {name}")
    moments = {name: claims[name] for name in ("exp", "iat", "nbf") if claims.get(name) is not None}
    for name, moment in moments.items():
        if type(moment) not in {int, float} or not 0 <= moment < 2**53:
            raise kind.fault("claim_invalid", f"has an {name} that is not a time in seconds")
    advice = (
        f"(the leeway is {LEEWAY} s); if it is new, the clocks of issuer and gateway differ, "
        "so set both by NTP"
    )
    if (late := now - moments.pop("exp")) >= LEEWAY:
        raise kind.fault("expired", f"expired {late:.0f} s ago {advice}")
    if (early := max(moments.values(), default=now) - now) > LEEWAY:
        raise kind.fault("not_yet_valid", f"is dated {early:.0f} s in the future {advice}")


def id_as_text(value: object) -> object:
    """Outside OpenID Connect, a user's id is often a number."""
    return str(value) if type(value) is int else value


def check_subject(claims: Claims, kind: TokenKind) -> str:
    subject = claims.get("sub")
    if subject is None:
        raise kind.fault("claim_missing", "has no sub")
    if not isinstance(subject, str) or not 0 < len(subject) <= LONGEST_SUBJECT:
        raise kind.fault("claim_invalid", "has a sub that is not text of 1 to 255 characters")
    return subject


def check_nesting(claims: Claims, kind: TokenKind) -> None:
    """orjson reads deeper JSON than it writes, and claims are written to sessions and headers."""
    values = list(claims.values())
    for _ in range(_DEEPEST_CLAIM + 1):
        nested = [value for value in values if isinstance(value, (dict, list))]
        if not nested:
            return
        values = [v for one in nested for v in (one.values() if isinstance(one, dict) else one)]
    raise kind.fault("claim_invalid", f"has a claim nested more than {_DEEPEST_CLAIM} deep")
