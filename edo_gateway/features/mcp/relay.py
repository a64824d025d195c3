"""One MCP route's requests, once the route has admitted their caller: read, judge, forward.

The server gets the very bytes that were judged, but for the id of a list (list_ids.py).
"""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import Any

from aiohttp import hdrs, web

from edo_gateway.core.identity import Identity
from edo_gateway.core.operations import Operation
from edo_gateway.core.refusal import Refusal
from edo_gateway.features.mcp import headers
from edo_gateway.features.mcp.errors import as_rpc_error
from edo_gateway.features.mcp.list_ids import with_list_id
from edo_gateway.features.mcp.messages import Message, id_of, message_of, read_document
from edo_gateway.features.mcp.operations import Asking
from edo_gateway.features.mcp.replies import ReplyEdit
from edo_gateway.features.mcp.session_ids import SessionIds
from edo_gateway.features.mcp.settings import RouteOptions
from edo_gateway.features.mcp.tool_lists import ToolFilter
from edo_gateway.pipeline import cors
from edo_gateway.pipeline.feature import Judge
from edo_gateway.proxy import Proxy
from edo_gateway.proxy.streams import UntilEnded
from edo_gateway.web.bodies import read_body
from edo_gateway.web.call import Call, Replay

_LONGEST_AUDITED = 256


@dataclass(slots=True)
class _Judged(Replay):
    operations: Sequence[Operation]


def judge_again(judge: Judge, call: Call, caller: Identity) -> Awaitable[None] | None:
    """The route's check, which an open stream must pass again when its caller changes."""
    if isinstance(call.replay, _Judged):
        return judge.require(call, caller, call.replay.operations)
    return None


class Relay:
    def __init__(
        self, route: RouteOptions, proxy: Proxy, judge: Judge | None, session_ids: SessionIds
    ) -> None:
        self._route = route
        self._judge = judge
        self._session_ids = session_ids
        # An SDK's server on loopback refuses any Host and Origin but its own.
        self._as_it_came = route.keep_host and "keep_host" in route.model_fields_set
        withheld = [*headers.CHECKED, hdrs.CONTENT_TYPE, hdrs.CONTENT_ENCODING, hdrs.RANGE]
        withheld += [] if self._as_it_came else [hdrs.ORIGIN]
        with_host = route.model_copy(update={"keep_host": self._as_it_came})
        self._forwarder = proxy.forwarder(with_host, withheld)

    async def forward(
        self, call: Call, identity_lines: bytes, until_ended: UntilEnded | None
    ) -> web.StreamResponse:
        document: Any = None
        message, body = None, b""
        operations: Sequence[Operation] = ()
        caller = call.identity
        try:
            headers.require_known_origin(call)
            if call.method == "OPTIONS" and cors.preflight_method(call):
                return _answer_preflight(call)
            headers.require_streamable_http(call)
            asking = Asking(self._route, call.site, call.host, caller)
            if call.method == "POST":
                headers.require_plain_json(call)
                body = await read_body(call, self._route.mcp_max_body)
                document = await read_document(body)
                message = message_of(document)
            lines = headers.agreeing_lines(call, message) + self._session_line(call)
            operations = asking.of_message(message) if message else [asking.of_session()]
            if self._judge and caller:
                await self._judge.require(call, caller, operations)
        except Refusal as refusal:
            raise as_rpc_error(
                refusal, id_of(document), call.id, _facts(message, operations)
            ) from None
        edit = ReplyEdit(self._session_ids, caller)
        if message:
            lines += b"Content-Type: application/json\r\n"
        if not self._as_it_came and cors.is_listed_origin(call):
            edit.page_origin = call.headers[hdrs.ORIGIN]
        # A GET can resume the stream that was to answer a tools/list.
        if message.method == "tools/list" if message else call.method == "GET":
            self._filter_tools(call, asking, message, edit)
            if edit.tools and headers.SESSION in call.headers and id_of(document) is not None:
                body = with_list_id(document)
        call.replay = _Judged((), body, operations)
        del document, message, asking  # the reply may be long in coming
        return await self._forwarder.forward(call, lines + identity_lines, until_ended, edit)

    def _session_line(self, call: Call) -> bytes:
        sent, caller = headers.only(call, headers.SESSION), call.identity
        if not sent:
            return b""
        session = sent.encode("utf-8", "surrogateescape")
        if caller:
            session = self._session_ids.for_server(session, caller)
        return b"Mcp-Session-Id: %b\r\n" % session

    def _filter_tools(
        self, call: Call, asking: Asking, message: Message | None, edit: ReplyEdit
    ) -> None:
        judge, caller = self._judge, call.identity
        if judge is None or caller is None:
            return

        async def may_call(names: Sequence[str]) -> Sequence[bool]:
            return await judge.permits(call, caller, [asking.of_listed_tool(n) for n in names])

        edit.tools = ToolFilter(may_call, message.id if message else None, call.id)
        edit.only_events = message is None
        call.rewritten = {**(call.rewritten or {}), hdrs.ACCEPT_ENCODING: "identity"}


def _answer_preflight(call: Call) -> web.Response:
    """A tool can add headers of its own naming, so a listed origin may send any."""
    response = cors.answer_preflight(("GET", "POST", "DELETE"))
    asked = call.headers.get(hdrs.ACCESS_CONTROL_REQUEST_HEADERS, "")
    if asked and asked.isascii() and asked.isprintable():
        response.headers[hdrs.ACCESS_CONTROL_ALLOW_HEADERS] = asked
    cors.allow_listed_origin(call, response)
    response.headers[hdrs.SERVER] = "edo-gateway"
    return response


def _facts(message: Message | None, operations: Sequence[Operation]) -> dict[str, str]:
    """For the audit log. Arguments are left out, since they can hold secrets."""
    facts = {"action": message.method} if message and message.method else {}
    for first in operations[:1]:
        facts = {"action": first.action, "resource": f"{first.resource_type}:{first.resource_id}"}
        if agent := first.context.get("agent"):
            facts["agent"] = agent
    return {name: text[:_LONGEST_AUDITED] for name, text in facts.items()}
