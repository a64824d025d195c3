"""Opening a connection: TCP, TLS or a Unix socket, then the credentials and the database."""

import asyncio
import contextlib
import os
import socket
import ssl
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edo_gateway.config.certificates import present, trusting
from edo_gateway.store.connection import Connection, fields_of
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.urls import Address, describe

Mode = Literal["standalone", "sentinel", "cluster"]

_CONNECT_TIMEOUT = 1.5
_MAX_SOCKET_PATH = 100  # sun_path holds 104 bytes on macOS and 108 on Linux
_MENDS = {
    "standalone": "is a plain server; remove store.cluster and store.sentinel_master",
    "sentinel": "is a Sentinel; set store.sentinel_master",
    "cluster": "is a Cluster node; set store.cluster = true",
}


@dataclass(frozen=True)
class Dialer:
    mode: Mode = "standalone"
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    database: int = 0

    async def connect(self, address: Address) -> Connection:
        connection = Connection(describe(address))
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                await self._open(connection, address)
                await self._greet(connection)
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError | CommandError):
                raise StoreUnavailable(f"{connection.name}: {_explain(error)}") from None
            raise
        return connection

    async def check_role(self, connection: Connection) -> None:
        """Closes a connection to the wrong kind of server, such as a master that was demoted."""
        hello = fields_of(await connection.call("HELLO", 2))
        mode = hello[b"mode"].decode()
        if mode != self.mode:
            problem = _MENDS.get(mode, "is an unknown kind of server")
        elif mode == "standalone" and hello[b"role"] != b"master":
            problem = "is a replica, not the master"
        else:
            return
        connection.close(problem)
        raise StoreUnavailable(f"{connection.name} {problem}")

    async def _open(self, connection: Connection, address: Address) -> None:
        loop = asyncio.get_running_loop()
        if isinstance(address, Path):
            with _short_path(address) as path:
                await loop.create_unix_connection(lambda: connection, str(path))
        else:
            transport, _ = await loop.create_connection(lambda: connection, *address, ssl=self.tls)
            _keep_alive(transport.get_extra_info("socket"))

    async def _greet(self, connection: Connection) -> None:
        if self.username:
            await connection.call("AUTH", self.username, self.password or "")
        elif self.password:
            await connection.call("AUTH", self.password)
        await self.check_role(connection)
        if self.database:
            await connection.call("SELECT", self.database)


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    context = trusting(ca, "store.ca_file")
    if certificate:
        present(context, certificate, key, "store.certificate_file")
    return context


def _keep_alive(tcp: socket.socket | None) -> None:
    """Load balancers silently forget an idle connection, and the durable one is often idle."""
    if tcp is not None and hasattr(socket, "TCP_KEEPIDLE"):
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 30)


def _explain(error: OSError | CommandError) -> str:
    if isinstance(error, TimeoutError):
        return "did not answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return str(error) or "closed the connection"


@contextlib.contextmanager
def _short_path(path: Path) -> Iterator[Path]:
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "s")
        link.symlink_to(path)
        yield link
