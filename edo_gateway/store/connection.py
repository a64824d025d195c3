"""One pipelined connection, shared by every caller. hiredis writes and parses the protocol.

Replies come in the order of the commands, and each command keeps its place in the queue even when
its caller is cancelled, so no caller can get another's reply. Nothing is ever sent twice.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, cast

import hiredis

from edo_gateway.store.errors import StoreUnavailable, error_for

Argument = str | bytes | int | float
Command = tuple[Argument, ...]

MAX_WAITING = 20_000
MAX_UNSENT_BYTES = 64 * 1024 * 1024
# Patience is counted in ticks of the event loop's timer and not read from a clock, so that a
# pause of this process is not taken for silence of the server.
_TICK = 0.2
_PATIENCE_TICKS = 6


class Connection(asyncio.Protocol):
    def __init__(self, name: str) -> None:
        self.name = name
        self.is_open = False
        self.on_silence: Callable[[str], None] | None = None
        self._loop = asyncio.get_running_loop()
        self._reader = hiredis.Reader(notEnoughData=...)
        self._waiting: deque[tuple[asyncio.Future[Any], int]] = deque()
        self._unsent = bytearray()
        self._ticks = 0
        self._timer: asyncio.TimerHandle | None = None

    def send(self, command: Command) -> asyncio.Future[Any]:
        """The reply to come. An error reply is a value here: see `checked`."""
        if not self.is_open:
            raise StoreUnavailable(f"{self.name} closed the connection")
        if (
            len(self._waiting) >= MAX_WAITING
            or self._transport.get_write_buffer_size() + len(self._unsent) > MAX_UNSENT_BYTES
        ):
            raise StoreUnavailable(f"too many commands are waiting for {self.name}")
        packed = hiredis.pack_command(command)  # type: ignore[arg-type]
        if not self._unsent:
            self._loop.call_soon(self._flush)
        self._unsent += packed
        reply = self._loop.create_future()
        self._waiting.append((reply, self._ticks))
        if self._timer is None:
            self._timer = self._loop.call_later(_TICK, self._tick)
        return reply

    async def call(self, *command: Argument) -> Any:
        return checked(await self.send(command))

    def close(self, why: str = "was disconnected") -> None:
        if self.is_open:
            self.is_open = False
            self._transport.abort()
        if self._timer is not None:
            self._timer.cancel()
        while self._waiting:
            reply, _ = self._waiting.popleft()
            if not reply.done():
                reply.set_exception(StoreUnavailable(f"{self.name} {why}"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        self.is_open = True

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_open = False
        self.close(f"closed the connection ({exc})" if exc else "closed the connection")

    def eof_received(self) -> None:
        self.close("closed the connection")

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while (value := self._reader.gets()) is not ...:
                if not self._waiting:  # such as "max number of clients reached"
                    self.close("spoke out of turn")
                    return
                reply, _ = self._waiting.popleft()
                if not reply.done():
                    reply.set_result(value)
        except hiredis.ProtocolError:
            self.close("does not speak the Redis protocol")

    def _flush(self) -> None:
        """The commands of one turn of the event loop go out in one write."""
        unsent, self._unsent = self._unsent, bytearray()
        if self.is_open:
            self._transport.write(unsent)

    def _tick(self) -> None:
        self._ticks += 1
        if not self._waiting:
            self._timer = None
        elif self._ticks - self._waiting[0][1] < _PATIENCE_TICKS:
            self._timer = self._loop.call_later(_TICK, self._tick)
        else:
            self.close("did not answer in time")
            if self.on_silence is not None:
                self.on_silence(f"{self.name} did not answer in time")


def checked(reply: Any) -> Any:
    if isinstance(reply, hiredis.ReplyError):
        raise error_for(reply)
    return reply


def fields_of(reply: list[Any]) -> dict[bytes, Any]:
    """A map, which RESP2 sends as a flat list."""
    return dict(zip(reply[::2], reply[1::2], strict=True))


def info_of(reply: bytes) -> dict[str, str]:
    """The answer to INFO."""
    lines = (line.partition(":") for line in reply.decode(errors="replace").splitlines())
    return {name: value for name, colon, value in lines if colon}
