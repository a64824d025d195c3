"""A target is refused, or every kind of app finds it under the rules that the gateway applied."""

import posixpath
import re
from collections.abc import Iterator
from urllib.parse import unquote, urljoin, urlsplit

from bench.fuzz import header_text
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.routing import Entry, Router
from edo_gateway.core.targets import path_of

WORDS = [
    *b"/ / / admin Admin %61dmin help todos edit x . .. %2e %252e %2F %5C \\ ;a %3B ? %3F".split(),
    *b"# %23 % %25 %20 %00 caf%C3%A9 caf%c3%89 %C4%B1 %C4%B0 %C5%BF %FF".split(),
    "café".encode(),
]
SEEDS = [b"admin/help/a?b", b"todos/1/edit", b"x/..;/admin", b"caf%C3%A9/", b"/admin. /help"]

# Longest first, so the first that matches is the app's own view of whose page this is.
_RULES = {
    "/todos/{id}/edit": "owners",
    "/admin/help": "open",
    "/admin": "admins",
    "/café": "staff",
    "/": "open",
}
_ROUTER = Router([Entry(rules, path, rules=rules) for path, rules in _RULES.items()])
_PATTERNS = [
    (path.rstrip("/").replace("{id}", "[^/]+") + "(?:/|$)", r) for path, r in _RULES.items()
]


def check(data: bytes) -> None:
    target = "/" + header_text(data)
    try:
        applied = _ROUTER.choose("app.example.org", "GET", path_of(target)).value
    except Refusal as refusal:
        assert refusal.status in {400, 414}  # noqa: PT017 - refusing is optional
        return
    for path in _as_apps_read(target.partition("?")[0]):
        for flags in (re.NOFLAG, re.IGNORECASE):
            found = next(rules for pattern, rules in _PATTERNS if re.match(pattern, path, flags))
            assert found in {applied, "open"}, f"an app reads {target!r} as {path!r}"


def _as_apps_read(path: str) -> Iterator[str]:
    decoded = unquote(path)
    yield decoded  # WSGI and ASGI
    yield _resolved(decoded)  # nginx
    yield _resolved(unquote(decoded))  # a second proxy that decodes too
    yield _resolved(unquote(re.sub(";[^/]*", "", path)))  # servlets
    windows = _resolved(decoded.replace("\\", "/"))
    yield _resolved("/".join(name.rstrip(". ") for name in windows.split("/")))
    yield unquote(
        urlsplit(urljoin("http://app", "/." + path.replace("\\", "/"))).path
    )  # URL parsers


def _resolved(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))
