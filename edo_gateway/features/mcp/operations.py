"""What a message asks for, as the questions of the COAZ-MCP binding. No I/O.

All of a message's operations must be permitted. One with none passes.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from edo_gateway.core.identity import Identity
from edo_gateway.core.operations import Operation
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.site import Site
from edo_gateway.features.mcp import methods
from edo_gateway.features.mcp.messages import (
    Message,
    as_text,
    invalid_params,
    is_name,
    member,
    object_member,
    text_member,
)
from edo_gateway.features.mcp.settings import RouteOptions
from edo_gateway.features.mcp.uris import readings

MOST_SUBSCRIPTIONS = 100

_IN_CONTEXT = {
    "initialize": ("protocol_version", "protocolVersion"),
    "logging/setLevel": ("level", "level"),
}


class Asking:
    """One caller's questions about one server."""

    def __init__(self, route: RouteOptions, site: Site, host: str, caller: Identity | None) -> None:
        origin = site.origin_for(host) if route.host else site.public_url
        self._server = origin + route.path.rstrip("/")
        self._context = {"server": self._server}
        if caller and (agent := caller.claims.get("client_id")) and is_name(agent):
            self._context["agent"] = str(agent)

    def of_message(self, message: Message) -> list[Operation]:
        method, params = message.method, message.params
        if method in methods.ABOUT_AN_ITEM:
            kind, key = methods.ABOUT_AN_ITEM[method]
            arguments = object_member(params, "arguments") if key == "name" else {}
            return self._of_item(method, kind, text_member(params, key), arguments)
        if method in methods.ABOUT_THE_SERVER:
            return list(self._of_server(method, params))
        if method == methods.COMPLETE:
            reference = object_member(params, "ref")
            if (named := methods.COMPLETED.get(text_member(reference, "type"))) is None:
                raise invalid_params('"type" must be "ref/prompt" or "ref/resource".')
            return self._of_item(method, named[0], text_member(reference, named[1]), {})
        if method is None or method == "ping":
            return []
        if method.startswith("notifications/") and message.id is None:
            return []
        raise Refusal(403, "mcp_method_unknown", "The gateway does not know this MCP method.")

    def of_session(self) -> Operation:
        """For the GET stream and the DELETE of older clients, which carry no message."""
        return Operation("initialize", methods.SERVER, self._server, self._context, {})

    def of_listed_tool(self, name: str) -> Operation:
        return Operation("tools/call", "tool", name, self._context)

    def _of_item(
        self, method: str, kind: str, name: str, arguments: Mapping[str, Any]
    ) -> list[Operation]:
        if kind != "resource":
            return [Operation(method, kind, name, self._context, arguments)]
        return [Operation(method, kind, each, self._context, arguments) for each in readings(name)]

    def _of_server(self, method: str, params: Mapping[str, Any]) -> Iterator[Operation]:
        context = self._context
        if method in _IN_CONTEXT:
            fact, key = _IN_CONTEXT[method]
            if (value := member(params, key)) is not None:
                context = context | {fact: as_text(value, key)}
        yield Operation(method, methods.SERVER, self._server, context, {})
        if method == "subscriptions/listen":  # it has taken the place of resources/subscribe
            key = "resourceSubscriptions"
            uris = member(object_member(params, "notifications"), key)
            if not isinstance(uris, list | None) or len(uris or ()) > MOST_SUBSCRIPTIONS:
                raise invalid_params(f'"{key}" must list at most {MOST_SUBSCRIPTIONS} resources.')
            for uri in uris or ():
                yield from self._of_item("resources/subscribe", "resource", as_text(uri, key), {})
