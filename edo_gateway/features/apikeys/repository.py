"""Keys in the store.

Everything here shares one hash slot, so a key and every index that lists it change in one script:
no crash can leave a live key that a list misses. A change lands only if the record, and its
owner's standing, are still what it was decided on. A deleted key leaves a marker for a while, so
that an import or a repeated form does not bring it back.

Earlier gateways refuse a key with a field that they do not know, so its `ASIDE` fields have a
record of their own. Those gateways then see a suspended permission as one that the key lacks.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any

import orjson

from edo_gateway.core.keys import digest
from edo_gateway.core.refusal import Refusal
from edo_gateway.features.apikeys.key import ASIDE, ApiKey, Owner
from edo_gateway.features.apikeys.rights import Standing
from edo_gateway.features.apikeys.text import ID_LENGTH, ID_PATTERN
from edo_gateway.store import SlotMoving, Store

LARGEST_PAGE = 500
_VERSION = 1
MEMORY = 400 * 86400  # of deletions and standings: the longest that a browser keeps a cookie
_CURSOR = re.compile(rf"[0-9]{{12}}{ID_PATTERN}")

# The removals come first: a script that has begun with one may finish on a server that is full.
_SWAP = f"""
local record, aside, used, standing, owned, claims, excerpt, held = unpack(KEYS, 1, 8)
local old, new, old_aside, new_aside, was_standing, quota = unpack(ARGV, 1, 6)
local id, old_place, new_place, left, used_at = unpack(ARGV, 7)
if (redis.call('GET', record) or '') ~= old then return 'conflict' end
if (redis.call('GET', aside) or '') ~= old_aside then return 'conflict' end
if was_standing ~= 'any' and (redis.call('GET', standing) or '') ~= was_standing then
  return 'conflict'
end
if quota ~= '0' and redis.call('ZCARD', owned) >= tonumber(quota) then return 'full' end
for i = 9, 8 + left do redis.call('ZREM', KEYS[i], old_place) end
if new_place == '' then
  redis.call('SET', record, new, 'EX', {MEMORY})
  redis.call('ZREM', used, id)
  if redis.call('EXISTS', owned, held) == 0 then
    redis.call('EXPIRE', claims, {MEMORY})
    redis.call('DEL', excerpt)
  end
else
  redis.call('SET', record, new)
  redis.call('ZADD', used, 'GT', used_at, id)
  for i = 9 + left, #KEYS do redis.call('ZADD', KEYS[i], 0, new_place) end
  redis.call('PERSIST', claims)
