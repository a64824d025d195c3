"""Instructions and system calls for each request, by callgrind. Other load hardly sways them.

    python -m bench.instructions [--source FOLDER] [--keep FOLDER] [CASE...]

`--source` is another checkout to count. `--keep` saves each case's profile in a folder, and
`callgrind_annotate --inclusive=yes FOLDER/CASE` then shows each function's share.
The kernel's own work is not in the count, so read the system calls beside it. They include
readings of the clock, which are system calls only under valgrind.
"""

import asyncio
import itertools
import json
import re
import shutil
import signal
import ssl
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import click
import uvloop

from bench.gateway import start_redis
from bench.nginx import start_app
from bench.programs import Programs, RunFailed, Server, programs, tail
from bench.provider import start_provider
from bench.speed import mix, tool_calls
from bench.speed.browser import BROWSER_HEADERS, new_users, sign_in
from bench.speed.features import STAFF_ONLY
from tests.support.gateway import SECRET, write_config
from tests.support.programs import ROOT, free_port
from tests.support.redis_topologies import wait_until

_CASES = (
    "plain", "escaped", "connections", "rule", "rule-escaped", "websocket", "sign-ins",
    "evaluations", "post", "mcp", "mcp-evaluated", "log", "mix", "tls", "handshakes",
)  # fmt: skip
_AT_ONCE = 16
_TOKEN = "a-token-that-is-only-for-the-benchmark"
_ALLOW = '"staff" in subject.properties.groups && !resource.properties.path.startsWith("/rule/x")'
_RULE = {"id": "own", "effect": "permit", "when": "resource.properties.owner == subject.id"}
_QUESTION = {
    "subject": {"type": "user", "id": "alice"},
    "action": {"name": "edit"},
    "resource": {"type": "record", "id": "1", "properties": {"owner": "alice"}},
}
_UPGRADE = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
_MESSAGE = b"\x81\xfd" + bytes(129)
_SESSIONS = 32
_PATIENCE = 300
# Fifty times slower, the gateway would outlast its lease and ask the store about every request,
# take every decision for long work that must give way, and spend its time on timers.
_LAUNCH = """
import contextlib
from edo_gateway.store import changes
from edo_gateway.proxy import pool
changes.LEASE, changes._POLL_PAUSE, pool._SWEEP_EVERY = 60, 10, 10
pool.RECENTLY_USED = pool.LONGEST_IDLE
with contextlib.suppress(ImportError):
    from edo_gateway.conditions import evaluator
    from edo_gateway.features.policy.api import pacing
    evaluator._SLICE_SECONDS = pacing._SLICE_SECONDS = 1
import edo_gateway.__main__
"""

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Counted:
    """A gateway under callgrind, which counts only when it is told to."""

    def __init__(self, running: Programs, source: Path, **settings: Any) -> None:
        port, self._folder = free_port(), running.new_folder("gateway")
        self._settings = {"listen": f"127.0.0.1:{port}", "secrets": [SECRET], **settings}
        self.config = write_config(self._folder / "gateway.toml", self._settings)
        self._pipes = f"--vgdb-prefix={self._folder}/vgdb"
        command = ["env", f"PYTHONPATH={source}", "PYTHONHASHSEED=0", "valgrind", "-q"]
        command += ["--tool=callgrind", "--instr-atstart=no", "--collect-systime=yes"]
        command += ["--callgrind-out-file=counts", self._pipes]
        command += [sys.executable, "-c", _LAUNCH, "serve", "--config", str(self.config)]
        self.server = running.start(command, port, self._folder)
        wait_until(lambda: self._times_logged("ready"), _PATIENCE)

    def reload(self, **changes: Any) -> None:
        write_config(self.config, self._settings | changes)
        before = self._times_logged("reloaded")
        self.server.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self._times_logged("reloaded") > before, _PATIENCE)

    def count(self, work: Callable[[int], object], times: int) -> tuple[float, float, Path]:
        """Less a run of one on each connection, which leaves out the opening of those that stay."""
        work(times)
        self._tell("instrumentation", "on")
        few, few_calls, _ = self._dumped(work, _AT_ONCE)
        many, many_calls, profile = self._dumped(work, _AT_ONCE + times)
        self._tell("instrumentation", "off")
        return (many - few) / times, (many_calls - few_calls) / times, profile

    def _dumped(self, work: Callable[[int], object], times: int) -> tuple[int, int, Path]:
        self._tell("zero")
        work(times)
        self._tell("dump")
        profile = max(self._folder.glob("counts.*"), key=lambda path: int(path.suffix[1:]))
        totals = re.findall(r"^totals: (\d+) (\d+)", profile.read_text(), re.MULTILINE)[0]
        return int(totals[0]), int(totals[1]), profile

    def _tell(self, *words: str) -> None:
        command = ["vgdb", "--max-invoke-ms=0", self._pipes, *words]
        subprocess.run(command, check=True, capture_output=True, timeout=_PATIENCE)

    def _times_logged(self, event: str) -> int:
        return self.server.log.read_text().count(f'"event":"{event}"')


