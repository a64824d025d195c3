"""The Cookie header, read only as far as the gateway's own cookies need.

Other cookies are never parsed, so they pass byte for byte however odd they are.
"""

import re

SESSION_COOKIE = "X-Edo-Auth-User"
"""The session cookie. Any other cookie of the gateway's is named this, a hyphen and more."""

SAVED_FORM_COOKIE = SESSION_COOKIE + "-Form"
"""Lives for a moment after sign-in, and says that a saved form may be waiting."""

LOGOUT_COOKIE = SESSION_COOKIE + "-Logout"
"""Finds where to go after a logout, if the provider brings no `state` back."""

_SEPARATOR = ord(";")
_OWN_NAME = SESSION_COOKIE.encode()
_SESSION_PAIR = _OWN_NAME + b"="
_OWN_PAIR = re.compile(rb";[ \t]*+%b[-= \t][^;]*" % _OWN_NAME)


def cookie_values(header: str, name: str) -> list[str]:
    """Every value under that name. A browser sends several when they differ in domain or path."""
    values = []
    for pair in header.split(";"):
        if name in pair:
            found, equals, value = pair.partition("=")
            if equals and found.strip(" \t") == name:
                values.append(value.strip(" \t"))
    return values


def without_own_cookies(header: bytes) -> bytes:
    """The header less the gateway's cookies; empty if nothing else is left."""
    if _SEPARATOR not in header and header.startswith(_SESSION_PAIR):
        return b""
    before, found, after = header.partition(_SESSION_PAIR)
    if found and header.count(_OWN_NAME) == 1 and (not before or before.endswith(b"; ")):
        _, separator, rest = after.partition(b";")
        return (before[:-2] + separator + rest if before else rest).lstrip(b" \t")
    # With a separator in front, the first pair looks like every other.
    kept, dropped = _OWN_PAIR.subn(b"", b";" + header)
    return kept[1:].lstrip(b" \t") if dropped else header
