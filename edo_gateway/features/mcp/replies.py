"""What the gateway changes in an MCP server's reply. No I/O."""

import re
from functools import partial

from edo_gateway.core.identity import Identity
from edo_gateway.features.mcp.session_ids import SessionIds
from edo_gateway.features.mcp.tool_lists import EventStream, JsonBody, ToolFilter, unreadable
from edo_gateway.proxy.edits import BodyEdit
from edo_gateway.proxy.replies import ReplyParser

_SESSION = re.compile(rb"(\r\n(?i:mcp-session-id):[ \t]*)([^\r]*[^\r \t])")
_CORS = re.compile(rb"\r\n(?i:access-control-)[^\r]*")
_ENCODED = re.compile(rb"\r\n(?i:content-encoding:(?![ \t]*identity[ \t]*(?:\r|\Z)))")
_OF_THE_WHOLE_LIST = re.compile(
    rb"\r\n(?i:(?:[\w-]+-)?cache-control|surrogate-control|expires|etag|last-modified"
    rb"|(?:content-|repr-)?digest):[^\r]*"
)
_FOR_A_PAGE = (
    b"\r\nAccess-Control-Allow-Origin: %b\r\nAccess-Control-Allow-Credentials: true"
    b"\r\nAccess-Control-Expose-Headers: Mcp-Session-Id, WWW-Authenticate\r\nVary: Origin"
)


class ReplyEdit:
    __slots__ = ("_caller", "_session_ids", "only_events", "page_origin", "tools")

    def __init__(self, session_ids: SessionIds, caller: Identity | None) -> None:
        self._session_ids = session_ids
        self._caller = caller
        self.page_origin: str | None = None  # a listed one, which the server was not told of
        self.tools: ToolFilter | None = None
        self.only_events = False

    def __call__(self, reply: ReplyParser) -> BodyEdit | None:
        if self._caller and reply.head.lower().find(b"mcp-session-id") >= 0:
            sign = partial(self._session_ids.for_client, caller=self._caller)
            reply.head = _SESSION.sub(lambda line: line[1] + sign(line[2]), reply.head)
        if self.page_origin:
            reply.head = _CORS.sub(b"", reply.head) + _FOR_A_PAGE % self.page_origin.encode()
        if not self.tools or reply.status >= 300 or (reply.done and not reply.body):
            return None
        if self.only_events and not reply.is_live:
            return None
        if _ENCODED.search(reply.head):
            raise unreadable("is compressed, though the gateway asked for it plain")
        reply.head = _OF_THE_WHOLE_LIST.sub(b"", reply.head)
        reply.head += b"\r\nCache-Control: private, no-store, no-transform"
        return EventStream(self.tools) if reply.is_live else JsonBody(self.tools)
