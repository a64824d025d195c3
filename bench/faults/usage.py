"""What the gateways hold, seen from outside them."""

import asyncio
import signal
from pathlib import Path
from typing import NamedTuple

from bench.faults.app import KEEP_ALIVE
from bench.faults.counted import TASKS_FILE
from bench.faults.load import Load
from bench.faults.stage import Gateway, Stage
from bench.faults.trial import Trial
from bench.speed.usage import resident_bytes
from tests.support.programs import eventually

MIB = 1 << 20
# A connection to the provider or a token refresh may be there at one look and not at the other.
_SLACK = 8
_MEMORY_SLACK = 0.05
# An idle connection to the provider is kept for 4 s, and aiohttp looks for such ones every 4 s.
_PROVIDER_LINGERS = 8


class Usage(NamedTuple):
    """Of both gateways together."""

    mebibytes: float
    tasks: int
    descriptors: int


async def usage_of(stage: Stage) -> Usage:
    pids = [gateway.server.process.pid for gateway in stage.gateways]
    return Usage(
        sum(map(resident_bytes, pids)) / MIB,
        sum([await _tasks(gateway) for gateway in stage.gateways]),
        sum(len(list(Path(f"/proc/{pid}/fd").iterdir())) for pid in pids),
    )


async def _tasks(gateway: Gateway) -> int:
    file = gateway.server.log.with_name(TASKS_FILE)
    file.write_text("")
    gateway.server.process.send_signal(signal.SIGUSR1)
    return int(await eventually(file.read_text))


async def usage_at_rest(stage: Stage, load: Load) -> Usage:
    """Pauses the load until its kept-alive connections have gone, so that two looks compare."""
    await load.stop()
    await asyncio.sleep(max(KEEP_ALIVE, _PROVIDER_LINGERS) + 2)
    usage = await usage_of(stage)
    load.start()
    return usage


def judge_release(trial: Trial, before: Usage, after: Usage) -> None:
    trial.judge(after.tasks <= before.tasks + _SLACK, f"tasks {before.tasks} → {after.tasks}")
    held = f"descriptors {before.descriptors} → {after.descriptors}"
    trial.judge(after.descriptors <= before.descriptors + _SLACK, held)


def judge_level(trial: Trial, what: str, warm: float, last: float) -> None:
    """An allocator keeps what it once needed, so the first figure is taken after a warm-up."""
    trial.judge(last <= warm * (1 + _MEMORY_SLACK), f"{what} {warm:.1f} → {last:.1f} MiB")
