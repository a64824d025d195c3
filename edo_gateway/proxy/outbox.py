"""Sending the small writes of one turn of the event loop together.

A write wakes its reader, which costs most when the reader has had time to fall asleep again. So a
burst is cheaper than the same writes with Python's work in between. The burst is scheduled as its
first write is queued, which puts it ahead of whatever its requests go on to schedule.
"""

import asyncio
from typing import Protocol


class Outlet(Protocol):
    def write(self, data: bytes, /) -> None: ...
    def is_closing(self) -> bool: ...


class Outbox:
    __slots__ = ("_queue", "requests")

    def __init__(self) -> None:
        self.requests = 0  # under way; a lone one has nobody to wait for
        self._queue: list[tuple[Outlet, bytes]] = []

    def send(self, outlet: Outlet, data: bytes) -> None:
        if not self._queue:
            if self.requests == 1:
                outlet.write(data)
                return
            asyncio.get_running_loop().call_soon(self._flush)
        self._queue.append((outlet, data))

    def _flush(self) -> None:
        queue, self._queue = self._queue, []
        for outlet, data in queue:
            if not outlet.is_closing():
                outlet.write(data)
