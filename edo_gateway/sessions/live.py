"""The sessions that a worker knows to be live, for cookies, open streams and grants alike.

Only a live session enters the cache, so made-up cookies push nobody out.
"""

import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from sys import intern
from urllib.parse import urlencode

from edo_gateway.core.clock import Clock
from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.faults import unavailable
from edo_gateway.oidc.provider import Provider
from edo_gateway.sessions.background import Background
from edo_gateway.sessions.directory import Directory
from edo_gateway.sessions.hearing import Hearing
from edo_gateway.sessions.identity import Live, SignedIn
from edo_gateway.sessions.idleness import by_grants
from edo_gateway.sessions.ids import session_name, short_digest
from edo_gateway.sessions.record import Session
from edo_gateway.sessions.refresh import PATIENCE, Refresher
from edo_gateway.sessions.settings import Settings
from edo_gateway.store import Cache, Store, StoreUnavailable
from edo_gateway.web.audit import audit
from edo_gateway.web.call import Call
from edo_gateway.web.paths import LOGIN_PATH

CACHED_SESSIONS = 250_000

Opener = str | bytes
"""A session's id. An open stream gives its name, and a grant `_GRANT` and its name. Those are
bytes, which no cookie can equal."""
_GRANT = b"grant of "


class LiveSessions:
    def __init__(
        self,
        settings: Settings,
        directory: Directory,
        providers: Mapping[str, Provider],
        background: Background,
        hearing: Hearing,
        store: Store,
        clock: Clock,
    ) -> None:
        sessions = directory.sessions
        self.keeps_tokens = False
        """Whether `Live` holds the access token. Whoever needs that sets this before serving."""
        self.keeps_id_tokens = False
        self._refresher = Refresher(sessions, providers, background, hearing, store, clock)
        self._activity = directory.activity
        self._sessions = sessions
        self._background = background
        self._settings = settings.session
        self._vouchers = settings.vouchers
        self._clock = clock
        self._built_at = clock()
        self.cache: Cache[SignedIn] = store.cache(CACHED_SESSIONS)

    async def follow(self, name: str, *, is_use: bool) -> SignedIn | None:
        """A session for one of its grants, refreshed as for its browser. It is never renewed."""
        opener = _GRANT + name.encode()
        found = await self.find(opener)
        identity = found and await self.with_good_token(None, opener, found)
        if identity and is_use:
            live, now = identity.detail, self._clock()
            if now >= live.used_at + self._activity.interval:
                with suppress(StoreUnavailable):  # a store that is full still answers reads
                    await self._activity.note(by_grants(name), now)
                    live.used_at = now
            live.renew_at = math.inf
            self.calm(identity)
        return identity

    async def enter(self, session_id: str, write: Callable[[], Awaitable[Session]]) -> None:
        """Runs a sign-in's write as a load of the cache, so that its first page needs no read.
        Like any load, it is not kept if the record changes meanwhile."""

        async def written() -> SignedIn:
            return self._identity_of(await write())

        await self.cache.load(session_id, self._sessions.key(session_name(session_id)), written)

    def close(self) -> None:
        self.cache.close()

    async def find(self, opener: Opener) -> SignedIn | None:
        identity = self.cache.get(opener)
        if identity is None:
            name = _name_in(opener)
            loader = partial(self._load, opener, name)
            identity = await self.cache.load(opener, self._sessions.key(name), loader)
        now = self._clock()
        if identity is None or now >= identity.expires_at:
            return None
        live = identity.detail
        activity, grants = self._activity, by_grants(live.name)
        is_grant = _is_grant(opener)
        if is_grant and not await activity.looks_idle(grants, live.used_at, now):
            return identity
        if await activity.is_idle(live.name, live.used_at, now):
            if not await activity.looks_idle(grants, 0, now):
                return identity if is_grant else None
            for ended in await self._end(live.name, "idle"):
                with suppress(StoreUnavailable):
                    await self._sessions.remnants.put(ended, with_hint=True)
            return None
        return identity

    async def _load(self, opener: Opener, name: str) -> SignedIn | None:
        session = await self._sessions.get(name)
        if session is None:
            return None
        if isinstance(opener, str) and short_digest(opener) not in session.ids:
            return None
        if not (session.ids or _is_grant(opener)):
            return None
        if (session.provider, session.iss) in self._vouchers:
            return self._identity_of(session)
        # A session that is newer than these settings may come from a gateway with newer ones.
        if session.signed_in_at <= self._built_at:
            await self._end(name, "settings_changed")
        return None

    async def _end(self, name: str, reason: str) -> list[Session]:
        ended = await self._background.finish(self._sessions.end([name], wait=False))
        for session in ended:
            audit("session_ended", None, reason=reason, **session.facts)
        return ended

    def _identity_of(self, session: Session) -> SignedIn:
        ends_at = self._sessions.ends_at(session)
        grace_end = math.inf
        if session.failing_since is not None:
            grace_end = max(session.failing_since, session.at_exp) + self._settings.refresh_grace
        live = Live(
            session.name,
            intern(session.provider),
            acr if isinstance(acr := session.claims.get("acr"), str) else session.acr,
            session.authenticated_at,
            session.access_token if self.keeps_tokens else None,
            session.refresh_at if session.can_refresh else math.inf,
            session.failing_since,
            grace_end=grace_end,
            renew_at=ends_at - self._settings.renewal_window,
            used_at=session.signed_in_at,
            began=session.began,
            id_token=session.id_token if self.keeps_id_tokens else None,
        )
        claims = {**session.claims, "at_tag": session.at_tag, "at_exp": session.at_exp}
        key = self._sessions.key(session.name)
        return SignedIn("session", claims, expires_at=ends_at, record_key=key, detail=live)

    def calm(self, identity: SignedIn) -> None:
        live = identity.detail
        live.calm_until = min(
            identity.expires_at,
            live.refresh_at,
            live.renew_at,
            live.used_at + self._activity.interval,
            live.grace_end,
        )

    async def with_good_token(
        self, call: Call | None, opener: Opener, identity: SignedIn
    ) -> SignedIn | None:
        live, now = identity.detail, self._clock()
        if now >= live.refresh_at:
            self._refresher.start(live.name)
            # Nobody waits while the token is still good, or for a provider known to be down.
            is_down = live.failing_since or live.provider in self._refresher.slow_providers
            is_urgent = now + PATIENCE >= identity.claims["at_exp"] and not is_down
            if is_urgent or now >= live.grace_end:
                await self._refresher.wait(live.name)
                self.cache.drop(self._sessions.key(live.name))
                if (current := await self.find(opener)) is None:
                    return None
                identity = current
        if self._clock() >= identity.detail.grace_end:
            refusal = unavailable("The provider has not confirmed this sign-in for too long.")
            refusal.retry_url = _new_sign_in(call) if call else None
            raise refusal
        return identity


def _is_grant(opener: Opener) -> bool:
    return isinstance(opener, bytes) and opener.startswith(_GRANT)


def _name_in(opener: Opener) -> str:
    return session_name(opener) if isinstance(opener, str) else opener.removeprefix(_GRANT).decode()


def _new_sign_in(call: Call) -> str:
    """A provider that will not refresh may well sign the user in."""
    url = call.site.own(LOGIN_PATH)
    with suppress(Refusal):
        if call.method == "GET":
            target = call.site.return_target(call.target)
            url += "?" + urlencode({"redirect_uri": target}, errors="surrogateescape")
    return url
