"""Which browser is asking, as far as its cookies prove it.

A binding names a guest or a session, ended or not. Only an id that the gateway issued gives one.
"""

from dataclasses import dataclass

from edo_gateway.core.clock import Clock
from edo_gateway.core.cookies import SESSION_COOKIE
from edo_gateway.sessions.authenticator import SessionAuthenticator
from edo_gateway.sessions.cookies import session_ids
from edo_gateway.sessions.identity import SignedIn
from edo_gateway.sessions.ids import GuestIds, first_id, is_session_id, session_name, short_digest
from edo_gateway.sessions.record import user_name
from edo_gateway.sessions.remnants import Remnant
from edo_gateway.sessions.repository import Sessions
from edo_gateway.web.call import Call


@dataclass(frozen=True)
class Browser:
    identity: SignedIn | None
    last: Remnant | None
    """Its session, or the one that it had."""
    bindings: list[str]
    """A new attempt is bound to the first."""
    seen_at: float


class Browsers:
    def __init__(
        self,
        authenticator: SessionAuthenticator,
        sessions: Sessions,
        guests: GuestIds,
        clock: Clock,
    ) -> None:
        self._authenticator = authenticator
        self._sessions = sessions
        self._guests = guests
        self._clock = clock

    async def recognise(self, call: Call) -> Browser:
        seen_at = self._clock()
        values = call.cookies(SESSION_COOKIE)
        identity, known = None, []
        if any(map(is_session_id, values)):
            identity = await self._authenticator.peek(call)
            known = [_remnant_of(identity)] if identity else await self.remnants(call)
        guests = filter(self._guests.is_issued, values)
        bindings = [*(remnant.session for remnant in known), *map(short_digest, guests)]
        return Browser(identity, known[0] if known else None, bindings, seen_at)

    async def remnants(self, call: Call) -> list[Remnant]:
        return [r for value in session_ids(call) if (r := await self._sessions.remnants.get(value))]

    async def is_overtaken(self, last: Remnant) -> bool:
        """For a dead id: whether its user has since signed in again, in that browser."""
        names = [last.session, session_name(first_id(last.session, last.user))]
        found = await self._sessions.get_many(names)
        return any(s.ids and self._clock() < self._sessions.ends_at(s) for s in found)

    def new_guest(self) -> tuple[str, str]:
        """An id for the cookie, and its binding."""
        guest_id = self._guests.new()
        return guest_id, short_digest(guest_id)


def _remnant_of(identity: SignedIn) -> Remnant:
    live = identity.detail
    return Remnant(live.name, user_name(identity.iss, identity.sub), live.provider)
