"""Where a host's app begins, for a browser that has no other place to go."""

from collections.abc import Sequence
from urllib.parse import quote

from edo_gateway.config.route import RouteBase
from edo_gateway.web.call import Call


class Homes:
    def __init__(self, routes: Sequence[RouteBase]) -> None:
        plain = [r for r in routes if "{" not in r.path and "GET" in (r.methods or ["GET"])]
        self._routes = sorted(
            (route for route in plain if route.takes("session")), key=lambda r: len(r.path)
        )

    def path_for(self, call: Call) -> str | None:
        """The shortest route on the call's origin that takes a session."""
        host = call.origin.partition("://")[2]
        for route in self._routes:
            name = route.host or host
            spellings = (name.lstrip("*"), name.lstrip("*") + call.site.port_suffix)
            if host in spellings or (name.startswith("*") and host.endswith(spellings)):
                return quote(route.path, safe="/%")
        return None
