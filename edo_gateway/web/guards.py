"""Checks that several features' endpoints share."""

import hashlib
from collections.abc import Iterable

from aiohttp import hdrs
from pydantic import SecretStr

from edo_gateway.core.hosts import origin_of
from edo_gateway.core.refusal import Refusal, bad_token
from edo_gateway.web.call import Call


def bearer_token(call: Call) -> str | None:
    """The token in `Authorization: Bearer`, if that is the scheme."""
    values = call.headers.getall(hdrs.AUTHORIZATION, ())
    if not values:
        return None
    if len(values) > 1:
        raise Refusal(400, "credential_ambiguous", "Send one Authorization header, not several.")
    scheme, _, token = values[0].partition(" ")
    return token.strip(" ") if scheme.lower() == "bearer" else None


class TokenList:
    """Bearer tokens from the settings. They are compared as hashes, so timing tells nothing."""

    def __init__(self, tokens: Iterable[SecretStr]) -> None:
        self._hashes = {_hash(token.get_secret_value()) for token in tokens}

    def __contains__(self, token: str) -> bool:
        return _hash(token) in self._hashes

    def require(self, call: Call) -> None:
        token = bearer_token(call)
        if token is None:
            message = "Send a token as `Authorization: Bearer`."
            raise Refusal(401, "token_missing", message, headers={"WWW-Authenticate": "Bearer"})
        if token not in self:
            raise bad_token("token_invalid", "The token does not open this endpoint.")


def is_same_origin(call: Call) -> bool:
    """Whether the browser says that one of this origin's own pages made the request."""
    if (fetch_site := call.headers.get("Sec-Fetch-Site")) is not None:
        return fetch_site == "same-origin"
    source = call.headers.get(hdrs.ORIGIN) or call.headers.get(hdrs.REFERER)
    return source is not None and origin_of(source) == call.origin


def require_same_origin(call: Call) -> None:
    """For changes made with a cookie. A page under `cors_origins` counts as the gateway's own."""
    if not is_same_origin(call) and call.headers.get(hdrs.ORIGIN) not in call.site.cors_origins:
        raise Refusal(
            403,
            "cross_origin",
            f"This request must come from a page of {call.origin}, and say so in `Origin`.",
        )


def _hash(token: str) -> bytes:
    return hashlib.sha256(token.encode("utf-8", "surrogatepass")).digest()
