"""A client's JSON-RPC message, read so that no server can read it otherwise.

Go and .NET match a member's name in any case. So two names that differ only in case are refused
everywhere, and so is another spelling of any name that the gateway goes by.
"""

import re
from collections.abc import Mapping
from time import perf_counter
from typing import Any, NamedTuple

from edo_gateway.core.long_json import in_steps
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.strict_json import MOST_CONTAINERS, caseless, distinct_json, too_complex
from edo_gateway.web.bodies import pause_after_work_on

RequestId = str | int | float | None

LONGEST_NAME = 8192
RESERVED_ID = "edo-list:"  # see list_ids.py
MOST_PARAMETERS, MOST_CHARACTERS_IN_NAMES = 1024, 65_536
_SLICE_SECONDS = 0.004
_ENVELOPE = frozenset({"jsonrpc", "id", "method", "params", "result", "error"})
_ID_TYPES = frozenset({str, int, float})
_OBJECT_OR_NULL = (dict, type(None))
_UNSENDABLE = re.compile("[\0\ud800-\udfff]")
_USUAL = frozenset({"name", "uri", "arguments", "cursor", "_meta"})


class Message(NamedTuple):
    id: RequestId
    method: str | None
    """None for the client's response to a request of the server's."""
    params: Mapping[str, Any]


async def read_document(body: bytes) -> Any:
    if len(body) <= MOST_CONTAINERS:  # too short to hold too many of anything
        return distinct_json(body)
    steps, since = in_steps(body), perf_counter()
    try:
        while True:
            next(steps)
            if perf_counter() - since > _SLICE_SECONDS:
                await pause_after_work_on(body)
                since = perf_counter()
    except StopIteration as done:
        return done.value


def id_of(document: Any) -> RequestId:
    """The id that an error must carry, even if the rest of the message is wrong."""
    found = document.get("id") if isinstance(document, dict) and "method" in document else None
    return found if type(found) in _ID_TYPES else None


def message_of(document: Any) -> Message:
    if isinstance(document, list):
        raise Refusal(400, "mcp_batch", "Send each JSON-RPC message in a request of its own.")
    if not isinstance(document, dict) or document.get("jsonrpc") != "2.0":
        raise _invalid('must be a JSON object with "jsonrpc": "2.0"')
    if not document.keys() <= _ENVELOPE:
        raise _invalid("has a member that JSON-RPC does not define")
    is_response = "result" in document or "error" in document
    if is_response == ("method" in document):
        raise _invalid("must have either a method, or a result or error")
    if is_response:
        return Message(None, None, {})
    method, params = document["method"], document.get("params")
    if not isinstance(method, str) or not isinstance(params, _OBJECT_OR_NULL):
        raise _invalid("must have text as its method and an object as its params")
    if (request_id := id_of(document)) is None and "id" in document:
        raise _invalid("must have text or a number as its id")
    if isinstance(request_id, str) and request_id.startswith(RESERVED_ID):
        raise _invalid(f'has an id that begins with "{RESERVED_ID}", which is for the gateway')
    return Message(request_id, method, _bounded(params) if params else {})


def member(members: Mapping[str, Any], name: str) -> Any:
    """Its value, or None. Some parsers also pass over `_` and `-`, or end a name at a NUL."""
    if not _USUAL.issuperset(members):
        loose = loosely(name)
        if any(other != name and loosely(other) == loose for other in members):
            message = f'The message has a member that a server could take for "{name}".'
            raise Refusal(400, "mcp_ambiguous", message)
    return members.get(name)


def text_member(members: Mapping[str, Any], name: str) -> str:
    return as_text(member(members, name), name)


def is_name(value: Any) -> bool:
    if not (isinstance(value, str) and 0 < len(value) <= LONGEST_NAME):
        return False
    return "\0" not in value if value.isascii() else not _UNSENDABLE.search(value)


def as_text(value: Any, name: str) -> str:
    if not is_name(value):
        raise invalid_params(
            f'"{name}" must be text of 1 to {LONGEST_NAME} characters, with no NUL.'
        )
    return str(value)


def object_member(members: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    value = member(members, name)
    if not isinstance(value, _OBJECT_OR_NULL):
        raise invalid_params(f'"{name}" must be an object.')
    return _bounded(value) if value else {}


def invalid_params(message: str) -> Refusal:
    return Refusal(400, "mcp_params_invalid", message)


def loosely(name: str) -> str:
    return caseless(name).replace("_", "").replace("-", "").partition("\0")[0]


def _bounded(members: Mapping[str, Any]) -> Mapping[str, Any]:
    """For an object whose names are each compared with those that the gateway or a rule reads."""
    if len(members) > MOST_PARAMETERS or len("".join(members)) > MOST_CHARACTERS_IN_NAMES:
        raise too_complex(
            f"has over {MOST_PARAMETERS} parameters or arguments, "
            f"or over {MOST_CHARACTERS_IN_NAMES} characters in their names"
        )
    return members


def _invalid(predicate: str) -> Refusal:
    return Refusal(400, "mcp_message_invalid", f"The message {predicate}.")
