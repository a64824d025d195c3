"""Writing the request that goes upstream. No I/O.

- The gateway writes Host and the framing itself, so no header of the client's can remove them.
- Hop-by-hop headers go first. The gateway's own are added after that, and identity last.
- No header is invented beyond identity, X-Forwarded-* and the request id.
"""

import re
from collections.abc import Iterable
from urllib.parse import quote

from aiohttp import HttpVersion11, hdrs

from edo_gateway.core.cookies import without_own_cookies
from edo_gateway.core.hosts import normal_host
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.targets import split_prefix
from edo_gateway.proxy.address import Address
from edo_gateway.proxy.credentials import passes
from edo_gateway.proxy.headers import COOKIE, CREDENTIAL, FORWARDING, NOTED, HeaderKinds, tokens
from edo_gateway.proxy.settings import RouteOptions
from edo_gateway.web.call import Call, Replay

Header = tuple[bytes, bytes]

USUAL_METHODS = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"

# TRACE would echo the identity headers to the caller.
_NEVER_FORWARDED = frozenset({"CONNECT", "TRACE"})
_USUALLY_BODILESS = frozenset({"GET", "HEAD", "OPTIONS", "DELETE"})
_ABOUT_THE_CARRIER = (b"if-", b"range", b"content-")
_USUAL_OPTIONS = (b"keep-alive", b"close")  # they name headers that are dropped anyway
_CONTROL = re.compile(r"[\x00\r\n]")
_MOST_FORWARDS = 999_999
_line = b": ".join


class Outgoing:
    """A request that is ready for any of the route's upstreams."""

    __slots__ = (
        "chunked",
        "ends_here",
        "expects_continue",
        "host",
        "length",
        "lines",
        "method",
        "one_off",
        "target",
        "websocket",
    )

    def __init__(self, method: str, target: str) -> None:
        self.method = method.encode()
        self.target = target.encode("utf-8", "surrogateescape")
        self.host = b""  # empty: the upstream's own name
        self.lines = b""
        self.length: int | None = None
        self.chunked = self.expects_continue = self.websocket = False
        self.ends_here = False  # it may not be forwarded again
        self.one_off = False  # its connection must carry nothing after it

    def head(self, address: Address) -> bytes:
        host = self.host or address.authority
        parts = self.method, address.base_path, self.target, host, self.lines
        return b"%b %b%b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % parts


class RequestWriter:
    def __init__(self, route: RouteOptions, kinds: HeaderKinds) -> None:
        self._kinds = kinds
        self._keep_host = route.keep_host
        self._pass_credential = route.pass_credential
        self._stripped_segments = route.stripped_segments

    def write(self, call: Call, identity_lines: bytes) -> Outgoing:
        if call.method in _NEVER_FORWARDED:
            raise Refusal(
                405,
                "method_not_forwarded",
                f"The gateway does not forward {call.method}.",
                headers={"Allow": USUAL_METHODS},
            )
        peer = call.peer
        trusted = call.site.trusted_proxies.trusts(peer)
        kept, noted = self._sort_headers(call, trusted)
        outgoing = Outgoing(call.method, call.target)
        host = noted.pop(b"host", None)
        if self._keep_host:
            # A whole URL as the target overrules Host (RFC 9112, 3.2.2).
            outgoing.host = host if host and call.request.raw_path[0] == "/" else call.host.encode()
        if noted or call.replay:
            kept = _frame(call, outgoing, kept, noted)
        if self._stripped_segments:
            kept = _strip_prefix(self._stripped_segments, call.target, outgoing, kept)
        if call.rewritten:
            for name, value in call.rewritten.items():
                kept = _with(kept, name.encode(), value.encode("utf-8", "surrogateescape"))
        if call.method == "OPTIONS":
            kept = _count_this_hop(outgoing, kept)
        forwarded = _from_proxy(call) if trusted else (peer, call.site.scheme, call.host)
        own = (
            f"X-Forwarded-For: {forwarded[0] or 'unknown'}\r\n"
            f"X-Forwarded-Proto: {forwarded[1]}\r\n"
            f"X-Forwarded-Host: {forwarded[2]}\r\n"
            f"X-Request-ID: {call.id}\r\n"
        )
        outgoing.lines = b"\r\n".join([*map(_line, kept), own.encode() + identity_lines])
        return outgoing

    def _sort_headers(  # noqa: C901 - one pass over the headers, and no call for the usual ones
        self, call: Call, trusted: bool
    ) -> tuple[list[Header], dict[bytes, bytes]]:
        """The headers that go on, and by lower-case name those that speak of this hop."""
        headers: Iterable[Header] = call.request.raw_headers
        if call.replay and call.replay.headers:
            headers = _replayed(headers, call.replay)
        kinds, passing = self._kinds, self._kinds.passing
        kept = []
        noted: dict[bytes, bytes] = {}
        for header in headers:
            if header[0] in passing or (kind := kinds[header[0]]) is None:
                kept.append(header)
            elif kind is NOTED:
                name, value = header[0].lower(), header[1]
                if name != b"connection" or value not in _USUAL_OPTIONS:
                    noted[name] = noted[name] + b"," + value if name in noted else value
            elif kind is COOKIE:
                if cookies := without_own_cookies(header[1]):
                    kept.append((header[0], cookies))
            elif kind is CREDENTIAL:
                if passes(call, *header, self._pass_credential):
                    kept.append(header)
            elif kind is FORWARDING and trusted:
                kept.append(header)
        return kept, noted


