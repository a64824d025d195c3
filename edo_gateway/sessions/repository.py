"""Sessions in the store: how their records are written, and how they end.

Each change is committed by its one write to the record. A sign-in also writes the indexes, the
token and the remnant, which open nothing by themselves, and leaves the rest to `tidy`. A new record
goes before those: nobody holds its id yet, and an eviction that did not find it would drop its
index entry. One in use is rewritten only after them. An ending removes the index entries last, so
that one cut short by a fault can be repeated. A record is written only where none is, or by
compare-and-set, so nothing revives an ended session.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from edo_gateway.core.clock import Clock
from edo_gateway.core.progress import Progress, unwatched
from edo_gateway.core.refusal import Refusal
from edo_gateway.sessions.access_tokens import TokenStore
from edo_gateway.sessions.indexes import Indexes
from edo_gateway.sessions.lineage import can_outlast_its_browser, rewritten
from edo_gateway.sessions.record import Session, user_name
from edo_gateway.sessions.remnants import Remnants
from edo_gateway.sessions.settings import SessionSettings
from edo_gateway.store import Revision, Store, StoreUnavailable
from edo_gateway.web.audit import audit

_BATCH = 500
_MOST_CONFLICTS = 100


@dataclass(frozen=True)
class Added:
    session: Session
    overwritten: Session | None
    surplus: list[str]
    """The user's sessions that are now over the limit."""


class Unconfirmed(StoreUnavailable):
    """The store may or may not have rewritten a session whose new cookie will never be sent."""

    def __init__(self, cause: str, held: Session, at_tag: str) -> None:
        super().__init__(cause)
        self.held, self.at_tag = held, at_tag


