"""One request on its way through the gateway.

Stages read `method`, `host`, `target` and `path` from here and never from `request`: in
forward-auth, and when a saved form is replayed, they are not those of the request on the wire.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import hdrs, web
from multidict import MultiDict

from edo_gateway.config.route import RouteBase
from edo_gateway.core.cookies import cookie_values
from edo_gateway.core.identity import Identity
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.routing import Entry
from edo_gateway.core.site import Site

_MOST_PARAMETERS = 100
_LONGEST_LOGGED_PATH = 1024


@dataclass(slots=True)
class Replay:
    """A body that goes to the app from memory: a saved form, or one that was read and judged."""

    headers: Sequence[tuple[str, str]]
    """Each replaces the request's header of the same name."""
    body: bytes


class Call:
    __slots__ = (
        "entry",
        "forward_auth",
        "headers",
        "host",
        "id",
        "identity",
        "in_doubt",
        "method",
        "path",
        "replay",
        "request",
        "rewritten",
        "route",
        "site",
        "target",
        "wants_json",
    )

    def __init__(self, request: web.BaseRequest, site: Site, request_id: str) -> None:
        self.request = request
        self.site = site
        self.id = request_id
        self.headers = request.headers
        self.method = request.method
        self.target = request.raw_path  # path and query, exactly as they came
        # The pipeline fills these in as it checks them.
        self.host = site.host
        self.path = ""
        self.entry: Entry[Any] | None = None
        self.route: RouteBase | None = None
        self.identity: Identity | None = None
        self.in_doubt: Callable[[], bool] | None = None  # while true, an open stream stands still
        self.rewritten: Mapping[str, str] | None = None  # headers, as the app is to get them
        self.replay: Replay | None = None
        self.forward_auth = False  # another proxy is asking: there is no body to read
        self.wants_json = False  # a refusal is JSON whatever the Accept header says

    @property
    def parameters(self) -> Mapping[str, str]:
        """The values of the `{name}` segments of the chosen route or endpoint."""
        return self.entry.parameters(self.path) if self.entry else {}

    @property
    def query(self) -> MultiDict[str]:
        return parse_form(self.target.partition("?")[2])

    @property
    def logged_path(self) -> str:
        """Never the query, nor an endpoint's parameters: codes, tokens and tags travel there."""
        if self.entry and not self.route:
            return self.entry.path
        return self.path[:_LONGEST_LOGGED_PATH]

    @property
    def peer(self) -> str:
        return self.request.remote or ""

    @property
    def client_address(self) -> str:
        """The caller's address: the peer's, or the one that trusted proxies vouch for."""
        proxies = self.site.trusted_proxies
        if not proxies.trusts(peer := self.request.remote or ""):
            return peer
        return proxies.client_address(peer, self.headers.getall(hdrs.X_FORWARDED_FOR, ()))

    @property
    def origin(self) -> str:
        """The origin that was asked for, if its host is listed; else the public one."""
        return self.site.origin_for(self.host)

    @property
    def is_websocket(self) -> bool:
        # A proxy that asks for forward-auth leaves Upgrade out.
        headers = self.headers
        return hdrs.SEC_WEBSOCKET_KEY in headers or (
            hdrs.UPGRADE in headers and "websocket" in headers[hdrs.UPGRADE].lower()
        )

    def cookies(self, name: str) -> list[str]:
        return cookie_values(";".join(self.headers.getall(hdrs.COOKIE, ())), name)


def parse_form(text: str) -> MultiDict[str]:
    """A query string or a urlencoded body."""
    try:
        return MultiDict(parse_qsl(text, keep_blank_values=True, max_num_fields=_MOST_PARAMETERS))
    except ValueError:
        message = f"The request has over {_MOST_PARAMETERS} parameters."
        raise Refusal(400, "too_many_parameters", message) from None
