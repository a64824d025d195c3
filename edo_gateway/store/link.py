"""Keeping a connection to one server.

Callers wait for a first attempt to connect. Once the server is known to be down they are refused
at once, and only the attempts in the background wait.
"""

import asyncio

from edo_gateway.store.connection import Connection
from edo_gateway.store.dialer import Dialer
from edo_gateway.store.errors import StoreUnavailable
from edo_gateway.store.urls import Address

_RETRY_PAUSE = 0.1


class Link:
    def __init__(self, dialer: Dialer, address: Address) -> None:
        self._dialer = dialer
        self._address = address
        self._connection: Connection | None = None
        self._dialing: asyncio.Task[None] | None = None
        self._trouble: str | None = None
        self._closed = False
        self._tried = asyncio.Event()

    async def connection(self) -> Connection:
        connection = self._connection
        if connection is not None and connection.is_open:
            return connection
        if self._dialing is None and not self._closed:
            self._redial()
        if self._trouble is None:
            await self._tried.wait()
        if self._trouble is not None or self._connection is None:
            raise StoreUnavailable(self._trouble or "the connection was closed")
        return self._connection

    def close(self) -> None:
        self._closed = True
        self._trouble = "the connection was closed"
        self._tried.set()
        if self._dialing is not None:
            self._dialing.cancel()
        if self._connection is not None:
            self._connection.close()

    def _redial(self, trouble: str | None = None) -> None:
        self._trouble = trouble
        self._tried.clear()
        self._dialing = asyncio.create_task(self._dial())

    async def _dial(self) -> None:
        while True:
            try:
                self._connection = await self._dialer.connect(self._address)
            except StoreUnavailable as error:
                self._trouble = error.cause
                self._tried.set()
                await asyncio.sleep(_RETRY_PAUSE)
            else:
                self._connection.on_silence = self._redial
                self._trouble = self._dialing = None
                self._tried.set()
                return


class Node:
    """A server. WAIT holds up its connection, so durable writes have one of their own."""

    def __init__(self, dialer: Dialer, address: Address) -> None:
        self.address = address
        self.shared = Link(dialer, address)
        self._dialer = dialer
        self._durable = Link(dialer, address)
        self._paired_with: Connection | None = None

    async def durable_connection(self) -> Connection:
        # The shared one is always in use, so it is the first to know that the server has changed.
        shared = await self.shared.connection()
        if shared is not self._paired_with:
            self._durable.close()
            self._durable, self._paired_with = Link(self._dialer, self.address), shared
        return await self._durable.connection()

    def close(self) -> None:
        self.shared.close()
        self._durable.close()