def _frame(
    call: Call, outgoing: Outgoing, kept: list[Header], noted: dict[bytes, bytes]
) -> list[Header]:
    """Settles the body's framing and the connection's fate, and returns the headers with them."""
    options = tokens(noted[b"connection"]) if b"connection" in noted else None
    if options:
        kept = [header for header in kept if header[0].lower() not in options]
    modern = call.request.version == HttpVersion11
    if b"transfer-encoding" in noted and not call.replay:  # the listener lets only `chunked` in
        outgoing.chunked = True
        kept.append((b"Transfer-Encoding", b"chunked"))
    elif call.replay or b"content-length" in noted:
        length = len(call.replay.body) if call.replay else call.request.content_length
        outgoing.length = length
        kept.append((b"Content-Length", b"%d" % (length or 0)))
    if outgoing.chunked or outgoing.length:
        outgoing.expects_continue = (
            modern and b"expect" in noted and b"100-continue" in tokens(noted[b"expect"])
        )
        if call.method in _USUALLY_BODILESS:
            # An app that expects no body here would read it as the next request.
            outgoing.one_off = True
            kept.append((b"Connection", b"close"))
    elif (
        options
        and b"upgrade" in options
        and noted.get(b"upgrade", b"").lower() == b"websocket"
        and call.method == "GET"
        and modern
    ):
        outgoing.websocket = outgoing.one_off = True
        kept += [(b"Upgrade", b"websocket"), (b"Connection", b"Upgrade")]
    return kept


def _from_proxy(call: Call) -> tuple[str, str, str]:
    """X-Forwarded-For, -Proto and -Host, as far as a trusted peer vouches for them."""
    client, peer = call.client_address, call.peer
    scheme = _rightmost(call, hdrs.X_FORWARDED_PROTO).lower()
    if scheme not in {"http", "https"}:
        scheme = call.site.scheme
    host = _rightmost(call, hdrs.X_FORWARDED_HOST)
    return (
        client if client == peer else f"{client}, {peer}",
        scheme,
        (host and normal_host(host, scheme)) or call.host,
    )


def _rightmost(call: Call, name: str) -> str:
    return call.headers.getall(name, ("",))[-1].rstrip(", \t").rpartition(",")[2].strip(" \t")


def _strip_prefix(
    segments: int, target: str, outgoing: Outgoing, kept: list[Header]
) -> list[Header]:
    prefix, rest = split_prefix(target, segments)
    outgoing.target = rest.encode("utf-8", "surrogateescape")
    # Apps begin redirects with the prefix, so it must not read as `//host` or `/\host`.
    told = quote("/" + prefix.lstrip("/"), safe="/%:@=+", errors="surrogateescape")
    return _with(kept, b"X-Forwarded-Prefix", told.encode())


def _count_this_hop(outgoing: Outgoing, kept: list[Header]) -> list[Header]:
    """RFC 9110, 7.6.2. A value that is no number passes as it came."""
    for name, value in kept:
        if name.lower() == b"max-forwards" and value.isdigit():
            left = int(value.lstrip(b"0")[:9] or b"0")
            outgoing.ends_here = not left
            return _with(kept, name, b"%d" % min(left - 1, _MOST_FORWARDS))
    return kept


def _with(headers: list[Header], name: bytes, value: bytes) -> list[Header]:
    """With this header in place of any of its name."""
    lower = name.lower()
    return [*(header for header in headers if header[0].lower() != lower), (name, value)]


def _replayed(headers: Iterable[Header], replay: Replay) -> list[Header]:
    """The headers of the GET that carries a saved form, made into those of the form."""
    saved = [
        (name.encode(), value.encode("utf-8", "surrogateescape"))
        for name, value in replay.headers
        if not _CONTROL.search(name + value)
    ]
    replaced = {name.lower() for name, _ in saved}
    return [
        header
        for header in headers
        if (name := header[0].lower()) not in replaced and not name.startswith(_ABOUT_THE_CARRIER)
    ] + saved
