"""Sign-ins in progress. Anyone can start one, so they live in pools of a fixed size.

A full pool drops its oldest attempt. The pool follows from the caller's network and from its cookie
(none, a guest's, or a user's), so a flood crowds out only its own kind.
"""

import ipaddress
import zlib
from dataclasses import dataclass
from typing import Any

from edo_gateway.core.clock import Clock
from edo_gateway.core.keys import random_id
from edo_gateway.features.signin.intent import Intent
from edo_gateway.oidc.authorization import AuthorizationRequest
from edo_gateway.sessions.demands import Demands
from edo_gateway.sessions.ids import short_digest
from edo_gateway.sessions.settings import MIB
from edo_gateway.store import Store

POOL_BYTES = 2 * MIB
_POOLS_WITHOUT_COOKIE = "ABCDEFGHIJKLMNOP"
_POOLS_WITH_COOKIE = "abcdefghijklmnop"
_POOLS_OF_USERS = "01234567"
_POOLS = _POOLS_WITHOUT_COOKIE + _POOLS_WITH_COOKIE + _POOLS_OF_USERS

# KEYS: a hash of the sealed attempts and their total `bytes`, and their names by expiry.
_DROP = """
local function drop(name)
  local size = redis.call('HSTRLEN', KEYS[1], name)
  redis.call('ZREM', KEYS[2], name)
  if redis.call('HDEL', KEYS[1], name) == 1 then redis.call('HINCRBY', KEYS[1], 'bytes', -size) end
end
"""
_PUT = f"""{_DROP}
local name, sealed, expires_at, now, ttl, budget = unpack(ARGV)
redis.call('HSET', KEYS[1], name, sealed)
redis.call('HINCRBY', KEYS[1], 'bytes', #sealed)
redis.call('ZADD', KEYS[2], expires_at, name)
for _ = 1, 100 do
  local oldest = redis.call('ZRANGE', KEYS[2], 0, 0, 'WITHSCORES')
  local fits = tonumber(redis.call('HGET', KEYS[1], 'bytes')) <= tonumber(budget)
  if not oldest[1] or (fits and tonumber(oldest[2]) > tonumber(now)) then break end
  drop(oldest[1])
end
redis.call('PEXPIRE', KEYS[1], ttl)
redis.call('PEXPIRE', KEYS[2], ttl)
"""
_TAKE = f"""{_DROP}
local sealed = redis.call('HGET', KEYS[1], ARGV[1])
if sealed then drop(ARGV[1]) end
return sealed
"""


@dataclass(frozen=True)
class Trip:
    """What stays the same when an attempt is started again."""

    intent: Intent
    fragment_at: str | None = None
    """The origin where the tab holds the target's fragment."""
    stray_host: str | None = None
    """The Host where it began, if the settings do not list that."""
    restarted: bool = False
    form: str | None = None
    """The ticket of a saved form."""


@dataclass(frozen=True)
class Attempt:
    trip: Trip
    request: AuthorizationRequest
    provider: str | None
    """None: the selector chooses."""
    binding: str
    """Names the guest or the session that started it."""
    started_at: float
    """When its request arrived, which for a form is before the upload."""
    by_live_id: bool = True


def new_state(address: str, *, has_cookie: bool, is_known: bool = False) -> str:
    """Its first letter names its pool. A known browser has a session, or has had one."""
    if ":" in address:  # one subscriber has a whole /56 or more
        address = str(ipaddress.ip_network((address.partition("%")[0], 56), strict=False))
    of_guests = _POOLS_WITH_COOKIE if has_cookie else _POOLS_WITHOUT_COOKIE
    pools = _POOLS_OF_USERS if is_known else of_guests
    return pools[zlib.crc32(address.encode()) % len(pools)] + random_id()


class Attempts:
    def __init__(self, store: Store, lifetime: float, clock: Clock) -> None:
        self._store = store
        self._lifetime = lifetime
        self._clock = clock
        self._put = store.script(_PUT)
        self._take = store.script(_TAKE)

    async def put(self, attempt: Attempt) -> None:
        state, now = attempt.request.state, attempt.started_at
        keys = self._keys(state)
        sealed = self._store.records.seal(keys[0], _record_of(attempt))
        times = (now + self._lifetime, now, int(self._lifetime * 1000) + 1)
        await self._put(keys, (short_digest(state), sealed, *times, POOL_BYTES))

    async def take(self, state: str) -> Attempt | None:
        """Of several callers, one gets the attempt."""
        if not state or state[0] not in _POOLS:
            return None
        keys = self._keys(state)
        record = self._store.records.open(keys[0], await self._take(keys, [short_digest(state)]))
        if record is None or self._clock() >= record["started_at"] + self._lifetime:
            return None
        return _attempt_of(record)

    def _keys(self, state: str) -> list[str]:
        pool = f"{{{state[0]}}}"
        return [self._store.key("attempts", pool), self._store.key("attempts-by-expiry", pool)]


def _record_of(attempt: Attempt) -> dict[str, Any]:
    """Its parts lie side by side."""
    trip = dict(vars(attempt.trip))
    intent = dict(vars(trip.pop("intent")))
    demands, request = vars(intent.pop("demands")), vars(attempt.request)
    return vars(attempt) | {"trip": trip, "intent": intent, "demands": demands, "request": request}


def _attempt_of(record: dict[str, Any]) -> Attempt:
    intent = Intent(demands=Demands(**record["demands"]), **record["intent"])
    trip, request = Trip(intent, **record["trip"]), AuthorizationRequest(**record["request"])
    begun = (record["binding"], record["started_at"], record.get("by_live_id", True))
    return Attempt(trip, request, record["provider"], *begun)
