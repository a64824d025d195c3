"""Floods, idle crowds and clients that hang up. Every crowd has a fixed size."""

import asyncio
import itertools
import random
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from bench.faults.credentials import HOST, Credential
from bench.faults.load import Load
from bench.faults.stage import Gateway, Stage
from bench.faults.trial import Trial
from bench.faults.usage import MIB, judge_level, judge_release, usage_at_rest, usage_of
from bench.programs import RunFailed
from tests.support.redis_topologies import RedisServer

T = TypeVar("T")
Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]

FLOOD = 100_000
CROWD = 5_000
_AT_ONCE = 32
_HANG_UPS_AT_ONCE = 5
_COUNTED = "bench.faults.counted"
_UPGRADE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}
# RFC 6455, 5.2, with a mask of zeros.
_HELLO, _ECHO, _CLOSE = b"\x81\x82\0\0\0\0hi", b"\x81\x02hi", b"\x88\x80\0\0\0\0"


def _head(line: str, headers: dict[str, str]) -> bytes:
    lines = [f"{line} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode()


async def _connect(gateway: Gateway, first_bytes: bytes = b"") -> Connection:
    reader, writer = await asyncio.open_connection("127.0.0.1", gateway.server.port)
    writer.write(first_bytes)
    return reader, writer


async def _gather(count: int, make: Callable[[int], Awaitable[T]]) -> list[T]:
    made: list[T] = []
    for start in range(0, count, _AT_ONCE):
        made += await asyncio.gather(*map(make, range(start, min(start + _AT_ONCE, count))))
    return made


def _judge_served(trial: Trial, load: Load) -> None:
    trial.forbid_failures(load.failures)
    seconds = sorted(answer.seconds for answer in load.answers)
    p99 = seconds[len(seconds) * 99 // 100]
    trial.judge(p99 <= 1, f"signed-in p99 {p99 * 1000:.0f} ms")


async def cookieless_flood(trial: Trial) -> None:
    redis = trial.redis()
    async with trial.under_load({"store": redis.settings}, module=_COUNTED) as (stage, load):
        before = await usage_at_rest(stage, load)
        statuses = await _flood(stage, FLOOD // 5)
        warm, stored = await usage_of(stage), _stored(redis)
        statuses += await _flood(stage, FLOOD * 4 // 5)
        after = await usage_at_rest(stage, load)
        last = _stored(redis)
    trial.judge(statuses == {302: FLOOD}, f"{statuses[302]:,} began a sign-in")
    judge_level(trial, "from the 20,000th on, memory", warm.mebibytes, after.mebibytes)
    trial.judge(last <= stored + 1, f"store {stored:.1f} → {last:.1f} MiB")
    judge_release(trial, before, after)
    _judge_served(trial, load)


def _stored(redis: RedisServer) -> float:
    return int(redis.info("memory")["used_memory"]) / MIB


async def _flood(stage: Stage, count: int) -> Counter[int]:
    statuses: Counter[int] = Counter()

    async def ask(client: int) -> None:
        reader, writer = await _connect(stage.gateways[client % 2])
        for number in range(client, count, _AT_ONCE):
            writer.write(_head(f"GET /ui/{number}", HOST | {"Accept": "text/html"}))
            head = await reader.readuntil(b"\r\n\r\n")
            await reader.readexactly(int(re.findall(rb"(?i)content-length: (\d+)", head)[0]))
            statuses[int(head[9:12])] += 1
        writer.close()

    await _gather(_AT_ONCE, ask)
    return statuses


async def slow_connections(trial: Trial) -> None:
    async def hold(stage: Stage, _: Load) -> list[Connection]:
        """A third say nothing, a third drip a head, and a third drip a body."""
        form = {"Content-Type": "application/x-www-form-urlencoded", "Content-Length": "9999"}
        openings = [
            b"",
            b"GET /ui/page HTTP/1.1\r\nX-Slow: ",
            _head("POST /_edo/backchannel-logout", HOST | form),
        ]
        crowd = await _gather(CROWD, lambda n: _connect(stage.gateways[0], openings[n % 3]))
        for _second in range(4):
            await asyncio.sleep(1)
            for number, (_reader, writer) in enumerate(crowd):
                if number % 3 and not writer.is_closing():
                    writer.write(b"x")
                if not number % 100:
                    await asyncio.sleep(0.001)
        return crowd

    await _waves(trial, hold, sockets_each=1)


async def websockets(trial: Trial) -> None:
    async def hold(stage: Stage, load: Load) -> list[Connection]:
        users = itertools.cycle(load.users)
        crowd = await _gather(CROWD, lambda _: _websocket(stage.gateways[0], next(users)))
        await asyncio.sleep(5)
        echoes = await _gather(CROWD, lambda number: _echoes(crowd[number]))
        trial.forbid(echoes.count(False), "WebSockets were cut")
        return crowd

    await _waves(trial, hold, sockets_each=2)


async def _websocket(gateway: Gateway, user: Credential) -> Connection:
    reader, writer = await _connect(gateway, _head("GET /ui/socket", user.headers() | _UPGRADE))
    if b" 101 " not in (head := await reader.readuntil(b"\r\n\r\n")):
        raise RunFailed(f"A WebSocket was answered with {head[:12]!r}.")
    return reader, writer


async def _echoes(connection: Connection) -> bool:
    reader, writer = connection
    with suppress(OSError, RuntimeError, asyncio.IncompleteReadError):
        writer.write(_HELLO)
        return await asyncio.wait_for(reader.readexactly(len(_ECHO)), 10) == _ECHO
    return False


async def _waves(
    trial: Trial, hold: Callable[[Stage, Load], Awaitable[list[Connection]]], sockets_each: int
) -> None:
    """The crowd comes to one gateway and leaves, four times. A leak would grow with each."""
    settings, peaks = {"store": trial.redis().settings}, []
    async with trial.under_load(settings, module=_COUNTED) as (stage, load):
        before = await usage_at_rest(stage, load)
        for _ in range(4):
            crowd = await hold(stage, load)
            peaks.append(await usage_of(stage))
            for number, (_reader, writer) in enumerate(crowd):
                if sockets_each == 2 and number % 2 and not writer.is_closing():
                    writer.write(_CLOSE)
                writer.close()
                if not number % _AT_ONCE:
                    await asyncio.sleep(0.005)
            await asyncio.sleep(1)
        after = await usage_at_rest(stage, load)
    each = (peaks[0].mebibytes - before.mebibytes) * 1024 / CROWD
    all_open = all(peak.descriptors >= CROWD * sockets_each for peak in peaks)
    trial.judge(all_open, f"all held, at {each:.0f} KiB each")
    judge_level(trial, "memory from wave 2 to 4", peaks[1].mebibytes, peaks[-1].mebibytes)
    judge_release(trial, before, after)
    _judge_served(trial, load)


async def soak(trial: Trial) -> None:
    settings = {"store": trial.redis().settings}
    async with trial.under_load(settings, module=_COUNTED) as (stage, load):
        before = await usage_at_rest(stage, load)
        count = await _hang_up_for(trial.soak_seconds / 4, stage, load)
        warm = await usage_at_rest(stage, load)
        count += await _hang_up_for(trial.soak_seconds * 3 / 4, stage, load)
        after = await usage_at_rest(stage, load)
    trial.judge(count, f"{count:,} hang-ups in {trial.soak_seconds:g} s")
    judge_level(trial, "after the first quarter, memory", warm.mebibytes, after.mebibytes)
    judge_release(trial, before, after)
    _judge_served(trial, load)


async def _hang_up_for(seconds: float, stage: Stage, load: Load) -> int:
    deadline, count, chance = time.monotonic() + seconds, 0, random.Random(0)

    async def client(_: int) -> None:
        nonlocal count
        while time.monotonic() < deadline:
            opening = chance.choice(_unfinished(chance.choice(load.users).headers()))
            _reader, writer = await _connect(chance.choice(stage.gateways), opening)
            await asyncio.sleep(chance.choice([0, 0.002, 0.05, 0.3, 0.5]))
            writer.close()  # a reset if there are unread bytes, and else a plain close
            count += 1

    await _gather(_HANG_UPS_AT_ONCE, client)
    return count


def _unfinished(headers: dict[str, str]) -> list[bytes]:
    return [
        _head("GET /ui/page", headers)[:-10],
        _head("GET /ui/slow", headers),
        _head("GET /ui/download", headers),
        _head("GET /ui/events", headers),
        _head("GET /ui/socket", headers | _UPGRADE),
        _head("POST /ui/page", headers | {"Content-Length": "900000"}) + b"x" * 50_000,
        _head("POST /ui/page", headers | {"Transfer-Encoding": "chunked"}) + b"ff\r\nx",
    ]
