"""A request's body on its way upstream, read no faster than the upstream takes it.

Chunks are framed afresh, so neither extensions nor trailers get through. A body that broke off is
never given an end.
"""

import asyncio

from aiohttp import web
from aiohttp.http import HttpProcessingError

from edo_gateway.proxy.client import LAST_CHUNK, chunk
from edo_gateway.proxy.connection import Connection
from edo_gateway.proxy.failures import Failure, Fault
from edo_gateway.proxy.outbox import Outbox
from edo_gateway.proxy.requests import Outgoing
from edo_gateway.web.call import Call

MOST_KEPT = 256 * 1024
_MOST_QUEUED = 16 * 1024


class Upload:
    __slots__ = (
        "_chunked",
        "_kept",
        "_owes_continue",
        "_pump",
        "_request",
        "_size",
        "awaits_client",
        "finished",
    )

    def __init__(self, call: Call, outgoing: Outgoing) -> None:
        self._request = call.request
        self._chunked = outgoing.chunked
        self._owes_continue = outgoing.expects_continue
        self._pump: asyncio.Task[None] | None = None
        self._kept: list[bytes] = []  # what was read so far, in case another connection needs it
        self._size = 0
        self.awaits_client = self.finished = False
        if call.replay:
            self._kept, self.finished = [call.replay.body], True

    @property
    def can_restart(self) -> bool:
        return self._size <= MOST_KEPT

    def start(self, connection: Connection, head: bytes, outbox: Outbox) -> None:
        """Sends the head and what is at hand in one write; only a body with more needs a task."""
        pieces = self._kept.copy()
        if not self.finished and not self._request.content.exception():
            pieces.append(self._framed(self._request.content.read_nowait()))
        body = b"".join(pieces)
        if self.finished and len(body) <= _MOST_QUEUED:
            outbox.send(connection, head + body)
            return
        connection.write(head, body)
        if not self.finished:
            if self._owes_continue and (client := self._request.transport):
                self._owes_continue = False
                client.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._pump = asyncio.create_task(self._send_rest(connection))

    async def finish(self, connection: Connection) -> None:
        """Returns once the whole body is sent, or cannot be."""
        if pump := self._pump:
            pump.add_done_callback(lambda _: connection.wake())
            while not (pump.done() or connection.failure):
                await connection.arrival()

    async def stop(self) -> None:
        """Returns once nothing reads the client's body, which takes only one reader at a time."""
        pump, self._pump = self._pump, None  # a cancelled task's traceback leads back here
        if pump and pump.cancel():
            await asyncio.wait([pump])

    async def _send_rest(self, connection: Connection) -> None:
        try:
            while not self.finished and not connection.transport.is_closing():
                self.awaits_client = True
                data = await self._request.content.readany()
                self.awaits_client = False
                connection.write(self._framed(data))
                await connection.drain()
        except (OSError, HttpProcessingError, web.RequestPayloadError) as error:
            connection.fail(Failure(Fault.BODY_BROKEN, type(error).__name__))
            error.__traceback__ = None  # the request keeps the error, and this would be a cycle

    def _framed(self, data: bytes) -> bytes:
        self.finished = self._request.content.at_eof()
        if self._chunked:
            data = chunk(data) + LAST_CHUNK if self.finished else chunk(data)
        self._size += len(data)
        if self.can_restart:
            self._kept.append(data)
        else:
            self._kept.clear()
        return data
