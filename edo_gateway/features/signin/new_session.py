"""From a provider's checked answer to a stored session.

The sign-in has happened once `Sessions.add` returns. A failure before that leaves the browser what
it had. After it, no failure of the store keeps the new cookie from being sent.
"""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

from aiohttp import hdrs

from edo_gateway.core.clock import Clock
from edo_gateway.core.refusal import Refusal
from edo_gateway.features.signin.attempts import Attempt
from edo_gateway.features.signin.backchannel_logout import BackChannel
from edo_gateway.features.signin.browsers import Browser
from edo_gateway.features.signin.demands import check_compliance
from edo_gateway.oidc.kinds.kind import Grant
from edo_gateway.sessions.cookies import session_ids
from edo_gateway.sessions.hearing import UserRefused
from edo_gateway.sessions.ids import first_id, next_id, session_name, short_digest
from edo_gateway.sessions.lineage import hurried
from edo_gateway.sessions.record import Session, token_fields, user_name
from edo_gateway.sessions.repository import Added, Unconfirmed
from edo_gateway.sessions.service import SessionService
from edo_gateway.web.audit import audit
from edo_gateway.web.call import Call

MOST_HURRIED = 20

# In order: a browser also names those that it descends from.
_BROWSERS = {
    "Edg": "Edge", "OPR": "Opera", "Firefox": "Firefox", "FxiOS": "Firefox", "CriOS": "Chrome",
    "Chrome": "Chrome", "Safari": "Safari",
}  # fmt: skip
_SYSTEMS = {
    "Windows": "Windows", "Android": "Android", "iPhone": "iPhone", "iPad": "iPad",
    "CrOS": "ChromeOS", "Macintosh": "macOS", "Linux": "Linux",
}  # fmt: skip


@dataclass(frozen=True)
class Opened:
    session_id: str
    session: Session


def new_session(
    provider: str, grant: Grant, session_id: str, now: float, lifetime: float, **more: Any
) -> Session:
    token = grant.id_token
    return Session(
        name=session_name(session_id),
        ids=[short_digest(session_id)],
        provider=provider,
        claims=grant.claims,
        shown_by=grant.shown_by,
        id_token=token.text if token else "",
        signed_in_at=now,
        expires_at=now + lifetime,
        acr=token.acr if token else None,
        sids=[token.sid] if token and token.sid else [],
        **token_fields(grant, now) | more,
    )


def browser_name(user_agent: str) -> str:
    """Such as "Firefox (Windows)". Any other program goes by its first word."""
    user_agent = user_agent[:512]
    browser = next((name for mark, name in _BROWSERS.items() if mark in user_agent), None)
    system = next((name for mark, name in _SYSTEMS.items() if mark in user_agent), None)
    if browser is None:
        return re.split(r"[^!-~]", user_agent)[0][:40]
    return f"{browser} ({system})" if system else browser


class NewSessions:
    def __init__(
        self, service: SessionService, back_channel: BackChannel, lifetime: float, clock: Clock
    ) -> None:
        self._sessions = service.records
        self._live = service.live
        self._back_channel = back_channel
        self._background = service.background
        self._lifetime = lifetime
        self._clock = clock
        self._hearing = service.hearing

    async def open(
        self,
        call: Call,
        attempt: Attempt,
        provider: str,
        grant: Grant,
        browser: Browser,
        returned_at: float,
    ) -> Opened:
        now, intent = self._clock(), attempt.trip.intent
        proved_at = check_compliance(intent.demands, grant.id_token, attempt.started_at, now)
        user = user_name(grant.claims["iss"], grant.claims["sub"])
        earlier = await self._sessions.get(browser.last.session) if browser.last else None
        if earlier and (not earlier.ids or now >= self._sessions.ends_at(earlier)):
            earlier = None
        own = earlier if earlier and earlier.user == user else None
        await self._hear(provider, grant, own)
        own_id = own and next(v for v in session_ids(call) if session_name(v) == own.name)
        session_id = next_id(own_id) if own_id else first_id(attempt.binding, user)
        session = new_session(
            provider,
            grant,
            session_id,
            now,
            self._lifetime,
            inherits=[attempt.binding],
            hurried=hurried(earlier, attempt.started_at, now),
            authenticated_at=proved_at,
            browser=browser_name(call.headers.get(hdrs.USER_AGENT, "")),
            address=call.client_address,
        )
        if session.hurried > MOST_HURRIED:
            message = (
                f"This browser was sent to sign in over {MOST_HURRIED} times in a row. See whether "
                "the app redirects to sign-in, or a policy asks for a step-up each time."
            )
            raise Refusal(400, "redirect_loop", message)
        switched = earlier if browser.identity and not own else None
        write = partial(self._store, session, attempt, returned_at, own, switched)
        await self._background.finish(self._live.enter(session_id, write))
        audit("sign_in", call, purpose=intent.purpose, **session.facts)
        return Opened(session_id, session)

    async def _hear(self, provider: str, grant: Grant, own: Session | None) -> None:
        try:
            await self._hearing.hear(provider, grant.claims, is_described=True)
        except UserRefused as refusal:
            if own and own.provider == provider:
                for ended in await self._background.finish(self._sessions.end([own.name])):
                    audit("session_ended", None, reason=refusal.reason, **ended.facts)
            raise

    async def _store(
        self,
        session: Session,
        attempt: Attempt,
        returned_at: float,
        own: Session | None,
        switched: Session | None,
    ) -> Session:
        """The record as it was written."""

        async def is_logged_out() -> bool:
            return await self._back_channel.has_ended(session, attempt.started_at, returned_at)

        async def tidy(added: Added) -> None:
            # The provider's logout may have looked for the session just before it was there.
            if await is_logged_out():
                await self._sessions.end([session.name])
                raise _logged_out()
            if switched:
                await self._sessions.end([switched.name], wait=False, spare_grants=True)
                await self._sessions.remnants.let_fade(switched.ids)
            await self._sessions.tidy(added)

        if own and await is_logged_out():
            raise _logged_out()
        try:
            added = await self._sessions.add(session, attempt.started_at, renews=own is not None)
        except Unconfirmed as doubt:
            self._background.start(
                self._background.see_through(partial(self._sessions.take_back, doubt))
            )
            raise
        if added is None:
            raise _logged_out()
        await self._background.see_through(partial(tidy, added))
        return added.session


def _logged_out() -> Refusal:
    return Refusal(401, "logged_out_meanwhile", "This sign-in was ended before it was complete.")
