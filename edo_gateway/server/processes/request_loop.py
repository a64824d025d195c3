"""Answering one connection's requests in turn, all in the connection's own task.

aiohttp's loop starts a task for each request and a timer for each connection, which is a sixth of
what a proxied request costs. Parsing, flow control and all unusual answers are still aiohttp's.
This leans on its internals. tests/server/processes/test_aiohttp.py holds each of them.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Protocol

import structlog
from aiohttp import StreamReader, hdrs, web
from aiohttp.streams import EMPTY_PAYLOAD

from edo_gateway.core.refusal import Refusal
from edo_gateway.proxy.client import Sent
from edo_gateway.server.processes import parsers
from edo_gateway.server.processes.answers import usual_answer

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

_LINGER_SECONDS = 10

log = structlog.get_logger()


class Service(Protocol):
    handler: Handler
    draining: bool


class RequestLoop(web.RequestHandler):
    __slots__ = ("_idle_since", "_service", "body", "refusal")

    def __init__(self, service: Service, server: web.Server) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(server, loop=loop, access_log=None, **parsers.OPTIONS)  # type: ignore[arg-type]
        self._service = service
        self._idle_since = 0.0
        self.body: StreamReader = EMPTY_PAYLOAD  # of the running request
        self.refusal: Refusal | None = None  # of the running request, for its framing

    def make_request(self, message: Any, body: StreamReader) -> web.BaseRequest:
        """From what the parser queued: a head, or an error. Sets `body` and `refusal`."""
        raise NotImplementedError

    def refuse(self, request: web.BaseRequest, refusal: Refusal) -> web.StreamResponse:
        raise NotImplementedError

    def connection_made(self, transport: Any) -> None:
        """Sets no socket option: the socket has inherited them from the listener's."""
        self.transport = transport
        self._manager.connection_made(self, transport)  # type: ignore[union-attr]
        self._task_handler = self._loop.create_task(self.start())

    def close_if_idle_since(self, moment: float) -> None:
        """Idle is waiting for a whole head, the first one included."""
        if self._waiter and not self._waiter.done() and self._idle_since <= moment:
            self.force_close()

    async def start(self) -> None:
        loop, queue, goes_on = self._loop, self._messages, True
        try:
            while goes_on and not self._force_close:
                if not queue:
                    self._idle_since, self._waiter = loop.time(), loop.create_future()
                    await self._waiter
                    self._waiter = None
                request = self._current_request = self._next_request()
                self._request_in_progress = True
                if self.refusal:
                    response = self.refuse(request, self.refusal)
                else:
                    response = await self._service.handler(request)
                self._current_request = None
                if type(response) is Sent and not (self._paused or self._upgraded):
                    goes_on = bool(response.keep_alive)
                else:
                    goes_on = await self._write(request, response)
                self._request_in_progress = False
                del request, response  # or an idle connection would hold them
                is_read = self.body is EMPTY_PAYLOAD or await self._skip_rest_of_body()
                goes_on = goes_on and is_read and not self._close
                if queue or not goes_on:
                    await asyncio.sleep(0)  # the reply may still be in the proxy's outbox
        except Exception:
            log.exception("unexpected_error")
        finally:
            self._end()

    def _next_request(self) -> web.BaseRequest:
        message, body = self._messages.popleft()
        if self._parser is not None:
            self._parser.message_consumed()
        if self._buffer_paused and len(self._messages) <= self._msg_queue_resume_size:
            self._resume_reading_if_drained()
        return self.make_request(message, body)

    async def _write(self, request: web.BaseRequest, response: web.StreamResponse) -> bool:
        """Whether the connection can take another request."""
        body = self.body
        # Where the rest of a body may never come, the next request would be taken for it.
        in_doubt = not body.is_eof() and (body.exception() or hdrs.EXPECT in request.headers)
        if (self._service.draining or in_doubt) and not response.prepared:
            response.force_close()
        wire = None if self._paused or self._upgraded else self.transport
        if wire and not wire.is_closing() and (whole := usual_answer(request, response)):
            wire.write(whole)
            return True
        _, has_left = await self.finish_response(request, response, None)
        return bool(response.keep_alive) and not has_left

    async def _skip_rest_of_body(self) -> bool:
        """Whether its end came. Closing with bytes unread could cost the client the reply."""
        body = self.body
        if not (body.is_eof() or self._force_close):
            with suppress(TimeoutError, ConnectionError, web.RequestPayloadError):
                async with asyncio.timeout(_LINGER_SECONDS):
                    while not body.is_eof():
                        await body.readany()
        return body.is_eof()

    def _end(self) -> None:
        self._request_in_progress = False
        self._task_handler = self._current_request = self._waiter = None
        self.force_close()
        if self._handler_waiter and not self._handler_waiter.done():  # aiohttp's `shutdown` waits
            self._handler_waiter.set_result(None)
