"""The listener alone, on the event loop that `serve` uses."""

import asyncio
import contextlib
import errno
import socket
import ssl
import struct
import weakref
from unittest.mock import Mock, call

import pytest
import uvloop
from aiohttp import web

from edo_gateway.proxy.client import Sent
from edo_gateway.server.processes import acceptor, request_loop
from edo_gateway.server.processes import listener as listener_module
from edo_gateway.server.processes.client_connection import ClientConnection
from edo_gateway.server.processes.listener import Listener, bind
from edo_gateway.server.telemetry.metrics import Metrics
from tests.support.certificates import self_signed
from tests.support.programs import eventually, free_port
from tests.support.raw_http import Wire

DOWNLOAD = b"x" * 1_400_000
SMALL_BUFFER = 16384


class Site:
    def __init__(self, certificate):
        self.metrics, self.port = Metrics(), free_port()
        self.listener = Listener(self.handle, self.metrics)
        self.seen, self.go_on, self.wires, self.trust = [], asyncio.Event(), [], None
        if certificate:
            self.listener.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.listener.tls.load_cert_chain(
                certificate.certificate_file, certificate.private_key_file
            )
            self.trust = ssl.create_default_context(cafile=certificate.certificate_file)

    async def handle(self, request):
        self.seen.append(request.path)
        if request.path == "/wait":
            await self.go_on.wait()
        if request.path == "/fail":
            raise RuntimeError
        if request.path.startswith("/late"):  # as the proxy's outbox writes
            reply = f"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nPath: {request.path}\r\n\r\n"
            asyncio.get_running_loop().call_soon(request.transport.write, reply.encode())
            return Sent(200, request.keep_alive)
        return web.Response(body=DOWNLOAD if request.path == "/download" else b"")

    async def ask(self, path, *headers):
        sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SMALL_BUFFER)
        sock.connect(("127.0.0.1", self.port))
        name = self.trust and "localhost"
        wire = Wire(*await asyncio.open_connection(sock=sock, ssl=self.trust, server_hostname=name))
        wire.send(f"GET {path} HTTP/1.1", "Host: a", *headers)
        self.wires.append(wire)
        return wire


@pytest.fixture(params=["http", "https"])
def on_uvloop(request, tmp_path, logs):
    async def around(scenario):
        site = Site(self_signed(tmp_path) if request.param == "https" else None)
        with bind(f"127.0.0.1:{site.port}") as port:
            port.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SMALL_BUFFER)
            await site.listener.start(port)
            try:
                await scenario(site)
            finally:
                for wire in site.wires:
                    wire.writer.transport.abort()
                await site.listener.drain(0)

    return lambda scenario: uvloop.run(around(scenario))


def test_a_refused_connection_costs_no_later_one(on_uvloop):
    async def scenario(site):
        site.listener.max_connections = 2
        crowd = [await site.ask("/wait") for _ in range(2)]
        await eventually(lambda: len(site.seen) == 2)
        for _ in range(5):
            with contextlib.suppress(ConnectionError):
                assert await (await site.ask("/refused")).closes_silently()
        assert site.metrics.refusals["too_many_connections"] == 5
        site.go_on.set()
        for client in crowd:
            await client.response()
        for _ in range(10):
            assert (await (await site.ask("/")).response()).status == 200
        assert "/refused" not in site.seen

    on_uvloop(scenario)


def test_an_idle_connection_holds_no_request(on_uvloop):
    async def scenario(site):
        handled = []

        async def handle(request):
            handled.append(weakref.ref(request))
            return await site.handle(request)

        site.listener.handler = handle
        assert (await (await site.ask("/late")).response()).status == 200
        await eventually(lambda: handled[0]() is None)
        assert site.metrics.connections == 1

    on_uvloop(scenario)


@pytest.mark.parametrize("headers", [(), ("Connection: close",)])
def test_a_drain_waits_for_a_slow_download(on_uvloop, monkeypatch, headers):
    monkeypatch.setattr(listener_module, "_LAST_CALL_SECONDS", 0)

    async def scenario(site):
        client = await site.ask("/download", *headers)
        reply = await client.head()
        draining = asyncio.create_task(site.listener.drain(60))
        await asyncio.wait([draining], timeout=0.3)
        assert not draining.done()
        assert (await client.body(reply)).body == DOWNLOAD
        await draining

    on_uvloop(scenario)


def test_a_slow_download_does_not_make_room_for_a_newcomer(on_uvloop):
    async def scenario(site):
        site.listener.max_connections = 1
        client = await site.ask("/download")
        reply = await client.head()
        with contextlib.suppress(ConnectionError):
            assert await (await site.ask("/")).closes_silently()
        assert (await client.body(reply)).body == DOWNLOAD

    on_uvloop(scenario)


