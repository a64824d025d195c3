"""Renewing a session's access token with its refresh token.

A refresh token may work only once. So one worker calls the provider, under a lock that outlasts the
call, and no client can cancel it. A refresh then commits twice: the new refresh token at once,
before anything else can fail, and the access token with the claims when the provider has said whose
they are. That answer is saved even through an outage or a failover of the store. Both writes are by
compare-and-set, so neither revives a session that has ended or undoes a sign-in.
"""

import asyncio
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

import structlog

from edo_gateway.core.clock import Clock
from edo_gateway.core.keys import random_id
from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.kinds.kind import Renewed
from edo_gateway.oidc.provider import Provider
from edo_gateway.oidc.refresh_outcomes import NotRenewed, Outcome
from edo_gateway.oidc.tokens import Tokens
from edo_gateway.sessions.background import Background
from edo_gateway.sessions.hearing import Hearing, UserRefused
from edo_gateway.sessions.record import Session, refreshed, token_fields
from edo_gateway.sessions.repository import Sessions
from edo_gateway.store import Store, StoreUnavailable
from edo_gateway.web.audit import audit

PATIENCE = 3
"""How long after a refresh began a request still waits for it."""

RETRY_PAUSE = 5
ASK_AGAIN_AFTER = 60
_CALLS_PER_REFRESH = 5
_LOCK_MARGIN = 40
_REPLICA_PATIENCE = 5
_POLL_PAUSE = 0.25

_LOCK = """
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return false end
return redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])
"""
_UNLOCK = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"

log = structlog.get_logger()


class _Lock(NamedTuple):
    key: str
    holder: str
    seconds: int


class _Running(NamedTuple):
    task: asyncio.Task[None]
    settled: asyncio.Future[None]
    deadline: float


