"""Reading the session cookie, and the Set-Cookie lines that the gateway sends."""

from wsgiref.handlers import format_date_time

from aiohttp import hdrs

from edo_gateway.core.clock import Clock
from edo_gateway.core.cookies import LOGOUT_COOKIE, SAVED_FORM_COOKIE, SESSION_COOKIE
from edo_gateway.core.hosts import host_name, origin_of, within_domain
from edo_gateway.core.identity import Identity
from edo_gateway.core.refusal import Refusal
from edo_gateway.sessions.ids import is_session_id
from edo_gateway.web.call import Call

MOST_COOKIES = 8


def session_ids(call: Call) -> list[str]:
    """The values that could be a session's id. Each may cost a call to the store, so of too many
    only enough are returned to tell that."""
    values = dict.fromkeys(filter(is_session_id, call.cookies(SESSION_COOKIE)))
    return list(values)[: MOST_COOKIES + 1]


def check_websocket_origin(call: Call, identity: Identity) -> None:
    """CORS does not hold for WebSockets: any page that gets the cookie sent could read one."""
    origin = call.headers.get(hdrs.ORIGIN)
    if origin is None or identity.credential != "session":
        return
    is_foreign = origin != call.origin and origin not in call.site.cors_origins
    if is_foreign and call.is_websocket and origin_of(origin) != call.origin:
        message = f"A WebSocket must be opened by a page of {call.origin} or of `cors_origins`."
        raise Refusal(403, "cross_origin", message)


class Cookies:
    def __init__(self, domain: str | None, clock: Clock) -> None:
        self._domain = domain
        self._clock = clock

    def return_origin(self, call: Call) -> str:
        """Where a provider must send this browser back to, for the cookie to come along."""
        return call.site.public_url if self._is_shared_with(call.origin) else call.origin

    def seen_on_return(self, call: Call, target: str) -> str:
        """The target as it must be written at the return origin."""
        is_elsewhere = target.startswith("/") and self.return_origin(call) != call.origin
        return call.origin + target if is_elsewhere else target

    def session(self, call: Call, value: str, seconds: float) -> str:
        return self._line(call, SESSION_COOKIE, value, seconds)

    def saved_form(self, call: Call, seconds: float, proof: str = "1") -> str:
        return self._line(call, SAVED_FORM_COOKIE, proof, seconds)

    def logout(self, call: Call, ticket: str, seconds: float) -> str:
        return self._line(call, LOGOUT_COOKIE, ticket, seconds)

    def cleared(self, call: Call) -> str:
        return self._line(call, SESSION_COOKIE, "", 0)

    def _is_shared_with(self, origin: str) -> bool:
        domain = self._domain
        return domain is not None and within_domain(host_name(origin.partition("://")[2]), domain)

    def _line(self, call: Call, name: str, value: str, seconds: float) -> str:
        # Max-Age wins over Expires, and holds on a device whose clock is wrong.
        expires = format_date_time(self._clock() + seconds if seconds else 0)
        domain = f"; Domain={self._domain}" if self._is_shared_with(call.origin) else ""
        secure = "; Secure" if call.site.secure else ""
        return (
            f"{name}={value}; Expires={expires}; Max-Age={int(seconds)}{domain}; Path=/{secure}; "
            "HttpOnly; SameSite=Lax"
        )
