"""JSON that every reader reads alike (RFC 7493): UTF-8, and no member named twice.

Of two members with one name some readers take the first and others the last, so what was judged
need not be what is acted on.
"""

from typing import Any

import orjson

from edo_gateway.core.refusal import Refusal

MOST_CONTAINERS = 32_768
MOST_MEMBERS = 65_536
DEEPEST = 254  # orjson's
_BACKSLASH = ord("\\")


def strict_json(body: bytes) -> Any:
    """Raises a 400. A number beyond 64 bits becomes a float."""
    document = parsed(body)
    require_strict(body, document)
    return document


def distinct_json(body: bytes) -> Any:
    """`strict_json`, for readers that match names in any case."""
    document = parsed(body)
    # The usual case, where one check does for both.
    is_plain = body.isascii() and (_BACKSLASH not in body or body.find(b"\\u") < 0)
    if is_plain and _has_distinct_names(body.lower()):
        return document
    plain = require_strict(body, document)
    if not _has_distinct_names(caseless(plain.decode()).encode()):
        raise names_alike()
    return document


def parsed(body: bytes) -> Any:
    """The first half of `strict_json`, for a caller that pauses between the two."""
    # Parsing costs by the container and the member. Brackets and colons in strings count too, which
    # is quick and errs safe.
    if len(body) > MOST_CONTAINERS:
        if body.count(b"[") + body.count(b"{") > MOST_CONTAINERS:
            raise too_complex(f"holds over {MOST_CONTAINERS} opening brackets")
        if body.count(b":") > MOST_MEMBERS:
            raise too_complex(f"holds over {MOST_MEMBERS} colons")
    return loaded(body)


def loaded(body: bytes) -> Any:
    """With no limit and no check of names."""
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError as error:
        message = f"The body is not valid JSON, at line {error.lineno}, column {error.colno}."
        raise Refusal(400, "json_invalid", message) from None


def require_strict(body: bytes, document: Any) -> bytes:
    """Returns the document with no needless escape."""
    try:
        kept = orjson.dumps(document)
    except TypeError:
        raise too_complex(f"is nested over {DEEPEST} levels deep") from None
    # A member that was overwritten takes its colon with it. A parser with a hook for each object
    # would hold the event loop several times as long.
    if kept.count(b":") != _colons_in(body):
        raise duplicate_name()
    return kept


def caseless(text: str) -> str:
    """Equal wherever Go, Java or .NET finds two names equal but for case."""
    return text.lower() if text.isascii() else text.upper().casefold().replace("i\u0307", "i")


def _has_distinct_names(text: bytes) -> bool:
    try:
        return _colons(orjson.dumps(orjson.loads(text))) == _colons(text)
    except TypeError:  # too deep to tell
        return False


def _colons(text: bytes) -> int:
    return len(text) - len(text.replace(b":", b""))  # `count` steps through each byte


def _colons_in(body: bytes) -> int:
    if b"\\u003" not in body:
        return body.count(b":")
    escapes = body.replace(b"\\\\", b"")
    return body.count(b":") + escapes.count(b"\\u003a") + escapes.count(b"\\u003A")


def duplicate_name() -> Refusal:
    return Refusal(400, "json_invalid", "An object in the body has a duplicate member name.")


def names_alike() -> Refusal:
    message = "An object in the body has two member names that differ only in case."
    return Refusal(400, "json_invalid", message)


def too_complex(predicate: str) -> Refusal:
    return Refusal(400, "request_too_complex", f"The body {predicate}.")