class Refresher:
    def __init__(
        self,
        sessions: Sessions,
        providers: Mapping[str, Provider],
        background: Background,
        hearing: Hearing,
        store: Store,
        clock: Clock,
    ) -> None:
        self._sessions = sessions
        self._providers = providers
        self._background = background
        self._store = store
        self._clock = clock
        self._hearing = hearing
        self._lock = store.script(_LOCK)
        self._unlock = store.script(_UNLOCK)
        self._running: dict[str, _Running] = {}
        self.slow_providers: set[str] = set()
        """Those whose latest refresh here took longer than a request would wait."""

    def start(self, name: str) -> None:
        if name not in self._running:
            settled = asyncio.get_running_loop().create_future()
            task = self._background.start(self._refresh_if_due(name))
            self._running[name] = _Running(task, settled, monotonic() + PATIENCE)
            task.add_done_callback(lambda _: self._running.pop(name))

    async def wait(self, name: str) -> None:
        """Raises what kept the refresh from being tried at all, such as a store that is full."""
        task, settled, deadline = self._running[name]
        if (left := deadline - monotonic()) > 0:
            await asyncio.wait([task, settled], timeout=left, return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                try:
                    task.result()
                except Refusal as shared:
                    raise shared.copy() from None

    def _settle(self, name: str) -> None:
        """Lets requests go on, since it is the store that is being waited for."""
        if not (settled := self._running[name].settled).done():
            settled.set_result(None)

    async def _refresh_if_due(self, name: str) -> None:
        key, holder = self._store.key("refresh-lock", name), random_id()
        while session := await self._due(name):
            calls = _CALLS_PER_REFRESH * self._providers[session.provider].settings.timeout
            lock = _Lock(key, holder, int(calls + _LOCK_MARGIN))
            may_hold = True  # a write that fails may have happened
            try:
                if may_hold := await self._take(lock, name):
                    # The last holder may have finished between the reading and the lock.
                    if session := await self._due(name):
                        await self._refresh(session)
                    return
            finally:
                if may_hold and not await self._release(lock):
                    self._background.start(self._release_later(lock))
            await self._store.changed(self._sessions.key(name), _POLL_PAUSE)

    async def _take(self, lock: _Lock, name: str) -> bool:
        """A lock that a failover lost would let a second worker spend the same token."""
        take = partial(self._lock, [lock.key], [lock.holder, lock.seconds])
        if not await take():
            return False
        deadline = monotonic() + _REPLICA_PATIENCE
        while monotonic() < deadline:
            with suppress(StoreUnavailable):
                return bool(await take(durable=True))
            self._settle(name)
            await asyncio.sleep(_POLL_PAUSE)
        return bool(await take())

    async def _release(self, lock: _Lock) -> bool:
        with suppress(StoreUnavailable):
            await self._unlock([lock.key], [lock.holder])
            return True
        return False

    async def _release_later(self, lock: _Lock) -> None:
        deadline = monotonic() + lock.seconds
        while monotonic() < deadline and not await self._release(lock):  # noqa: ASYNC110
            await asyncio.sleep(_POLL_PAUSE)

    async def _due(self, name: str) -> Session | None:
        session = await self._sessions.get(name)
        is_due = session and session.can_refresh and self._clock() >= session.refresh_at
        return session if is_due else None

    async def _refresh(self, session: Session) -> None:
        provider = self._providers[session.provider]
        with self._timing(provider.name):
            issued = session.standing_tokens(self._clock()) or await provider.refresh(
                session.refresh_token or "", session.scopes
            )
            rotated = issued.refresh_token or session.refresh_token
            if rotated != session.refresh_token:
                with suppress(StoreUnavailable):  # then it is saved with the rest
                    await self._change(session, partial(replace, refresh_token=rotated))
            if isinstance(issued, NotRenewed):
                await self._failed(session, issued, rotated)
                return
            answer = await provider.ask_about_user(issued, session.profile)
        if isinstance(answer, NotRenewed):
            await self._failed(session, answer, rotated)
        else:
            await self._renewed(session, replace(issued, refresh_token=rotated), answer)

    @contextmanager
    def _timing(self, provider: str) -> Iterator[None]:
        began = monotonic()
        timer = asyncio.get_running_loop().call_later(PATIENCE, self.slow_providers.add, provider)
        try:
            yield
        finally:
            timer.cancel()
            if monotonic() - began < PATIENCE:
                self.slow_providers.discard(provider)

    async def _renewed(self, session: Session, issued: Tokens, answer: Renewed) -> None:
        now, profile = self._clock(), answer.profile
        news = token_fields(issued, now)
        if answer.unanswered:
            _warn(session, NotRenewed.unanswered(answer.unanswered))
            news["refresh_at"] = min(news["refresh_at"], now + ASK_AGAIN_AFTER)
        try:
            await self._hearing.hear(
                session.provider, profile.claims, is_described=answer.is_described
            )
            news |= vars(profile)
        except UserRefused as refusal:
            await self._end(session, refusal)
            return
        except Refusal as refusal:
            news |= _failure(session, NotRenewed.unanswered(refusal), now)
        await self._save(session, news, now)

    async def _failed(self, session: Session, failure: NotRenewed, rotated: str | None) -> None:
        if failure.outcome is Outcome.REFUSED:
            await self._end(session, failure.cause)
        else:
            noted = _failure(session, failure, self._clock())
            await self._change(session, partial(replace, refresh_token=rotated, **noted))

    async def _end(self, session: Session, cause: Refusal) -> None:
        # Another tab's sign-in may have brought a new refresh token meanwhile.
        current = await self._sessions.get(session.name)
        if current and current.at_tag == session.at_tag:
            await self._sessions.end([session.name])
            audit("session_ended", None, reason=cause.reason, **session.facts)

    async def _save(self, session: Session, news: dict[str, Any], now: float) -> None:
        """This worker has the only copy, so it insists for as long as the session could last."""
        replicas_by = math.inf
        while self._clock() < session.expires_at:
            with suppress(StoreUnavailable):
                await self._write(session, news, now)
                replicas_by = min(replicas_by, monotonic() + _REPLICA_PATIENCE)
                if monotonic() >= replicas_by or await self._is_replaced_for_good(session):
                    return
            self._settle(session.name)
            await asyncio.sleep(_POLL_PAUSE)

    async def _write(self, session: Session, news: dict[str, Any], now: float) -> None:
        renewed = refreshed(session, news, now)
        await self._sessions.tokens.put(renewed)
        current = await self._change(session, lambda s: refreshed(s, news, now))
        if current is None or renewed.at_tag not in current.tags:
            await self._sessions.tokens.remove([renewed.at_tag])

    async def _is_replaced_for_good(self, old: Session) -> bool:
        """Waits for the replicas, and reads again in case the write went to a deposed master."""
        await self._store.call("EXISTS", self._sessions.key(old.name), durable=True)
        current = await self._sessions.get(old.name)
        return current is None or current.at_tag != old.at_tag

    async def _change(self, read: Session, change: Callable[[Session], Session]) -> Session | None:
        """Changes the session if it still has the token that was read, and returns it as it is."""
        while found := await self._sessions.get_for_update(read.name):
            current, revision = found
            if current.at_tag != read.at_tag:
                return current
            if await self._sessions.update(current, changed := change(current), revision):
                return changed
        return None


def _failure(session: Session, failure: NotRenewed, now: float) -> dict[str, Any]:
    _warn(session, failure)
    pause = max(RETRY_PAUSE, int(failure.cause.headers.get("Retry-After", 0)))
    return {"failing_since": session.failing_since or now, "refresh_at": now + pause}


def _warn(session: Session, failure: NotRenewed) -> None:
    facts = {"reason": failure.cause.reason, "message": failure.cause.message, **session.facts}
    log.warning("refresh_failed", outcome=failure.outcome.name.lower(), **facts)
