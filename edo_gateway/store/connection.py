"""redis-py's connections, with the little that we add to them."""

import asyncio
import contextlib
import os
import ssl
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import hiredis
import redis.asyncio.connection as library
from redis import exceptions

from edo_gateway.store.errors import SlotMoving, StoreUnavailable, error_for

if TYPE_CHECKING:
    from edo_gateway.store.node import Node

_MAX_SOCKET_PATH = 100  # sun_path holds 104 bytes on macOS and 108 on Linux
_GRACE = 0.2
IDLE_FOR = 5
_SILENCE = "did not answer in time"
_TOO_MANY = "max number of clients"


class Guarded(library.AbstractConnection):
    """It tries nothing twice, and runs the sequel of a `Followed` command."""

    def __init__(self, node: "Node", **options: Any) -> None:
        self.node = node
        self.patience: float = options.pop("socket_timeout", 1.2)
        options.setdefault("socket_connect_timeout", 1.5)
        super().__init__(**options, socket_timeout=None, protocol=2, driver_info=None)
        self._sequel: Callable[[Guarded], Awaitable[None]] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._unanswered, self._used_at = 0, 0.0
        self._why_aborted: str | None = None

    async def call(self, *command: Any) -> Any:
        """It does not reconnect, since that could reach another server."""
        if not self.is_connected:
            raise StoreUnavailable(f"{self.node.name} closed the connection")
        with explained:
            await self.send_command(*command)
            return await self.read_response()

    async def is_usable(self) -> bool:
        with contextlib.suppress(exceptions.ConnectionError):
            return self.is_connected and not await self.can_read()
        return False

    def close_if_idle(self) -> None:
        """redis-py would keep for ever what one burst of calls has opened."""
        if not self._unanswered and monotonic() > self._used_at + IDLE_FOR:
            self.abort()

    def abort(self, why: str | None = None) -> None:
        """A polite close would go on sending what has been given up, and wait for the server."""
        if self._alarm is not None:
            self._alarm.cancel()
        if self._writer is not None:
            self._why_aborted = why
            self._writer.transport.abort()
            self._close()  # type: ignore[no-untyped-call]

    async def disconnect(self, *_: Any, **__: Any) -> None:
        self.abort()
        await super().disconnect(nowait=True)

    async def connect_check_health(self, *args: Any, **options: Any) -> None:
        if not self.is_connected:
            await self.node.vet(self)
            sequel, self._why_aborted = self._sequel, None  # the handshake packs commands too
            generation = self.node.generation
            await super().connect_check_health(*args, **options)
            self._sequel, self._used_at = sequel, monotonic()
            if generation != self.node.generation:  # too early for `abort` to reach it
                self.abort()
                raise exceptions.ConnectionError(f"{self.node.name} closed the connection")

    def pack_command(self, *args: Any) -> list[bytes]:
        self._sequel = getattr(args[0], "sequel", None)
        # By redis-py's own packer, less its passes over every argument in Python.
        return [hiredis.pack_command((*args[0].split(), *args[1:]))]

    async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        if not self.is_connected:
            await self.connect_check_health()
        self._unanswered, self._used_at = len(command), monotonic()
        self._alarm = asyncio.get_running_loop().call_later(self.patience - _GRACE, self._ring)
        await super().send_packed_command(command, check_health=False)

    async def read_response(self, *args: Any, **options: Any) -> Any:
        try:
            reply = await super().read_response(*args, **options)
        except (exceptions.ConnectionError, exceptions.ResponseError) as error:
            if isinstance(error, exceptions.ClusterDownError):
                self.node.fail(explain(error))
            elif str(error).startswith(_TOO_MANY):  # redis-py does not know a Cluster's wording
                self.abort()
            elif isinstance(error, exceptions.ResponseError):
                raise
            raise exceptions.ConnectionError(self._why_aborted or explain(error)) from None
        finally:
            self._unanswered -= 1
            if self._alarm is not None and not self._unanswered:
                self._alarm.cancel()
        if self._sequel is not None:
            await self._sequel(self)
        return reply

    def _ring(self) -> None:
        # In two steps, so that a pause of this process is not taken for silence of the server.
        self._alarm = asyncio.get_running_loop().call_later(_GRACE, self.node.fail, _SILENCE)


class Plain(Guarded, library.Connection):
    pass


class Secured(Guarded, library.SSLConnection):
    def __init__(self, node: "Node", context: ssl.SSLContext | None, **options: Any) -> None:
        super().__init__(node, **options)
        # redis-py's own would trust the system's authorities as well as those of `ca_file`.
        self.ssl_context.context = context


class Local(Guarded, library.UnixDomainSocketConnection):
    async def _connect(self) -> None:
        path = self.path
        with contextlib.ExitStack() as stack:
            if len(os.fsencode(path)) > _MAX_SOCKET_PATH:
                self.path = f"{stack.enter_context(tempfile.TemporaryDirectory())}/s"
                stack.callback(setattr, self, "path", path)
                Path(self.path).symlink_to(path)  # noqa: ASYNC240 - once for a connection
            await super()._connect()  # type: ignore[no-untyped-call]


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
    code, text = getattr(error, "status_code", None), str(error) or "closed the connection"
    return text if not code or text.startswith(code) else f"{code} {text}"
