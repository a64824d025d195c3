"""Finding sessions by their user, or by the provider's own session (`sid`).

An index holds names by expiry. It may name a session that is not there, and never lacks one.
"""

import asyncio
from collections.abc import Sequence

from edo_gateway.core.clock import Clock
from edo_gateway.sessions.ids import short_digest
from edo_gateway.sessions.record import Session
from edo_gateway.store import Store

# Returns the oldest names that are over the limit.
_ENTER = """
local name, expires_at, now, ttl, limit = unpack(ARGV)
redis.call('ZADD', KEYS[1], expires_at, name)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if redis.call('PTTL', KEYS[1]) < tonumber(ttl) then redis.call('PEXPIRE', KEYS[1], ttl) end
local over, surplus = redis.call('ZCARD', KEYS[1]) - limit, {}
for _, old in ipairs(over > 0 and redis.call('ZRANGE', KEYS[1], 0, over) or {}) do
  if #surplus < over and old ~= name then table.insert(surplus, old) end
end
return surplus
"""
# A later expiry belongs to a later sign-in.
_LEAVE = """
local expires_at = redis.call('ZSCORE', KEYS[1], ARGV[1])
if expires_at and tonumber(expires_at) <= tonumber(ARGV[2]) then
  redis.call('ZREM', KEYS[1], ARGV[1])
end
"""


class Indexes:
    def __init__(self, store: Store, max_per_user: int, clock: Clock) -> None:
        self._store = store
        self._limit = max_per_user
        self._clock = clock
        self._enter = store.script(_ENTER)
        self._leave = store.script(_LEAVE)

    async def enter(self, session: Session) -> list[str]:
        """Gives the names of the user's sessions that are now over the limit."""
        now, end = self._clock(), session.expires_at
        entry = (session.name, end, now, int((end - now) * 1000) + 1, self._limit)
        of_user, *_ = await asyncio.gather(*(self._enter([k], entry) for k in self._keys(session)))
        return [name.decode() for name in of_user]

    async def leave(self, session: Session, *, except_for: Session | None = None) -> None:
        keys = set(self._keys(session)) - set(self._keys(except_for) if except_for else ())
        entry = (session.name, session.expires_at)
        await asyncio.gather(*(self._leave([key], entry) for key in keys))

    async def remove(self, user: str, names: Sequence[str]) -> None:
        await self._store.call("ZREM", self._user_key(user), *names)

    async def of_user(self, user: str) -> list[str]:
        return await self._names(self._user_key(user))

    async def of_sid(self, iss: str, sid: str) -> list[str]:
        return await self._names(self._sid_key(iss, sid))

    async def _names(self, key: str) -> list[str]:
        names = await self._store.call("ZRANGEBYSCORE", key, self._clock(), "+inf")
        return [name.decode() for name in names]

    def _keys(self, session: Session) -> list[str]:
        by_sid = (self._sid_key(session.iss, sid) for sid in session.sids)
        return [self._user_key(session.user), *by_sid]

    def _user_key(self, user: str) -> str:
        return self._store.key("of-user", user)

    def _sid_key(self, iss: str, sid: str) -> str:
        return self._store.key("of-sid", short_digest(iss, sid))
