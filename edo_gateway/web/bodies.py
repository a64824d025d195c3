"""Reading the body of a request to one of the gateway's own endpoints, within limits."""

import asyncio
from typing import Any

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError, HttpVersion11
from multidict import MultiDict

from edo_gateway.core.refusal import Refusal
from edo_gateway.core.strict_json import parsed, require_strict
from edo_gateway.web.call import Call, parse_form

DEFAULT_LIMIT = 64 * 1024
BODY_TIMEOUT = 30
_PAUSE_SECONDS = 0.002


async def read_body(call: Call, limit: int = DEFAULT_LIMIT) -> bytes:
    request = call.request
    try:
        if request.content.is_eof():
            body = request.content.read_nowait()
        else:
            body = await _await_body(request, limit)
    except TimeoutError:
        message = f"The request body did not arrive within {BODY_TIMEOUT} seconds."
        raise Refusal(408, "body_timeout", message) from None
    except (HttpProcessingError, web.RequestPayloadError):
        raise Refusal(400, "body_invalid", "The request body is broken off or malformed.") from None
    if len(body) > limit:
        raise _too_large(limit)
    return body


async def read_json(call: Call, limit: int = DEFAULT_LIMIT) -> dict[str, Any]:
    """A JSON object. Requiring its content type also keeps plain cross-site forms out."""
    _require_content_type(call, "application/json")
    body = await read_body(call, limit)
    document = parsed(body)
    await pause_after_work_on(body)
    require_strict(body, document)
    await pause_after_work_on(body)
    if not isinstance(document, dict):
        raise Refusal(400, "json_invalid", "The body must be a JSON object.")
    return document


async def read_form(call: Call, limit: int = DEFAULT_LIMIT) -> MultiDict[str]:
    _require_content_type(call, "application/x-www-form-urlencoded")
    return parse_form((await read_body(call, limit)).decode("utf-8", "replace"))


def media_type(call: Call) -> str:
    return call.headers.get(hdrs.CONTENT_TYPE, "").partition(";")[0].strip().lower()


async def pause_after_work_on(body: bytes) -> None:
    """Longer than one turn of the loop, because a proxied request takes several."""
    if len(body) > DEFAULT_LIMIT:
        await asyncio.sleep(_PAUSE_SECONDS)


async def _await_body(request: web.BaseRequest, limit: int) -> bytes:
    if (request.content_length or 0) > limit:
        raise _too_large(limit)
    expects = "100-continue" in ",".join(request.headers.getall(hdrs.EXPECT, ())).lower()
    if expects and request.version >= HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = bytearray()
    async with asyncio.timeout(BODY_TIMEOUT):
        while len(body) <= limit and (chunk := await request.content.readany()):
            body += chunk
    return bytes(body)


def _require_content_type(call: Call, expected: str) -> None:
    if media_type(call) != expected:
        raise Refusal(400, "content_type_invalid", f"The Content-Type must be {expected}.")


def _too_large(limit: int) -> Refusal:
    return Refusal(413, "body_too_large", f"The request body is over {limit} bytes.")
