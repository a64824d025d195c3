"""What a provider has said of a user, and how a refresh changes that. No I/O.

A user is described by two sources, the ID token and userinfo, and a refresh may bring either, both
or none. A source that describes the user replaces what it showed before, so that leaving the last
group counts. One that is missing, or has only the protocol's own claims, changes nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from edo_gateway.core.claims import GATEWAY_CLAIMS, PROTOCOL_CLAIMS, find_claim, without
from edo_gateway.core.identity import Claims
from edo_gateway.oidc.id_token import IdToken
from edo_gateway.oidc.settings import ProviderSettings
from edo_gateway.oidc.userinfo import ID_TOKEN_ONLY, claims_for_apps

# What providers put in every token, whoever it is for.
_BOOKKEEPING = {
    "s_hash", "rt_hash", "session_state", "client_id", "scope", "ver", "idp", "aio", "rh", "uti",
    "tfp", "token_use", "origin_jti", "event_id",
}  # fmt: skip
_NOT_A_DESCRIPTION = PROTOCOL_CLAIMS | ID_TOKEN_ONLY | _BOOKKEEPING

ShownBy = Mapping[str, Sequence[str]]
"""By source, the names of the claims that it showed when it last described the user."""


@dataclass(frozen=True, repr=False)
class Profile:
    claims: dict[str, Any]
    """As apps get them."""
    id_token: str
    """The latest. Empty where the provider issues none."""
    acr: str | None = None
    shown_by: ShownBy = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class News:
    """What one sign-in or refresh brought, checked."""

    id_token: IdToken | None = None
    userinfo: Claims | None = None
    """None where the gateway does not ask for it. Empty where it asked in vain."""

    def shown(self, settings: ProviderSettings) -> dict[str, dict[str, Any]]:
        """The claims of each source that describes the user, the weightier last."""
        said = {
            "id_token": self.id_token.claims if self.id_token else {},
            "userinfo": self.userinfo or {},
        }
        return {name: _shown(settings, c) for name, c in said.items() if _describes(settings, c)}

    def shown_by(self, settings: ProviderSettings) -> ShownBy:
        shown = self.shown(settings)
        return {source: list(shown.get(source, ())) for source in ("id_token", "userinfo")}


def updated(settings: ProviderSettings, known: Profile, news: News) -> Profile:
    shown = news.shown(settings)
    shown_by = dict(known.shown_by or _guessed_sources(settings, known))
    if news.userinfo is None:
        shown_by["userinfo"] = []
    claims = dict(known.claims)
    if shown:
        standing = {n for source, names in shown_by.items() if source not in shown for n in names}
        # While userinfo is away, nothing tells whether it would still show what the token omits.
        if news.userinfo != {}:
            standing -= {name for source in shown for name in shown_by[source]}
        claims = {n: v for n, v in claims.items() if n in standing or n in ID_TOKEN_ONLY}
        if settings.permissions_claim:
            claims.setdefault("permissions", [])
    for source, its_claims in shown.items():
        claims |= its_claims
        shown_by[source] = list(its_claims)
    if (token := news.id_token) is None:
        return Profile(claims, known.id_token, known.acr, shown_by)
    # The route and the app must agree on how the user proved themselves. When is never changed by
    # a refresh (OIDC Core, 12.2).
    acr = token.acr or known.acr
    proof = {"acr": token.acr, "amr": token.claims.get("amr")}
    if acr != known.acr:
        claims.pop("amr", None)
    claims |= {n: v for n, v in claims_for_apps(settings, proof).items() if n in proof and v}
    return Profile(claims, token.text, acr, shown_by)


def _describes(settings: ProviderSettings, said: Claims) -> bool:
    """The gateway's own claims are dropped from outside, unless the mapping reads them."""
    mapped = settings.permissions_claim, settings.org_claim
    return any(
        value is not None and (name not in GATEWAY_CLAIMS or name in mapped)
        for name, value in said.items()
        if name not in _NOT_A_DESCRIPTION
    )


def _shown(settings: ProviderSettings, said: Claims) -> dict[str, Any]:
    claims = without(claims_for_apps(settings, said), ID_TOKEN_ONLY)
    if settings.permissions_claim and find_claim(said, settings.permissions_claim) is None:
        del claims["permissions"]
    return claims


def _guessed_sources(settings: ProviderSettings, known: Profile) -> ShownBy:
    """Version 0.1.0 did not note them: what its ID token lacks came from userinfo."""
    said = IdToken.remembered(known.id_token).claims if known.id_token else {}
    in_token = _shown(settings, said)
    return {"id_token": list(in_token), "userinfo": [n for n in known.claims if n not in in_token]}
