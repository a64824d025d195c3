"""One of redis-py's connections. It never reconnects, since that could reach another server."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import hiredis
import redis.asyncio.connection as library
from redis import exceptions

from edo_gateway.store.errors import SlotMoving, StoreUnavailable, error_for
from edo_gateway.store.urls import Address, describe

_DEFAULTS = {"socket_timeout": 1.2, "socket_connect_timeout": 1.5, "protocol": 2}
_MAX_SOCKET_PATH = 100  # sun_path holds 104 bytes on macOS and 108 on Linux
_GRACE = 0.2
_CLOSED = "closed the connection"
_SILENCE = "did not answer in time"


class Connection:
    def __init__(
        self, address: Address, options: Mapping[str, Any], on_silence: Callable[[str], None]
    ) -> None:
        """`options` are redis-py's, and for TLS a `context`."""
        self.name, self._on_silence = describe(address), on_silence
        self._why_closed: str | None = None
        options = {**_DEFAULTS, **options, "driver_info": None}
        self.patience: float = options["socket_timeout"]
        self._wire: Any
        if isinstance(address, Path):
            self._wire = library.UnixDomainSocketConnection(path=str(address), **options)
        elif "context" in options:
            context = options.pop("context")
            self._wire = library.SSLConnection(host=address[0], port=address[1], **options)
            # redis-py's own would trust the system's authorities as well as those of `ca_file`.
            self._wire.ssl_context.context = context
        else:
            self._wire = library.Connection(host=address[0], port=address[1], **options)

    async def open(self) -> None:
        with explained, self._short_path():
            await self._wire.connect()
        self._wire.socket_timeout = None  # it would set a timer for every reply

    async def is_usable(self) -> bool:
        with contextlib.suppress(exceptions.ConnectionError):
            return self._wire.is_connected and not await self._wire.can_read()
        return False

    async def call(self, *command: Any) -> Any:
        [reply] = await self.exchange([pack(*command)])
        if isinstance(reply, Exception):
            raise error_for(explain(reply))
        return reply

    async def exchange(self, packed: list[bytes]) -> list[Any]:
        """A reply to each command. The server's errors are values here."""
        if self._why_closed or not self._wire.is_connected:
            raise StoreUnavailable(self._why_closed or _CLOSED)
        self._alarm = asyncio.get_running_loop().call_later(self.patience - _GRACE, self._ring)
        replies: list[Any] = []
        try:
            await self._wire.send_packed_command(packed, check_health=False)
            for _ in packed:
                try:
                    replies.append(await self._wire.read_response())
                except exceptions.ResponseError as error:
                    replies.append(error)
        except exceptions.RedisError as error:
            self.close(explain(error))
        finally:
            self._alarm.cancel()
        if self._why_closed:
            raise StoreUnavailable(self._why_closed)
        return replies

    def close(self, why: str | None = None) -> None:
        """A polite close would go on sending what has been given up, and wait for the server."""
        self._why_closed = self._why_closed or why or _CLOSED
        if writer := self._wire._writer:  # noqa: SLF001 - redis-py has no way to abort
            writer.transport.abort()
            self._wire._close()  # noqa: SLF001

    def _ring(self) -> None:
        # In two steps, so that a pause of this process is not taken for silence of the server.
        self._alarm = asyncio.get_running_loop().call_later(_GRACE, self._on_silence, _SILENCE)

    @contextlib.contextmanager
    def _short_path(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if len(os.fsencode(path := getattr(self._wire, "path", ""))) > _MAX_SOCKET_PATH:
                self._wire.path = f"{stack.enter_context(tempfile.TemporaryDirectory())}/s"
                Path(self._wire.path).symlink_to(path)
            yield


def pack(name: str, *arguments: Any) -> bytes:
    """By redis-py's own packer, less its passes over every argument in Python."""
    words: Any = (*name.split(), *arguments)
    return bytes(hiredis.pack_command(words))


class _Explained:
    """Turns redis-py's errors into the store's. A generator would cost a tenth of a call."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if kind is exceptions.ClusterError:  # it has given up on TRYAGAIN
            raise SlotMoving("the key's slot is moving between nodes") from None
        if error and isinstance(error, exceptions.ResponseError | exceptions.DataError):
            raise error_for(explain(error)) from None
        if error and isinstance(error, exceptions.RedisError | exceptions.RedisClusterException):
            raise StoreUnavailable(explain(error)) from None


explained = _Explained()


def explain(error: BaseException) -> str:
    """For the operator, in the server's own words where it had any."""
    is_guess = isinstance(error, exceptions.RedisClusterException)
    if cause := error.__cause__ or (error.__context__ if is_guess else None):
        return explain(cause)
    if isinstance(error, TimeoutError | exceptions.TimeoutError):
        return _SILENCE
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    if isinstance(error, exceptions.InvalidResponse):
        return "does not speak the Redis protocol"
    code, text = getattr(error, "status_code", None), str(error) or _CLOSED
    return text if not code or text.startswith(code) else f"{code} {text}"
