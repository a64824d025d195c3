"""An accepted return target fits in a header, and leads a browser to a listed origin."""

import re
from urllib.parse import unquote

from bench.fuzz import header_text
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.site import Site

WORDS = [
    *b"/ // \\ https: https:// http:// HTTPS:// javascript: @ : :443 :8443 ? # . %2e [ ]".split(),
    *b"app.example.org https://app.example.org .apps.example.org www.example.net other".split(),
    *(b"\t", b"\n", b" ", b"\0", "。".encode()),
]
SEEDS = [b"/a?b#c", b"https://a.apps.example.org:443/", b"https://www.example.net./@other"]

_SITE = Site(
    "https://app.example.org",
    route_hosts=["*.apps.example.org"],
    return_origins=["https://www.example.net"],
)
_LISTED = re.compile(
    r"(app\.example\.org|[^:]+\.apps\.example\.org|www\.example\.net)\.?(:(0*443)?)?"
)


def check(data: bytes) -> None:
    target = header_text(data)
    try:
        accepted = _SITE.return_target(target)
    except Refusal:
        return
    assert accepted == target
    assert target.isascii()
    assert target.isprintable()
    scheme, host = _where_a_browser_goes(target)
    assert scheme == "https", target
    assert _LISTED.fullmatch(host), f"{target!r} leads to {host!r}"


def _where_a_browser_goes(target: str) -> tuple[str, str]:
    """The scheme and authority states of the WHATWG URL parser, from a page of the site."""
    rest, scheme = target.strip().replace("\\", "/"), "https"
    if found := re.match(r"([a-zA-Z][a-zA-Z0-9+.-]*):", rest):
        scheme, rest = found[1].lower(), rest[found.end() :]
    if not rest.startswith("//"):
        return scheme, _SITE.host
    authority = re.split("[/?#]", rest.lstrip("/"))[0]
    return scheme, unquote(authority.rpartition("@")[2]).lower()
