"""The upstream, which is also the witness: python -m bench.faults.app PORT LEDGER.

Each request says, in a header that the gateway passes on, as whom it may arrive. One that arrives
as anyone else, or that should not have arrived, is a line in the ledger.
"""

import asyncio
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import jwt
import uvloop
from aiohttp import web

EXPECTED = "X-Fault-Run-Expects"
ANONYMOUS = "anonymous"
REFUSED = "refused: "
KEEP_ALIVE = 2


async def _answer(ledger: Path, request: web.BaseRequest) -> web.StreamResponse:
    named = [v for k, v in request.headers.items() if k.lower().replace("_", "-") == "x-edo-user"]
    subs = [jwt.decode(value, options={"verify_signature": False})["sub"] for value in named]
    expected = request.headers.get(EXPECTED, REFUSED + "no credential")
    if (subs or [ANONYMOUS]) != [expected]:
        with ledger.open("a") as file:
            file.write(f"{expected}\n")
    with suppress(ConnectionError):
        return await _serve(request)
    return web.Response()


async def _serve(request: web.BaseRequest) -> web.StreamResponse:
    if request.path == "/ui/socket":
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        async for message in socket:
            await socket.send_str(message.data)
        return socket
    if request.path in {"/ui/download", "/ui/events"}:
        is_events = request.path == "/ui/events"
        stream = web.StreamResponse()
        stream.content_type = "text/event-stream" if is_events else "text/plain"
        await stream.prepare(request)
        while True:
            await stream.write(b"data: %b\n\n" % (b"x" * (10 if is_events else 100_000)))
            await asyncio.sleep(0.02)
    body = await request.read()
    await asyncio.sleep(5 if request.path == "/ui/slow" else 0.01)  # so that some are in flight
    return web.Response(body=body or b"ok")


async def _run(port: int, ledger: Path) -> None:
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    server = web.Server(
        partial(_answer, ledger), handler_cancellation=True, keepalive_timeout=KEEP_ALIVE
    )
    runner = web.ServerRunner(server, shutdown_timeout=2)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, backlog=1024).start()
    await stopping.wait()
    await runner.cleanup()


if __name__ == "__main__":
    uvloop.run(_run(int(sys.argv[1]), Path(sys.argv[2])))
