"""Several workers on one port. The supervisor holds the port, so it stays open while one restarts.

A worker only ever gets a configuration that was built here first, byte for byte. So all workers
agree, and a replacement starts from the last good files even if those on disk are broken.
"""

import asyncio
import os
import sys
import tempfile
import time
from asyncio.subprocess import PIPE, Process
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import structlog

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import reading_through
from edo_gateway.server.assembly import Gateway
from edo_gateway.server.loading import keyring_of
from edo_gateway.server.processes import child
from edo_gateway.server.processes.process import Configuration
from edo_gateway.server.processes.worker import Sockets, require_reloadable
from edo_gateway.server.settings import Settings
from edo_gateway.server.telemetry.logs import check_audit_file, configure_logging
from edo_gateway.server.telemetry.metrics import Metrics
from edo_gateway.store import unopened_store

_ANSWER_SECONDS = 120
_LONGEST_PAUSE = 5.0
_EXIT_SECONDS = 5

log = structlog.get_logger()


class Supervisor:
    def __init__(self, configuration: Configuration, sockets: Sockets, metrics_dir: Path) -> None:
        self._configuration = configuration
        self._settings = configuration.load()
        self._descriptors = [s.fileno() for s in (sockets.public, sockets.admin) if s]
        self._metrics_dir = metrics_dir
        self._workers: dict[int, Process] = {}
        self._keepers: list[asyncio.Task[None]] = []
        self._turns: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def start(self, count: int) -> None:
        await _try_building(self._settings, self._configuration)
        if not all(await asyncio.gather(*map(self._spawn, range(count)))):
            raise ConfigError("A worker could not start. The lines above say why.")
        self._keepers = [asyncio.create_task(self._keep_alive(slot)) for slot in range(count)]

    async def reload(self, configuration: Configuration) -> None:
        settings = configuration.load()
        require_reloadable(self._settings, settings)
        check_audit_file(settings.audit_log)
        await _try_building(settings, configuration)
        self._configuration, self._settings = configuration, settings
        configure_logging(settings.log_format, settings.audit_log)
        await asyncio.gather(*map(self._configure, self._workers))

    async def stop(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)
        await asyncio.gather(*map(self._end, self._workers.values()))

    async def _keep_alive(self, slot: int) -> None:
        pause = 0.0
        while True:
            worker = self._workers[slot]
            status = await worker.wait()
            log.error("worker_died", pid=worker.pid, status=status)
            await asyncio.sleep(pause)
            # One that cannot start is retried ever more slowly.
            pause = 0.0 if await self._spawn(slot) else min(2 * pause + 0.1, _LONGEST_PAUSE)

    async def _spawn(self, slot: int) -> bool:
        arguments = map(str, [self._metrics_dir / f"{slot}.json", *self._descriptors])
        try:
            self._workers[slot] = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", __package__, *arguments),
                stdin=PIPE,
                stdout=PIPE,
                pass_fds=self._descriptors,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # the terminal's signals are for the supervisor alone
            )
        except OSError as error:
            log.error("worker_not_started", message=error.strerror)
            return False
        if started := await self._configure(slot):
            log.info("worker_started", pid=self._workers[slot].pid)
        return started

    async def _configure(self, slot: int) -> bool:
        """A worker that does not take the current configuration is killed, and so replaced."""
        async with self._turns[slot]:
            worker = self._workers[slot]
            with suppress(OSError, RuntimeError):
                if worker.stdin and worker.stdout and worker.returncode is None:
                    worker.stdin.write(child.framed(self._configuration))
                    async with asyncio.timeout(_ANSWER_SECONDS):
                        if await worker.stdout.readline() == child.DONE:
                            return True
            with suppress(ProcessLookupError):
                worker.kill()
            return False

    async def _end(self, worker: Process) -> None:
        with suppress(ProcessLookupError):
            worker.terminate()
            try:
                async with asyncio.timeout(self._settings.shutdown_timeout + _EXIT_SECONDS):
                    await worker.wait()
            except TimeoutError:
                worker.kill()
                await worker.wait()


async def _try_building(settings: Settings, configuration: Configuration) -> None:
    with reading_through(configuration.files):
        keyring = keyring_of(settings)
        store = unopened_store(settings.store, keyring)
        gateway = Gateway(settings, keyring, store, Metrics(), time.time)
    await gateway.close()


@asynccontextmanager
async def supervised_workers(
    configuration: Configuration, sockets: Sockets, count: int
) -> AsyncIterator[Supervisor]:
    with tempfile.TemporaryDirectory(prefix="edo-metrics-") as metrics_dir:
        supervisor = Supervisor(configuration, sockets, Path(metrics_dir))
        try:
            await supervisor.start(count)
            yield supervisor
        finally:
            # Or new connections would queue on a port that nobody accepts from.
            for listening in filter(None, (sockets.public, sockets.admin)):
                listening.close()
            await supervisor.stop()