class Sessions:
    def __init__(
        self, store: Store, tokens: TokenStore, settings: SessionSettings, clock: Clock
    ) -> None:
        self.tokens = tokens
        self.remnants = Remnants(store, settings.sign_in_timeout, clock)
        self.has_grants: Callable[[Session], Awaitable[bool]] | None = None
        """Whoever makes grants sets this before serving."""
        self._store = store
        self._records = store.records
        self._settings = settings
        self._clock = clock
        self._indexes = Indexes(store, settings.max_per_user, clock)

    def key(self, name: str) -> str:
        return self._store.key("session", name)

    def ends_at(self, session: Session) -> float:
        """A shortened `lifetime` applies to the sessions that exist already."""
        return min(session.expires_at, session.signed_in_at + self._settings.lifetime)

    async def get(self, name: str) -> Session | None:
        record = await self._records.get(self.key(name))
        return Session.from_record(name, record) if record else None

    async def get_for_update(self, name: str) -> tuple[Session, Revision] | None:
        found = await self._records.get_for_update(self.key(name))
        return (Session.from_record(name, found[0]), found[1]) if found else None

    async def update(self, old: Session, new: Session, revision: Revision) -> bool:
        """False if the session has changed or ended since it was read."""
        key, ttl = self.key(new.name), new.expires_at - self._clock()
        async with self._store.changing([key], wait=False):
            if not await self._records.replace(key, new.to_record(), revision, ttl):
                return False
        await self.tokens.remove(old.tags.keys() - new.tags.keys())
        return True

    async def add(
        self, new: Session, started_at: float = 0, *, renews: bool = False
    ) -> Added | None:
        """None if it `renews` a session that has ended meanwhile."""
        is_created = False
        with suppress(StoreUnavailable):  # `_commit` finds out whether it happened
            is_created = not renews and await self._create(new)
        surplus, *_ = await asyncio.gather(
            self._indexes.enter(new), self.tokens.put(new), self.remnants.put(new)
        )
        written = (new, None) if is_created else await self._commit(new, started_at, renews)
        return written and Added(*written, surplus)

    async def take_back(self, unconfirmed: Unconfirmed) -> None:
        """Gives the session back to the cookie that the browser still holds."""
        found = await self.get_for_update(unconfirmed.held.name)
        if found and found[0].at_tag == unconfirmed.at_tag:
            await self.update(found[0], unconfirmed.held, found[1])

    async def tidy(self, added: Added) -> None:
        """Removes what a sign-in has made needless. It can be repeated."""
        new = added.session
        if old := added.overwritten:
            await asyncio.gather(
                self.tokens.remove(old.tags.keys() - new.tags.keys()),
                self.remnants.let_fade(set(old.ids) - set(new.ids)),
                self._indexes.leave(old, except_for=new),
            )
        if added.surplus:
            for session in await self.end(added.surplus, wait=False):
                audit("session_ended", None, reason="too_many_sessions", **session.facts)
                await self.remnants.keep_evicted(session)
            await self._indexes.remove(new.user, added.surplus)

    async def end(
        self, names: Sequence[str], *, wait: bool = True, spare_grants: bool = False
    ) -> list[Session]:
        """Returns those that existed. With `wait`, no worker honours any of them by then.
        With `spare_grants`, one that has grants ends only for its browser."""
        topic = " ".join(["sessions", *sorted(names)]) if wait else None
        known = await self.get_many(names)
        spared = {s.name for s in known if spare_grants and await self.is_needed_by_grants(s)}
        # At version 0.1.0, a stream that an earlier session opened listens under that one's name.
        heard = map(self.key, {*names, *(name for session in known for name in session.inherits)})
        async with self._store.changing(heard, topic=topic, wait=wait) as changed:
            ended = await self._take_all([n for n in names if n not in spared], known, wait)
            left = [s for name in spared if (s := await self._take_ids(name, wait))]
            changed.update(self.key(name) for session in ended for name in session.inherits)
        await asyncio.gather(*map(self._indexes.leave, ended))
        return ended + left

    async def is_needed_by_grants(self, session: Session) -> bool:
        asks = self.has_grants
        return asks is not None and can_outlast_its_browser(session) and await asks(session)

    async def end_all(
        self,
        is_meant: Callable[[Session], bool],
        on_ended: Callable[[Session], None],
        progress: Progress = unwatched,
    ) -> None:
        async with self._store.changing_everything():
            everybody = {name async for name in self.all_names()}
            for number, names in enumerate(_batches(everybody)):
                progress(number * _BATCH, len(everybody))
                found = list(filter(is_meant, await self.get_many(names)))
                ended = await self._take_all([s.name for s in found], found, durable=True)
                for session in ended:
                    on_ended(session)
                await asyncio.gather(*map(self._indexes.leave, ended))

    async def names_of_user(self, iss: str, sub: str) -> list[str]:
        return await self._indexes.of_user(user_name(iss, sub))

    async def names_of_sid(self, iss: str, sid: str) -> list[str]:
        return await self._indexes.of_sid(iss, sid)

    async def all_names(self) -> AsyncIterator[str]:
        """Scans the store. A name may come twice."""
        async for key in self._store.scan(self.key("*")):
            yield key.rpartition(":")[2]

    async def get_many(self, names: Collection[str]) -> list[Session]:
        found: list[Session] = []
        for batch in _batches(names):
            found += filter(None, await asyncio.gather(*map(self.get, batch)))
        return found

    async def _create(self, new: Session) -> bool:
        ttl = new.expires_at - self._clock()
        return await self._records.put(self.key(new.name), new.to_record(), ttl, only_new=True)

    async def _commit(
        self, new: Session, started_at: float, renews: bool
    ) -> tuple[Session, Session | None] | None:
        """The record as written and as it was. A write that fails may have happened, and then the
        old cookie is dead. So the store is asked once more."""
        key, ttl = self.key(new.name), new.expires_at - self._clock()
        held, written, has_failed = None, None, False
        for _ in range(_MOST_CONFLICTS):
            try:
                if not renews and await self._create(new):
                    return new, None
                found = await self.get_for_update(new.name)
                if renews and not (found and found[0].ids):
                    return None
                if found and new.ids[0] in found[0].ids:
                    return found[0], held
                if found:
                    held, revision = found
                    both = rewritten(held, new, started_at)
                    async with self._store.changing([key], wait=False):
                        if await self._records.replace(key, both.to_record(), revision, ttl):
                            written = both
            except StoreUnavailable as error:
                if has_failed and not written:
                    raise (Unconfirmed(error.cause, held, new.at_tag) if held else error) from None
                has_failed = True
            if written:
                return written, held
        raise Refusal(503, "sign_in_contended", "Too many tabs are signing in at once.")

    async def _take_ids(self, name: str, durable: bool) -> Session | None:
        """The session as it was, if it had any."""
        while found := await self.get_for_update(name):
            session, revision = found
            record = replace(session, ids=[]).to_record()
            if await self._records.replace(self.key(name), record, revision, durable=durable):
                await self.tokens.remove(session.tags, durable=durable)
                return session if session.ids else None
        return None

    async def _take_all(
        self, names: Sequence[str], known: Sequence[Session], durable: bool
    ) -> list[Session]:
        # Tokens go first, while the records still name them; then any that a refresh has added.
        tags = {tag for session in known for tag in session.tags}
        await self.tokens.remove(tags, durable=durable)
        records = await asyncio.gather(
            *(self._records.take(self.key(name), durable=durable) for name in names)
        )
        taken = [Session.from_record(n, r) for n, r in zip(names, records, strict=True) if r]
        await self.tokens.remove({t for s in taken for t in s.tags} - tags, durable=durable)
        return taken


def _batches(names: Iterable[str]) -> Iterable[list[str]]:
    rest = iter(names)
    return iter(lambda: list(islice(rest, _BATCH)), [])
