"""A worker's memory of records, trusted only while it is known to have missed no change.

`name` is what a request brings, and `record_key` is the key whose announcement drops the entry.
"""

import asyncio
import random
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

T = TypeVar("T")

Name = str | bytes

MAX_AGE = 300.0


@dataclass(slots=True)
class Lease:
    until: float = 0.0
    """On the monotonic clock: no change that has been acknowledged by then is unknown here."""


class Cache(Generic[T]):
    def __init__(self, lease: Lease, limit: int, max_age: float = MAX_AGE) -> None:
        self._lease = lease
        self._limit = limit
        self._max_age = max_age
        self._entries: OrderedDict[Name, tuple[T, float, str]] = OrderedDict()
        # Nearly every record has one name, and a set for each would outweigh the entries.
        self._names: dict[str, Name | set[Name]] = {}
        self._loads: dict[str, dict[Name, asyncio.Future[T | None]]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def __bool__(self) -> bool:
        return True

    def get(self, name: Name) -> T | None:
        entry = self._entries.get(name)
        if entry is not None and entry[1] > monotonic() < self._lease.until:
            return entry[0]
        return None

    async def load(
        self, name: Name, record_key: str, loader: Callable[[], Awaitable[T | None]]
    ) -> T | None:
        """What `loader` gives, kept unless it is None or the record changed meanwhile."""
        # A load under way may have read the old state. It is as good as an entry, and no better.
        shared = self._loads.get(record_key, {}).get(name)
        if shared is not None and monotonic() < self._lease.until:
            await asyncio.wait([shared])
            if not shared.cancelled():
                return shared.result()
        loads = self._loads.setdefault(record_key, {})
        loads[name] = load = asyncio.get_running_loop().create_future()
        try:
            load.set_result(value := await loader())
        finally:
            load.cancel()
            if is_current := self._loads.get(record_key) is loads and loads.get(name) is load:
                del loads[name]
                if not loads:
                    del self._loads[record_key]
        if is_current:
            self._forget(name)
            if value is not None:
                self._keep(name, record_key, value)
        return value

    def drop(self, record_key: str) -> None:
        """Forgets a record in this worker only. `Store.changing` reaches all of them."""
        for name in _as_set(self._names.pop(record_key, set())):
            del self._entries[name]
        self._loads.pop(record_key, None)

    def clear(self) -> None:
        self._entries.clear()
        self._names.clear()
        self._loads.clear()

    def close(self) -> None:
        """Frees the entries and keeps no more. Requests still under way may go on loading."""
        self._limit = 0
        self.clear()

    def _keep(self, name: Name, record_key: str, value: T) -> None:
        age = self._max_age * (1 - random.random() / 4)  # noqa: S311 - only spreads the refills
        self._entries[name] = (value, monotonic() + age, record_key)
        if record_key in self._names:
            names = self._names[record_key] = _as_set(self._names[record_key])
            names.add(name)
        else:
            self._names[record_key] = name
        if len(self._entries) > self._limit:
            self._forget(next(iter(self._entries)))

    def _forget(self, name: Name) -> None:
        if (entry := self._entries.pop(name, None)) is None:
            return
        names = self._names[entry[2]]
        if isinstance(names, set) and len(names) > 1:
            names.remove(name)
        else:
            del self._names[entry[2]]


def _as_set(names: Name | set[Name]) -> set[Name]:
    return names if isinstance(names, set) else {names}
