"""From an opaque token to its identity, with as few calls to the issuer as will do.

Answers are cached, and requests that bring the same token share one call. Anyone can make tokens
up, so a call that finds no good token is charged to an allowance, of the caller's and of all
callers'. A token that was good before needs no allowance and waits behind no stranger.
"""

import asyncio
import hashlib
import re
from base64 import urlsafe_b64decode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edo_gateway.core.bounded import BoundedMap
from edo_gateway.core.clock import Clock
from edo_gateway.core.hosts import network_of
from edo_gateway.core.identity import Identity
from edo_gateway.core.keys import ISSUED_TOKEN_PREFIX
from edo_gateway.core.refusal import Refusal
from edo_gateway.features.bearer.introspection import Introspector
from edo_gateway.oidc.faults import closing
from edo_gateway.web.call import Call
from edo_gateway.web.guards import TokenList

CACHED_ANSWERS = 20_000
CALLS_AT_ONCE = 8
"""For tokens that are new to this worker."""
MOST_WAITING = 1000
MISSES_OF_ONE = (30, 5)
MISSES_OF_ALL = (200, 25)
"""At once, and then in each second."""

_TOKEN = re.compile(r"[!#-~]{1,8192}")
_BASE64_HEAD = re.compile(r"(?:[\w-]{4}){0,512}")
_SIGNED_DOCUMENT = re.compile(rb'\s*(?:\{.*"alg"|<.*Assertion)', re.DOTALL)


class _Allowance:
    def __init__(self, most: int, per_second: int) -> None:
        self._most, self._per_second = most, per_second
        self._spent: BoundedMap[str, tuple[float, float]] = BoundedMap(CACHED_ANSWERS)

    def is_spent(self, who: str, now: float) -> bool:
        return self._owed(who, now) >= self._most

    def charge(self, who: str, now: float) -> None:
        self._spent[who] = self._owed(who, now) + 1, now

    def _owed(self, who: str, now: float) -> float:
        owed, since = self._spent.get(who, (0, now))
        return max(owed - abs(now - since) * self._per_second, 0)


class OpaqueTokens:
    def __init__(self, introspector: Introspector, own_tokens: TokenList, clock: Clock) -> None:
        self.introspector = introspector
        self._own_tokens = own_tokens
        self._clock = clock
        self._cache_for = introspector.settings.introspection_cache
        # Apart, so that junk pushes no good token out.
        self._good: BoundedMap[bytes, tuple[Identity, float]] = BoundedMap(CACHED_ANSWERS)
        self._bad: BoundedMap[bytes, tuple[Refusal, float]] = BoundedMap(CACHED_ANSWERS)
        self._asking: dict[bytes, asyncio.Task[Identity | Refusal]] = {}
        self._slots = asyncio.Semaphore(CALLS_AT_ONCE)
        self._of_one, self._of_all = _Allowance(*MISSES_OF_ONE), _Allowance(*MISSES_OF_ALL)

    def takes(self, token: str) -> bool:
        """Never one of the gateway's own or another issuer's, even if it was pasted badly."""
        bare = token.lstrip("'<")
        return (
            _TOKEN.fullmatch(token) is not None
            and not bare.startswith(ISSUED_TOKEN_PREFIX)
            and not _is_signed(bare)
            and token not in self._own_tokens
        )

    async def identity_of(self, token: str, call: Call) -> Identity:
        key, now = hashlib.sha256(token.encode()).digest(), self._clock()
        good, bad = self._good.get(key), self._bad.get(key)
        if good and 0 <= now - good[1] < self._cache_for and now < good[0].expires_at:
            return good[0]
        if bad and 0 <= now - bad[1] < self._cache_for:
            raise bad[0].copy()
        if (asking := self._asking.get(key)) is None:
            stranger = None if good else network_of(call.client_address)
            if stranger is not None:
                self._require_room(stranger, waiting=len(self._asking))
            asking = self._asking[key] = asyncio.create_task(self._ask(token, key, stranger))
        await asyncio.wait([asking])  # a caller who hangs up cancels nobody else's answer
        if asking.cancelled():
            raise closing()
        if isinstance(outcome := asking.result(), Refusal):
            raise outcome.copy()
        return outcome

    async def close(self) -> None:
        if running := list(self._asking.values()):
            for task in running:
                task.cancel()
            await asyncio.wait(running)

    async def _ask(self, token: str, key: bytes, stranger: str | None) -> Identity | Refusal:
        try:
            if stranger is None:
                return await self._introspect(token, key)
            async with self._turn_of(stranger):
                return await self._introspect(token, key)
        except Refusal as refusal:
            return refusal
        finally:
            del self._asking[key]

    async def _introspect(self, token: str, key: bytes) -> Identity:
        asked_at = self._clock()
        try:
            identity = await self.introspector.identity_of(token)
        except Refusal as refusal:
            if refusal.status == 401:
                self._good.pop(key, None)
                self._bad[key] = refusal.copy(), asked_at
            raise
        self._good.pop(key, None)  # to the end of the line
        self._good[key] = identity, asked_at
        return identity

    @asynccontextmanager
    async def _turn_of(self, stranger: str) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self.introspector.settings.timeout):
                await self._slots.acquire()
        except TimeoutError:
            raise _busy() from None
        try:
            self._require_room(stranger)
            try:
                yield
            except Refusal:
                self._of_one.charge(stranger, self._clock())
                self._of_all.charge("", self._clock())
                raise
        finally:
            self._slots.release()

    def _require_room(self, stranger: str, waiting: int = 0) -> None:
        now = self._clock()
        is_spent = self._of_one.is_spent(stranger, now) or self._of_all.is_spent("", now)
        if is_spent or waiting >= MOST_WAITING:
            raise _busy()


def _is_signed(token: str) -> bool:
    """A JWT, as database tokens are, or a SAML assertion, as an app gets for another cell."""
    head = _BASE64_HEAD.match(token)
    return head is not None and _SIGNED_DOCUMENT.match(urlsafe_b64decode(head[0])) is not None


def _busy() -> Refusal:
    message = "Too many unknown tokens have come to ask their issuer about this one. Try again."
    return Refusal(503, "introspection_busy", message, headers={"Retry-After": "1"})
