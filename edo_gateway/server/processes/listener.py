"""aiohttp's server on a socket, with limits on what a client can make it hold."""

import asyncio
import itertools
import socket
import ssl
from collections import OrderedDict
from contextlib import suppress
from typing import Any

from aiohttp import web

from edo_gateway.config.errors import ConfigError
from edo_gateway.server.processes.acceptor import Acceptor
from edo_gateway.server.processes.client_connection import ClientConnection
from edo_gateway.server.processes.request_loop import Handler
from edo_gateway.server.settings import split_address
from edo_gateway.server.telemetry.metrics import Metrics

_BACKLOG = 4096
_HANDSHAKE_SECONDS = 10
_UNREAD_SECONDS = 600
_EVICTION_CANDIDATES = 64
_LAST_CALL_SECONDS = 1
_SWEEP_SECONDS = 1


def bind(address: str) -> socket.socket:
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listening = socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ConfigError(f"Cannot listen on {address}: {cause}. Choose another address.") from None
    # Accepted sockets inherit these.
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listening.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # or a client that stops reading is held for ever
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNREAD_SECONDS * 1000)
    return listening


async def _never_called(_request: web.BaseRequest) -> web.StreamResponse:
    """aiohttp's server only keeps the connections. Each asks its listener for the handler."""
    raise NotImplementedError


class Listener:
    """`handler`, `tls` and the limits may be changed while it serves."""

    def __init__(self, handler: Handler, metrics: Metrics) -> None:
        self.handler = handler
        self.tls: ssl.SSLContext | None = None
        self.max_connections = 1024
        self.keepalive_timeout = 75.0
        self.draining = False
        self._metrics = metrics
        self._connections: OrderedDict[ClientConnection, None] = OrderedDict()
        self._http = web.Server(_never_called, handler_cancellation=True)
        self._accepting: Acceptor | asyncio.AbstractServer | None = None
        self._listening: socket.socket | None = None
        self._sweeping = False

    async def start(self, listening: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        self._listening = listening
        if self.tls is None:
            self._accepting = Acceptor(listening, self._connection)
            return
        # aiofastnet has a TLS layer of its own, which crashes on the callback that reload needs,
        # and logs an error for each health check that connects and leaves.
        self.tls.sni_callback = self._use_current_certificate
        self._accepting = await loop.create_server(
            self._connection,
            sock=listening,
            backlog=_BACKLOG,
            ssl=self.tls,
            ssl_handshake_timeout=_HANDSHAKE_SECONDS,
            ssl_shutdown_timeout=_UNREAD_SECONDS,  # it includes sending the end of a last reply
        )

    async def drain(self, patience: float) -> None:
        """Stops accepting, gives the requests in flight some time, then cuts what is left.

        A connection that looks idle may have a request on its way, so each gets a moment for one
        more, whose reply says that it is the last.
        """
        self.draining = True
        loop = asyncio.get_running_loop()
        last_call, deadline = loop.time() + _LAST_CALL_SECONDS, loop.time() + patience
        adopting = [asyncio.create_task(self._adopt(client)) for client in self._close_port()]
        while (now := loop.time()) < deadline:
            await asyncio.sleep(0.05)
            had_work = self._has_work()
            await asyncio.sleep(0)  # the reply of a request that has just ended is still queued
            # A TLS connection is not listed until its handshake is over.
            may_come = self._connections or self.tls or not all(task.done() for task in adopting)
            has_work = had_work or self._has_work()
            if not (has_work or (may_come and now < last_call)):
                break
        for task in adopting:
            task.cancel()
        for connection in list(self._connections):
            connection.cut()
        await self._http.shutdown(1)

    def _has_work(self) -> bool:
        return any(connection.has_work for connection in self._connections)

    def _close_port(self) -> list[socket.socket]:
        """Returns the connections that were waiting to be accepted, which closing would reset."""
        waiting: list[socket.socket] = []
        if self._accepting and self._listening:
            with suppress(OSError), self._listening.dup() as port:
                self._accepting.close()
                port.setblocking(False)
                while len(waiting) < _BACKLOG:
                    waiting.append(port.accept()[0])
            self._accepting.close()
        return waiting

    async def _adopt(self, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with suppress(OSError):
            await loop.connect_accepted_socket(self._connection, client, ssl=self.tls)

    def _connection(self) -> ClientConnection:
        return ClientConnection(self, self._http)

    def enter(self, connection: ClientConnection) -> None:
        self._metrics.connections += 1
        if len(self._connections) >= self.max_connections:
            self.count_refusal("too_many_connections")
            if (idle := self._oldest_idle()) is None:
                # Not in this turn: aiofastnet has yet to add its reader, which would outlive the
                # socket and leave the next one with that descriptor unread.
                connection.close()
                asyncio.get_running_loop().call_soon(connection.cut)
                return
            del self._connections[idle]
            asyncio.get_running_loop().call_soon(self._evict, idle, connection)
        self._connections[connection] = None
        if not self._sweeping:
            self._sweep()

    def leave(self, connection: ClientConnection) -> None:
        self._metrics.connections -= 1
        self._connections.pop(connection, None)

    def count_refusal(self, reason: str) -> None:
        self._metrics.refusals[reason] += 1

    def _sweep(self) -> None:
        """One timer keeps `keepalive_timeout` for all connections, while there are any."""
        loop, patience = asyncio.get_running_loop(), self.keepalive_timeout
        self._sweeping = bool(self._connections)
        if self._sweeping:
            loop.call_later(min(_SWEEP_SECONDS, patience / 4), self._sweep)
        overdue = loop.time() - patience
        for connection in list(self._connections):
            connection.cut_if_reset()
            connection.close_if_idle_since(overdue)

    def _evict(self, idle: ClientConnection, newcomer: ClientConnection) -> None:
        """A turn after it was chosen, since its last reply may still have been queued then."""
        if idle.has_work:
            self._connections[idle] = None
            newcomer.cut()
        else:
            idle.cut()

    def _oldest_idle(self) -> ClientConnection | None:
        for connection in list(itertools.islice(self._connections, _EVICTION_CANDIDATES)):
            self._connections.move_to_end(connection)
            if not connection.has_work:
                return connection
        return None

    def _use_current_certificate(self, session: Any, _name: str | None, _first: object) -> None:
        session.context = self.tls
