"""A worker's copies of its callers' table privileges.

- No copy is used once it is older than `max_age`, counted from when its query began.
- A user has one query under way at most, and a caller who hangs up does not cancel it.
- A copy in use is renewed from half its age on, so a busy user does not wait for the database.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from edo_gateway.core.bounded import BoundedMap
from edo_gateway.core.clock import Clock
from edo_gateway.core.identity import Identity
from edo_gateway.core.refusal import Refusal

_MOST_TABLES = 500_000  # over all users
_WEIGHT_OF_A_USER = 50  # in tables, so that users with none are bounded too
_MOST_IDENTITIES = 16  # of one user


@dataclass(frozen=True, slots=True)
class Grants:
    tables: dict[str, str]
    read_at: float
    identities: BoundedMap[object, Identity] = field(
        default_factory=lambda: BoundedMap(_MOST_IDENTITIES)
    )
    """Those made from this copy, which go when it goes."""

    @property
    def weight(self) -> int:
        return len(self.tables) + _WEIGHT_OF_A_USER


class GrantCache:
    def __init__(
        self, read: Callable[[str], Awaitable[dict[str, str]]], clock: Clock, max_age: float
    ) -> None:
        self._read = read
        self._clock = clock
        self._max_age = max_age
        self._copies: dict[str, Grants] = {}  # the oldest first
        self._weight = 0
        self._renewed: set[str] = set()
        self._queries: dict[str, asyncio.Task[Grants | Refusal]] = {}

    async def recent(self, user: str) -> Grants:
        copy = self._copies.get(user)
        if copy is None or not 0 <= (age := self._clock() - copy.read_at) < self._max_age:
            return await _outcome(self._query(user))
        if age > self._max_age / 2 and user not in self._renewed:
            self._renewed.add(user)  # once only, or an outage would bring a query for each request
            self._query(user)
        return copy

    async def current(self, user: str) -> Grants:
        """From a query that begins after this call."""
        if (earlier := self._queries.get(user)) is not None:
            await asyncio.wait([earlier])
        return await _outcome(self._query(user))

    async def close(self) -> None:
        for query in self._queries.values():
            query.cancel()
        await asyncio.gather(*self._queries.values(), return_exceptions=True)

    def _query(self, user: str) -> asyncio.Task[Grants | Refusal]:
        if user not in self._queries:
            self._queries[user] = asyncio.create_task(self._run(user))
        return self._queries[user]

    async def _run(self, user: str) -> Grants | Refusal:
        began = self._clock()
        try:
            copy = Grants(await self._read(user), began)
        except Refusal as refusal:
            if refusal.status == 401:
                self._drop(user)
            return refusal
        finally:
            del self._queries[user]
        self._drop(user)
        self._copies[user] = copy
        self._weight += copy.weight
        while self._weight > _MOST_TABLES:
            self._drop(next(iter(self._copies)))
        return copy

    def _drop(self, user: str) -> None:
        self._renewed.discard(user)
        if (copy := self._copies.pop(user, None)) is not None:
            self._weight -= copy.weight


async def _outcome(query: asyncio.Task[Grants | Refusal]) -> Grants:
    outcome = await asyncio.shield(query)
    if isinstance(outcome, Refusal):
        raise outcome.copy()
    return outcome
