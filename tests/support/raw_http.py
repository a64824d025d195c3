"""HTTP byte by byte: a client that sends what it is told, and an upstream that a test speaks for.

client = await dial(port)
client.send("GET / HTTP/1.1", "Host: localhost")
app, request = await raw_upstream.request()
app.send("HTTP/1.1 200 OK", "Content-Length: 2", body=b"ok")
assert (await client.response()).body == b"ok"
"""

import asyncio
import contextlib
import json
import socket
import struct
from dataclasses import dataclass

import pytest

from tests.support.programs import free_port

PATIENCE = 30


@dataclass
class Message:
    line: str
    headers: list[tuple[str, str]]
    body: bytes = b""

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def refusal(self):
        """The status and reason id of one of the gateway's JSON refusals."""
        return self.status, json.loads(self.body)["error"]

    @property
    def names(self):
        return [name.lower() for name, _ in self.headers]

    def all(self, name):
        return [value for found, value in self.headers if found.lower() == name.lower()]

    def __getitem__(self, name):
        (value,) = self.all(name)
        return value


class Wire:
    """One end of a connection. Text is Latin-1, so that any byte can be written."""

    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer

    def write(self, data):
        self.writer.write(data)

    def send(self, *lines, body=b""):
        self.write("\r\n".join([*lines, "", ""]).encode("latin-1") + body)

    async def read(self, size):
        return await asyncio.wait_for(self.reader.readexactly(size), PATIENCE)

    async def rest(self):
        """Everything up to an orderly close. A reset raises ConnectionResetError."""
        return await asyncio.wait_for(self.reader.read(), PATIENCE)

    async def closes_silently(self):
        """Whether the other end closes, in either way, without sending more."""
        with contextlib.suppress(ConnectionError):
            return await self.rest() == b""
        return True

    async def head(self):
        line, *lines = (await self._until(b"\r\n\r\n")).decode("latin-1").split("\r\n")
        pairs = (line.partition(":") for line in lines)
        return Message(line, [(name, value.strip(" \t")) for name, _, value in pairs])

    async def chunk(self):
        """The next chunk; empty at the end. Extensions and trailers are errors."""
        data = await self.read(int(await self._until(b"\r\n"), 16))
        assert await self.read(2) == b"\r\n"
        return data

    async def body(self, message):
        if message.all("Transfer-Encoding"):
            while data := await self.chunk():
                message.body += data
        elif message.all("Content-Length"):
            message.body = await self.read(int(message["Content-Length"]))
        elif message.line.startswith("HTTP/") and message.status not in {204, 304}:
            message.body = await self.rest()
        return message

    async def request(self):
        return await self.body(await self.head())

    response = request

    def close(self):
        self.writer.close()

    def reset(self):
        with contextlib.suppress(OSError):
            linger = struct.pack("ii", 1, 0)
            self.writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, linger
            )
        self.writer.transport.abort()

    async def _until(self, end):
        return (await asyncio.wait_for(self.reader.readuntil(end), PATIENCE)).removesuffix(end)


class RawUpstream:
    """Accepts connections on loopback and does nothing with them."""

    def __init__(self, port=None):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.connections = []
        self._unclaimed = asyncio.Queue()
        self._server = None

    async def __aenter__(self):
        self._server = await asyncio.start_server(
            self._accepted, "127.0.0.1", self.port, limit=2**18
        )
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for wire in self.connections:
            wire.reset()

    async def accept(self):
        """The next new connection."""
        return await asyncio.wait_for(self._unclaimed.get(), PATIENCE)

    async def request(self):
        """The next new connection and the whole request on it."""
        wire = await self.accept()
        return wire, await wire.request()

    def _accepted(self, reader, writer):
        self.connections.append(Wire(reader, writer))
        self._unclaimed.put_nowait(self.connections[-1])


@pytest.fixture
async def raw_upstream():
    async with RawUpstream() as upstream:
        yield upstream


@pytest.fixture
async def dial():
    """Opens a raw connection to a loopback port, and closes it after the test."""
    wires = []

    async def connect(port):
        wires.append(Wire(*await asyncio.open_connection("127.0.0.1", port, limit=2**18)))
        return wires[-1]

    yield connect
    for wire in wires:
        wire.reset()