end
if new_aside == '' then redis.call('DEL', aside) else redis.call('SET', aside, new_aside) end
return 'done'
"""
_MARK_DELETED = f"""
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return false end
redis.call('DEL', KEYS[1])
return redis.call('SET', KEYS[1], ARGV[2], 'EX', {MEMORY})
"""


@dataclass(frozen=True)
class Scope:
    """Which keys to list: an owner's, an organisation's, or with nothing given, all."""

    iss: str | None = None
    sub: str | None = None
    org: str | None = None


@dataclass(frozen=True)
class Stored:
    """A record as it was read. With bytes and no key, it marks a deletion."""

    id: str
    raw: bytes = b""
    key: ApiKey | None = None
    aside: bytes = b""


@dataclass(frozen=True)
class Page:
    keys: list[tuple[ApiKey, int | None]]
    """Newest first, each with the time of its last use."""
    next_cursor: str | None


class Repository:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._swap = store.script(_SWAP)
        self._mark_deleted = store.script(_MARK_DELETED)
        self._used = self._name("used")

    def record_key(self, key_id: str) -> str:
        return self._name("key", key_id)

    async def read(self, key_id: str) -> Stored:
        """With one name to a command, which a Cluster serves even while it moves the slot."""
        raw = await self._store.call("GET", self.record_key(key_id))
        while raw is not None:
            aside = await self._store.call("GET", self._name("aside", key_id))
            again = await self._store.call("GET", self.record_key(key_id))
            if again == raw:  # so both records are as of one moment
                return _stored(key_id, raw, aside)
            raw = again
        return Stored(key_id)

    async def read_many(self, ids: Sequence[str]) -> list[Stored]:
        names = [self._name(kind, key_id) for key_id in ids for kind in ("key", "aside")]
        try:
            values = await self._store.call("MGET", *names) if ids else []
        except SlotMoving:
            return await asyncio.gather(*map(self.read, ids))
        return list(map(_stored, ids, values[::2], values[1::2]))

    async def swap(
        self,
        old: Stored,
        new: ApiKey | None,
        *,
        standing: bytes | None = None,
        quota: int = 0,
        last_used: int = 0,
    ) -> bool:
        """False if the record or the standing has changed. Replace a key only in `changing`."""
        owner = next((key.owner for key in (new, old.key) if key), None)
        left, joined = self._indexes(old.key), self._indexes(new)
        keys = [self.record_key(old.id), self._name("aside", old.id), self._used]
        kinds = ("standing", "owner", "claims", "excerpt", "held")
        keys += [self.of_owner(kind, owner) for kind in kinds]
        content = {"key": new.model_dump(exclude_none=True)} if new else {"deleted": True}
        guard = "any" if standing is None else standing
        arguments: list[Any] = [old.raw, _encoded(content), old.aside, _aside(new), guard, quota]
        arguments += [old.id, _place(old.key), _place(new), len(left)]
        try:
            outcome = await self._swap(keys + left + joined, [*arguments, last_used], durable=True)
        except SlotMoving:
            if new is not None:
                raise
            return await self._delete_piecemeal(old, _encoded(content))
        if outcome == b"full":
            message = f"The owner already has {quota} keys, which is the limit. Delete one first."
            raise Refusal(409, "key_limit_reached", message)
        return bool(outcome == b"done")

    async def _delete_piecemeal(self, old: Stored, marker: bytes) -> bool:
        """A slot that is stuck halfway must not keep a key alive. The marker ends it."""
        if not await self._mark_deleted([self.record_key(old.id)], [old.raw, marker], durable=True):
            return False
        await asyncio.gather(
            *(self._store.call("ZREM", index, _place(old.key)) for index in self._indexes(old.key)),
            self._store.call("ZREM", self._used, old.id),
            self._store.call("DEL", self._name("aside", old.id)),
        )
        return True

    async def make_durable(self) -> None:
        """Covers all earlier writes, which went to the same server."""
        await self._store.call("PERSIST", self._used, durable=True)

    def changing(
        self, ids: Iterable[str], owner: Owner | None = None
    ) -> AbstractAsyncContextManager[set[str]]:
        """With `owner`, it also finishes any change to that owner's keys that was cut short."""
        topic = self.of_owner("keys", owner) if owner else None
        return self._store.changing(map(self.record_key, ids), topic=topic)

    async def page(self, scope: Scope, cursor: str | None, limit: int) -> Page:
        if cursor is not None and not _CURSOR.fullmatch(cursor):
            raise Refusal(400, "cursor_invalid", "The cursor is not one that a list gave out.")
        start = f"({cursor}" if cursor else "+"
        found = await self._store.call(
            "ZREVRANGEBYLEX", self._index(scope), start, "-", "LIMIT", 0, limit + 1
        )
        places = [place.decode() for place in found[:limit]]
        ids = [place[-ID_LENGTH:] for place in places]
        pairs = zip(await self.read_many(ids), await self.last_uses(ids), strict=True)
        keys = [(stored.key, used) for stored, used in pairs if stored.key]
        return Page(keys, places[-1] if len(found) > limit else None)

    async def every(self, scope: Scope) -> AsyncIterator[tuple[ApiKey, int | None]]:
        cursor = None
        while True:
            page = await self.page(scope, cursor, LARGEST_PAGE)
            for listed in page.keys:
                yield listed
            if (cursor := page.next_cursor) is None:
                return

    async def note_holder(self, holder: Owner, key_id: str) -> None:
        """Before a user gets the secret of a key that is not their own."""
        await self._store.call("SADD", self.of_owner("held", holder), key_id, durable=True)
        await self._store.call("PERSIST", self.of_owner("claims", holder))

    async def ids_behind(self, user: Owner) -> list[str]:
        """Of the keys that the user owns, or may hold a secret of."""
        name = self.of_owner("held", user)
        places, ids = await asyncio.gather(
            self._store.call("ZRANGE", self.of_owner("owner", user), 0, -1),
            self._store.call("SMEMBERS", name),
        )
        held = await self.read_many([i.decode() for i in ids])
        if gone := [stored.id for stored in held if stored.key is None]:
            await self._store.call("SREM", name, *gone)
        return [place[-ID_LENGTH:].decode() for place in places] + [each.id for each in held]

    async def last_uses(self, ids: Sequence[str]) -> list[int | None]:
        scores = await self._store.call("ZMSCORE", self._used, *ids) if ids else []
        return [int(float(score or 0)) or None for score in scores]

    async def note_uses(self, uses: Mapping[str, int]) -> None:
        pairs: list[Any] = [part for key_id, moment in uses.items() for part in (moment, key_id)]
        await self._store.call("ZADD", self._used, "XX", "GT", *pairs)

    async def standing(self, owner: Owner | None) -> tuple[Standing | None, bytes]:
        """The latest that is known of an owner, and the bytes by which `swap` knows it."""
        raw = owner and await self._store.call("GET", self.of_owner("standing", owner))
        return (Standing.of(_decoded(raw)), raw) if raw else (None, b"")

    async def put_standing(self, owner: Owner, standing: Standing) -> None:
        name = self.of_owner("standing", owner)
        raw = _encoded({"org": standing.org, "permissions": sorted(standing.permissions)})
        if await self._store.call("GETEX", name, "EX", MEMORY) != raw:
            await self._store.call("SET", name, raw, "EX", MEMORY, durable=True)

    def _indexes(self, key: ApiKey | None) -> list[str]:
        if key is None:
            return []
        scopes = {Scope(), Scope(org=key.org)}
        if key.owner:
            scopes.add(Scope(*key.owner))
        if key.org:
            scopes.add(Scope(key.iss, org=key.org))
        return [self._index(scope) for scope in scopes]

    def _index(self, scope: Scope) -> str:
        if scope.sub is not None:
            return self.of_owner("owner", (scope.iss or "", scope.sub))
        if scope.org is not None:
            return self._name("org", digest(scope.iss or "", scope.org))
        return self._name("all")

    def of_owner(self, kind: str, owner: Owner | None) -> str:
        return self._name(kind, digest(*owner) if owner else "none")

    def _name(self, *parts: str) -> str:
        return self._store.key("{api-keys}", *parts)


def _place(key: ApiKey | None) -> str:
    return f"{key.created_at:012}{key.id}" if key else ""


def _encoded(content: Mapping[str, object]) -> bytes:
    return orjson.dumps({"v": _VERSION, **content})


def _decoded(raw: bytes) -> dict[str, Any]:
    content: dict[str, Any] = orjson.loads(raw)
    if content["v"] > _VERSION:
        message = "A newer version of the gateway wrote this key. Upgrade this one."
        raise Refusal(503, "record_too_new", message)
    return content


def _aside(key: ApiKey | None) -> bytes:
    fields = key.aside() if key else {}
    return _encoded({"beside": key.permissions, **fields}) if key and fields else b""


def _stored(key_id: str, raw: bytes | None, aside: bytes | None) -> Stored:
    fields = _decoded(raw).get("key") if raw else None
    if fields and aside:
        more = _decoded(aside)
        # An earlier gateway that has set the permissions since has replaced the suspended too.
        names = ASIDE if more["beside"] == fields["permissions"] else ["holders"]
        fields |= {name: more[name] for name in names if name in more}
    return Stored(
        key_id, raw or b"", ApiKey.model_validate(fields) if fields else None, aside or b""
    )