class Client:
    def __init__(self, server: Server, cookies: list[str], tls: ssl.SSLContext | None) -> None:
        self._server = server
        self._cookies = itertools.cycle(cookies)
        self._tls = tls
        self._numbers = itertools.count()

    def gets(self, path: str, more: str = "") -> Iterator[bytes]:
        """`{}` in the path is a new number each time."""
        lines = _lines(BROWSER_HEADERS) + more
        for number, cookie in zip(self._numbers, self._cookies, strict=False):
            yield self.request("GET", path.format(number), f"{lines}{cookie}\r\n")

    def mix(self) -> Iterator[bytes]:
        for number, (path, headers) in zip(self._numbers, itertools.cycle(mix.REQUESTS)):
            lines = f"{_lines(headers)}{next(self._cookies)}{mix.OTHER_COOKIES}\r\n"
            yield self.request("GET", path, lines).replace(b"<n>", b"%d" % number)

    def tool_calls(self, path: str) -> Iterator[bytes]:
        body = tool_calls.message().decode()
        lines = _lines(tool_calls.HEADERS | {"Content-Length": str(len(body))})
        for cookie in self._cookies:
            yield self.request("POST", path, f"{lines}{cookie}\r\n", body)

    def request(self, method: str, path: str, lines: str, body: str = "") -> bytes:
        host = f"127.0.0.1:{self._server.port}"
        return f"{method} {path} HTTP/1.1\r\nHost: {host}\r\n{lines}\r\n{body}".encode()

    def asks(self, requests: Iterator[bytes], reconnect: bool = False) -> Callable[[int], None]:
        async def one(times: int) -> None:
            for _ in range(times if reconnect else 1):
                reader, writer = await self._connect()
                with closing(writer):
                    for request in itertools.islice(requests, 1 if reconnect else times):
                        head = await self._head((reader, writer), request, b"200")
                        await reader.readexactly(int(re.findall(rb"Length: (\d+)", head)[0]))

        return lambda times: uvloop.run(_together(one, times))

    def chats(self, echo_port: int) -> Callable[[int], None]:
        async def one(times: int) -> None:
            reader, writer = await self._connect()
            with closing(writer):
                await self._head((reader, writer), next(self.gets("/ws", _UPGRADE)), b"101")
                for _ in range(times):
                    writer.write(_MESSAGE)
                    await reader.readexactly(len(_MESSAGE))

        async def chat(times: int) -> None:
            with closing(await asyncio.start_server(_echo, "127.0.0.1", echo_port)):
                await _together(one, times)

        return lambda times: uvloop.run(chat(times))

    async def _connect(self) -> Streams:
        return await asyncio.open_connection("127.0.0.1", self._server.port, ssl=self._tls)

    async def _head(self, streams: Streams, request: bytes, status: bytes) -> bytes:
        streams[1].write(request)
        head = await streams[0].readuntil(b"\r\n\r\n")
        if head[9:12] != status:
            raise RunFailed(f"The reply was {head!r}. The log ends:\n{tail(self._server.log)}")
        return head


def _lines(headers: dict[str, str]) -> str:
    return "".join(f"{name}: {value}\r\n" for name, value in headers.items())


