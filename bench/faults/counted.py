"""`edo-gateway`, unchanged, in a process that writes its number of asyncio tasks on SIGUSR1."""

import asyncio
import signal
from pathlib import Path

from edo_gateway.cli import main

TASKS_FILE = "tasks"


def _write_count(*_: object) -> None:
    Path(TASKS_FILE).write_text(str(len(asyncio.all_tasks())))


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, _write_count)
    main()
