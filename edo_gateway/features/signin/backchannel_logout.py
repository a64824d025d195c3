"""Logout from the provider (OpenID Connect Back-Channel Logout 1.0).

A logout leaves a mark and then looks for sessions; a sign-in writes its session and then looks for
marks. So when the two race, one of them sees the other.
"""

import asyncio
from collections.abc import Collection
from contextlib import suppress

from aiohttp import web

from edo_gateway.core.clock import Clock
from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.fetched import REFETCH_PAUSE
from edo_gateway.oidc.logout import LogoutToken, SignedButRefused
from edo_gateway.oidc.provider import Provider, provider_of_logout_token
from edo_gateway.sessions.background import Background
from edo_gateway.sessions.ids import short_digest
from edo_gateway.sessions.record import Session
from edo_gateway.sessions.repository import Sessions
from edo_gateway.store import Store
from edo_gateway.web.audit import audit
from edo_gateway.web.bodies import read_form
from edo_gateway.web.call import Call
from edo_gateway.web.responses import empty_response

PATH = "/_edo/backchannel-logout"
MOST_DOUBTS = 100
SECOND_LOOK_AFTER = REFETCH_PAUSE + 1


class BackChannel:
    def __init__(
        self,
        store: Store,
        sessions: Sessions,
        providers: Collection[Provider],
        background: Background,
        sign_in_timeout: float,
        clock: Clock,
    ) -> None:
        self._store = store
        self._sessions = sessions
        self._providers = providers
        self._background = background
        self._mark_lifetime = sign_in_timeout + 60
        self._clock = clock
        self._doubts: set[asyncio.Task[None]] = set()

    async def logout(self, call: Call) -> web.Response:
        texts = (await read_form(call)).getall("logout_token", [])
        if len(texts) != 1:
            raise Refusal(400, "logout_token_missing", "Send exactly one logout_token.")
        provider = provider_of_logout_token(self._providers, texts[0])
        try:
            token = await provider.check_logout_token(texts[0])
        except Refusal as refusal:
            if not isinstance(refusal, SignedButRefused) and len(self._doubts) < MOST_DOUBTS:
                task = asyncio.create_task(self._look_again(provider, texts[0]))
                self._doubts.add(task)
                task.add_done_callback(self._doubts.discard)
            raise
        await self._background.finish(self._obey_once(call, token))
        return empty_response(200)

    async def close(self) -> None:
        for task in self._doubts:
            task.cancel()
        await asyncio.gather(*self._doubts, return_exceptions=True)

    async def has_ended(self, session: Session, started_at: float, returned_at: float) -> bool:
        """Whether the provider logged this session out while it was being made.

        A user may rightly sign in after a logout of all their sessions, so such a mark counts only
        from when the browser came back.
        """
        since = {self._mark(session.iss, "sid", sid): started_at for sid in session.sids}
        since[self._mark(session.iss, "sub", session.sub)] = returned_at
        marks = await asyncio.gather(*map(self._store.records.get, since))
        return any(m and m["at"] >= moment for m, moment in zip(marks, since.values(), strict=True))

    async def _look_again(self, provider: Provider, text: str) -> None:
        """Its key may be so new that it could not be fetched yet, and few providers send twice."""
        await asyncio.sleep(SECOND_LOOK_AFTER)
        with suppress(Refusal):
            token = await provider.check_logout_token(text)
            await self._background.finish(self._obey_once(None, token))

    async def _obey_once(self, call: Call | None, token: LogoutToken) -> None:
        # A replay must not end the user's later sessions. A retry after a fault must work.
        obeyed = self._mark(token.iss, "jti", token.jti)
        if await self._store.call("EXISTS", obeyed):
            return
        kind, value = ("sid", token.sid) if token.sid else ("sub", token.sub or "")
        mark = self._mark(token.iss, kind, value)
        await self._note(mark, self._mark_lifetime)
        for session in await self._sessions.end(await self._names(token)):
            audit("logout", call, by="provider", **session.facts)
        await self._note(obeyed, token.expires_at - self._clock())

    async def _note(self, key: str, seconds: float) -> None:
        await self._store.records.put(key, {"at": self._clock()}, seconds)

    async def _names(self, token: LogoutToken) -> list[str]:
        of_user = await self._sessions.names_of_user(token.iss, token.sub) if token.sub else None
        if token.sid is None:
            return of_user or []
        of_sid = await self._sessions.names_of_sid(token.iss, token.sid)
        if of_user is None:
            return of_sid
        # A session whose ID token had no sid may be the one that is meant.
        without_sid = [s.name for s in await self._sessions.get_many(of_user) if not s.sids]
        return [name for name in of_sid if name in of_user] + without_sid

    def _mark(self, iss: str, kind: str, value: str) -> str:
        return self._store.key("logged-out", short_digest(iss, kind, value))