def test_pipelined_replies_keep_their_order_past_the_queue_and_up_to_the_close(on_uvloop):
    async def scenario(site):
        paths = [f"/late/{n}" if n % 3 else "/own" for n in range(100)]
        wire = await site.ask("/wait")
        wire.write(b"".join(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode() for path in paths))
        wire.send("GET /late HTTP/1.1", "Host: a", "Connection: close")
        site.go_on.set()
        answered = [((await wire.response()).all("Path") or ["/own"])[0] for _ in range(102)]
        assert answered == ["/own", *paths, "/late"]
        assert await wire.reader.read() == b""

    on_uvloop(scenario)


def test_only_a_connection_that_waits_for_a_head_times_out(on_uvloop):
    async def scenario(site):
        busy = await site.ask("/wait")
        await eventually(lambda: site.seen)
        idle = await site.ask("/")
        await idle.response()
        site.listener.keepalive_timeout = 0.05
        assert await idle.reader.read() == b""
        site.go_on.set()
        assert (await busy.response()).status == 200
        assert await busy.reader.read() == b""

    on_uvloop(scenario)


def test_an_unread_body_is_skipped_but_not_awaited_for_ever(on_uvloop, monkeypatch):
    async def scenario(site):
        wire = await site.ask("/", "Content-Length: 2")
        await wire.response()
        wire.write(b"hiGET /wait HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n")
        await eventually(lambda: site.seen == ["/", "/wait"])
        monkeypatch.setattr(request_loop, "_LINGER_SECONDS", 0.01)
        site.go_on.set()
        assert (await wire.response()).status == 200
        assert await wire.reader.read() == b""

    on_uvloop(scenario)


def test_a_last_request_gets_its_reply_although_its_body_goes_unread(on_uvloop):
    async def scenario(site):
        wire = await site.ask("/", "Connection: close", f"Content-Length: {len(DOWNLOAD)}")
        assert (await wire.response()).status == 200
        wire.write(DOWNLOAD)
        await wire.writer.drain()  # a close would have reset the connection by now
        assert await wire.reader.read() == b""

    on_uvloop(scenario)


def test_a_handler_that_fails_is_logged_and_ends_its_connection(on_uvloop, logs):
    async def scenario(site):
        assert await (await site.ask("/fail")).reader.read() == b""

    on_uvloop(scenario)
    assert [line["event"] for line in logs] == ["unexpected_error"]
    logs.clear()


async def test_accepting_goes_on_after_a_lack_of_descriptors(dial, logs, monkeypatch):
    class Port(socket.socket):
        def _accept(self):
            if not logs:
                raise OSError(errno.EMFILE, "Too many open files")
            return super()._accept()

    class Probe(asyncio.Protocol):
        def connection_made(self, transport):
            transport.write(b"hi")
            asyncio.get_running_loop().call_soon(transport.close)

    monkeypatch.setattr(acceptor, "_PAUSE_SECONDS", 0.01)
    port = Port(fileno=bind(f"127.0.0.1:{free_port()}").detach())
    with contextlib.closing(acceptor.Acceptor(port, Probe)):
        assert await (await dial(port.getsockname()[1])).reader.read() == b"hi"
    assert [line["event"] for line in logs] == ["accept_failed"]


def test_a_reset_that_comes_with_the_last_bytes_ends_the_connection():
    """uvloop reports the two as one event, in which aiofastnet reads only the bytes."""

    async def scenario():
        site = Site(None)
        await site.listener.start(bind(f"127.0.0.1:{site.port}"))
        with socket.create_connection(("127.0.0.1", site.port)) as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            await eventually(lambda: site.metrics.connections)
            client.send(b"GET /wait HTTP/1.1\r\nHost: a\r\n\r\n")
        await eventually(lambda: not site.metrics.connections)
        await site.listener.drain(0)

    uvloop.run(scenario())


def connection_on(wire, handler):
    connection = ClientConnection(Listener(handler, Metrics()), web.Server(handler))
    connection.connection_made(wire)
    connection.data_received(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    return connection


async def test_a_half_close_spares_a_reply_that_is_still_in_the_outbox():
    wire = Mock(**{"get_extra_info.return_value": None})

    def half_close():
        if not connection.eof_received():
            wire.close()

    async def handle(_request):
        asyncio.get_running_loop().call_soon(half_close)
        asyncio.get_running_loop().call_soon(wire.write, b"reply")
        return Sent(200, keep_alive=True)

    connection = connection_on(wire, handle)
    await eventually(lambda: wire.close.called)
    assert wire.method_calls[-2:] == [call.write(b"reply"), call.close()]


async def test_a_closed_tls_connection_is_not_held_half_open():
    """The event loop would log a warning. aiohttp cannot tell TLS once it has closed."""
    connection = connection_on(Mock(), None)
    connection.force_close()
    assert connection.eof_received() is False
