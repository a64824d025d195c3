"""Who is calling. Every kind of credential ends in the same `Identity`."""

import json
import math
from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple, Self

import jwt

Claims = Mapping[str, Any]

_ALWAYS_VISIBLE = frozenset({"iss", "sub", "at_tag", "at_exp", "credential"})
_COMPACT_JSON = json.JSONEncoder(sort_keys=True, separators=(",", ":"), ensure_ascii=False)

KEY_ISSUER = "urn:edo:api-key"

ABOUT_A_SIGN_IN = frozenset(
    {"acr", "amr", "auth_time", "at_tag", "at_exp"}
    # Keycloak's, Entra ID's and Cognito's, which differ each time.
    | {"session_state", "aio", "rh", "uti", "origin_jti", "event_id"}
)
"""The claims that tell of one session, and not of who its user is."""


class Principal(NamedTuple):
    """A user, apart from any one credential."""

    claims: Claims
    knowledge: Literal["seen", "unseen", "lost"] = "seen"
    """Unless they were seen, and can still be read, the claims are only `iss` and `sub`."""

    @classmethod
    def of(cls, claims: Claims) -> Self:
        return cls({name: value for name, value in claims.items() if name not in ABOUT_A_SIGN_IN})

    @property
    def iss(self) -> str:
        return str(self.claims["iss"])

    @property
    def sub(self) -> str:
        return str(self.claims["sub"])


class Identity:
    """A caller. Authenticators cache these and share them between requests: never change one."""

    __slots__ = ("behind", "claims", "credential", "detail", "expires_at", "memo", "record_key")

    ends_unannounced = False
    """Whether only asking again shows that it has been revoked, as with an introspected token."""

    def __init__(
        self,
        credential: str,
        claims: Claims,
        *,
        expires_at: float = math.inf,
        record_key: str | None = None,
        detail: object = None,
        behind: tuple[Principal, ...] = (),
    ) -> None:
        self.credential = credential  # its name in a route's `auth`
        self.claims = claims
        self.expires_at = expires_at
        self.record_key = record_key  # a change announced for this store key may end the identity
        self.detail = detail  # the authenticating feature's own record
        self.behind = behind  # the users who obtained it: it is refused wherever one of them is
        self.memo: dict[object, Any] = {}  # what a stage worked out from the claims, by stage

    @property
    def standing(self) -> object:
        """When this changes, an open stream must pass its route's checks again."""
        return self.behind

    @property
    def iss(self) -> str:
        return str(self.claims["iss"])

    @property
    def sub(self) -> str:
        return str(self.claims["sub"])

    @property
    def acr(self) -> object:
        return self.claims.get("acr")

    @property
    def permissions(self) -> Collection[str]:
        held: Collection[str] = self.claims.get("permissions", ())
        return held

    def visible_claims(self, only: Collection[str] | None) -> Claims:
        """The claims that pass a route's filter. Those that name the caller always do."""
        if only is None:
            return self.claims
        return {k: v for k, v in self.claims.items() if k in only or k in _ALWAYS_VISIBLE}


def user_token(claims: Claims) -> str:
    """The value of X-Edo-User: an unsigned JWT with compact, sorted claims."""
    payload = _COMPACT_JSON.encode(claims)
    return jwt.api_jws.encode(
        payload.encode("utf-8", "backslashreplace"), "", "none", headers={"typ": None}
    )
