"""The connections to one upstream, and whether it is thought to be up.

A connection is either busy or idle. One sweep, which runs only while there are connections, counts
the silence on all of them.
"""

import asyncio
import contextlib
import ssl

import aiofastnet
import structlog

from edo_gateway.proxy import sockets
from edo_gateway.proxy.address import Address
from edo_gateway.proxy.connection import Connection
from edo_gateway.proxy.failures import Failure, Fault

MOST_IDLE = 1024
LONGEST_IDLE = 30.0
# Below every common server's keep-alive time-out, so the upstream is not about to close it.
RECENTLY_USED = 1.0
PROBE_EVERY = 1.0
_SWEEP_EVERY = 0.25


class Pool:
    def __init__(self, address: Address, tls: ssl.SSLContext | None) -> None:
        self.address = address
        self.down = False
        self._tls = tls
        self._busy: set[Connection] = set()
        self._idle: list[Connection] = []  # the most recently used is last
        self._connecting = 0
        self._most_idle = MOST_IDLE
        self._sweeping = False
        self._probe: asyncio.Task[None] | None = None

    @property
    def load(self) -> int:
        return len(self._busy) + self._connecting

    def take(self, repeatable: bool) -> Connection | None:
        """An idle connection. A request that cannot be sent twice gets only a recent one."""
        idle = self._idle
        while idle:
            connection = idle.pop()
            if (
                connection.reply.reusable
                and connection.failure is None
                and (repeatable or connection.quiet <= RECENTLY_USED)
            ):
                self._busy.add(connection)
                return connection
            sockets.close(connection.transport)
        return None

    async def connect(self, timeout: float) -> Connection:
        self._connecting += 1
        try:
            connection = await self.open(timeout)
        finally:
            self._connecting -= 1
        self._set_up()
        self._busy.add(connection)
        if not self._sweeping:
            self._sweep()
        return connection

    async def open(self, timeout: float) -> Connection:
        """A new connection that the pool does not look after."""
        loop, address = asyncio.get_running_loop(), self.address
        connection = Connection()
        try:
            async with asyncio.timeout(timeout):
                if address.socket_path:
                    await aiofastnet.create_unix_connection(
                        loop, lambda: connection, address.socket_path
                    )
                else:
                    await aiofastnet.create_connection(
                        loop, lambda: connection, address.host, address.port, ssl=self._tls
                    )
        except TimeoutError:
            cause = f"no connection within {timeout:g} s"
            raise Failure(Fault.TIMEOUT, cause, undelivered=True) from None
        except (OSError, UnicodeError) as error:
            cause = str(error) or type(error).__name__
            raise Failure(Fault.UNREACHABLE, cause, undelivered=True) from None
        connection.patience = timeout
        return connection

    def release(self, connection: Connection, reusable: bool) -> None:
        self._busy.discard(connection)
        transport = connection.transport
        if (
            reusable
            and not connection.failure
            and not transport.get_write_buffer_size()
            and len(self._idle) < self._most_idle
        ):
            connection.quiet = 0.0
            self._idle.append(connection)
        else:
            connection.reply.body.clear()  # closing can take a while
            sockets.close(transport)

    def close(self) -> None:
        """Closes the idle connections now, and every other as soon as it is released."""
        self._most_idle = 0
        while self._idle:
            sockets.close(self._idle.pop().transport)
        if self._probe:
            self._probe.cancel()

    def probe(self, timeout: float) -> None:
        """Looks in the background whether the upstream is back, so that no request waits on it."""
        if self._most_idle and (self._probe is None or self._probe.done()):
            self._probe = asyncio.create_task(self._try_again(timeout))

    async def _try_again(self, timeout: float) -> None:
        await asyncio.sleep(PROBE_EVERY)
        with contextlib.suppress(Failure):
            sockets.close((await self.open(timeout)).transport)
            self._set_up()

    def _set_up(self) -> None:
        if self.down:
            self.down = False
            structlog.get_logger().info("upstream_recovered", upstream=self.address.url)

    def _sweep(self) -> None:
        self._sweeping = bool(self._busy or self._idle)
        if self._sweeping:
            asyncio.get_running_loop().call_later(_SWEEP_EVERY, self._sweep)
        for connection in self._busy:
            connection.tick(_SWEEP_EVERY)
        kept = []
        for connection in self._idle:
            connection.quiet += _SWEEP_EVERY
            if (
                connection.reply.reusable
                and not connection.failure
                and (connection.quiet <= LONGEST_IDLE)
            ):
                kept.append(connection)
            else:
                sockets.close(connection.transport)
        self._idle = kept