async def _together(one: Callable[[int], Any], times: int) -> None:
    async with asyncio.timeout(_PATIENCE):
        await asyncio.gather(*(one(times // _AT_ONCE) for _ in range(_AT_ONCE)))


async def _echo(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(asyncio.CancelledError):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(f"HTTP/1.1 101 Switching Protocols\r\n{_UPGRADE}\r\n".encode())
        while data := await reader.read(65536):
            writer.write(data)


def _certificate(folder: Path) -> tuple[dict[str, str], ssl.SSLContext]:
    key, certificate = str(folder / "key.pem"), str(folder / "certificate.pem")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench"
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*command.split(), *options], check=True, capture_output=True)
    files = {"certificate_file": certificate, "private_key_file": key}
    context = ssl.create_default_context(cafile=certificate)
    context.set_ecdh_curve("prime256v1")  # a system that prefers P-384 would count little else
    return files, context


@click.command(help=__doc__)
@click.option("--source", type=Path, default=ROOT)
@click.option("--keep", type=Path)
@click.argument("chosen", nargs=-1, type=click.Choice(_CASES))
def main(source: Path, keep: Path | None, chosen: tuple[str, ...]) -> None:
    chosen = chosen or _CASES

    def report(name: str, gateway: Counted, work: Callable[[int], object], times: int) -> None:
        if name in chosen:
            instructions, calls, profile = gateway.count(work, times)
            click.echo(f"{name:14}{instructions:12,.0f} instructions{calls:7.1f} system calls")
            if keep:
                keep.mkdir(parents=True, exist_ok=True)
                shutil.copy(profile, keep / name)

    with programs() as running:
        app, provider, echo_port = start_app(running), start_provider(running), free_port()
        folder = running.new_folder("files")
        settings = {
            "access_log": False,
            "store": start_redis(running).settings,
            "providers": [provider.settings],
            "session": {"keep_fragment": False},
            "routes": [
                {"path": "/ui", "upstream": app.url},
                {"path": "/rule", "upstream": app.url, "allow": _ALLOW},
                {"path": "/ws", "upstream": f"http://127.0.0.1:{echo_port}"},
            ],
        }
        gateway, users = Counted(running, source.resolve(), **settings), new_users()

        def signs_in(times: int) -> list[str]:
            return list(sign_in(gateway.server, provider, itertools.islice(users, times)))

        cookies = signs_in(_SESSIONS)
        client = Client(gateway.server, cookies, None)
        plain, escaped = client.gets("/ui/page"), "/My%20Files/%E8%B3%87%E6%96%99-{}.PDF"
        body = json.dumps(_QUESTION)
        lines = f"Authorization: Bearer {_TOKEN}\r\nContent-Type: application/json\r\n"
        lines += f"Content-Length: {len(body)}\r\n"
        question = client.request("POST", "/access/v1/evaluation", lines, body)
        closing_get = client.gets("/ui/page", "Connection: close\r\n")
        report("plain", gateway, client.asks(plain), 320)
        report("escaped", gateway, client.asks(client.gets("/ui" + escaped)), 320)
        report("connections", gateway, client.asks(closing_get, reconnect=True), 160)
        report("rule", gateway, client.asks(client.gets("/rule/Items/{}")), 320)
        report("rule-escaped", gateway, client.asks(client.gets("/rule" + escaped)), 320)
        report("websocket", gateway, client.chats(echo_port), 1600)
        report("sign-ins", gateway, signs_in, 96)
        if "evaluations" in chosen:
            rules = write_config(folder / "rules.toml", {"rules": [_RULE]})
            gateway.reload(policy={"rules": str(rules)}, pdp={"tokens": [_TOKEN]})
            report("evaluations", gateway, client.asks(itertools.repeat(question)), 160)
        report("post", gateway, client.asks(client.tool_calls("/ui/page")), 320)
        for name, rule in (("mcp", tool_calls.SHORT), ("mcp-evaluated", tool_calls.LONG)):
            if name in chosen:
                route = {"path": "/mcp", "upstream": app.url, "mcp": True, "policy": "local"}
                gateway.reload(routes=[route], policy=tool_calls.policy(running, rule))
                report(name, gateway, client.asks(client.tool_calls("/mcp")), 320)
        if {"log", "mix"} & {*chosen}:
            gateway.reload(access_log=True)
            report("log", gateway, client.asks(plain), 320)
            route = {"path": "/ui", "upstream": app.url, "allow": STAFF_ONLY}
            gateway.reload(routes=[route], access_log=True)
            report("mix", gateway, client.asks(client.mix()), 352)
        if {"tls", "handshakes"} & {*chosen}:
            gateway.server.process.terminate()
            files, context = _certificate(folder)
            gateway = Counted(running, source.resolve(), tls=files, **settings)
            client = Client(gateway.server, cookies, context)
            closing_get = client.gets("/ui/page", "Connection: close\r\n")
            report("tls", gateway, client.asks(client.gets("/ui/page")), 320)
            report("handshakes", gateway, client.asks(closing_get, reconnect=True), 32)


if __name__ == "__main__":
    try:
        main()
    except RunFailed as failure:
        sys.exit(str(failure))
