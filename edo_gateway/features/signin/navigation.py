"""Where to send a browser."""

from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote, urlencode

from edo_gateway.config.route import RouteBase
from edo_gateway.web.call import Call
from edo_gateway.web.homes import Homes
from edo_gateway.web.paths import ACCOUNT_PATH

_BARE_IN_A_QUERY = "".join(chr(code) for code in range(0x21, 0x7F) if chr(code) != "\\")


def own_target(call: Call) -> str:
    """The request's path and query. Browsers leave a backslash in a query as it is."""
    path, mark, query = call.target.partition("?")
    return path + mark + quote(query, safe=_BARE_IN_A_QUERY, errors="surrogateescape")


def target_in(parameters: Mapping[str, str]) -> str | None:
    """`rd` is what links that were written for oauth2-proxy say."""
    return parameters.get("redirect_uri") or parameters.get("rd")


def link(path: str, parameters: Iterable[tuple[str, str | None]]) -> str:
    query = urlencode([(name, value) for name, value in parameters if value], safe="/:?=,@")
    return f"{path}?{query}" if query else path


class Navigation:
    def __init__(self, routes: Sequence[RouteBase]) -> None:
        self._homes = Homes(routes)

    def home(self, call: Call) -> str:
        """A safe page for someone who is signed in and has no other place to go."""
        return self._homes.path_for(call) or call.site.own(ACCOUNT_PATH)

    def asked_target(self, call: Call, asked: str | None) -> str:
        return call.site.return_target(asked) if asked else self.home(call)
