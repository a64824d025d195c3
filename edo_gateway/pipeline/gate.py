"""One route's stages: who is calling, whether they may, and what the app is told."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.route import Credential
from edo_gateway.core.identity import Identity
from edo_gateway.core.refusal import Refusal, SignInRequired, bad_token
from edo_gateway.pipeline.feature import Authenticator, Feature, Forwards, Stages
from edo_gateway.pipeline.files.server import FileServer
from edo_gateway.pipeline.identity_headers import identity_headers
from edo_gateway.pipeline.route import Route
from edo_gateway.proxy import Proxy
from edo_gateway.store import Store
from edo_gateway.web.basic import presented_token
from edo_gateway.web.call import Call

_STREAM_RECHECK_SECONDS = 2
_NO_BEARER = "This address needs a key or token. Send it as `Authorization: Bearer`."


def in_turn(authenticators: Mapping[str, Authenticator]) -> Authenticator:
    """Tokens come before the cookie, and a token that nobody knows never falls through to it."""
    by_token = [each for name, each in authenticators.items() if name != "session"]
    by_cookie = authenticators.get("session")
    if by_cookie and not by_token:
        return by_cookie

    async def authenticate(call: Call) -> Identity | None:
        headers = call.headers
        if "Authorization" in headers or "X-API-Key" in headers:
            was_json, call.wants_json = call.wants_json, True
            for authenticator in by_token:
                if (identity := await authenticator(call)) is not None:
                    return identity
            if presented_token(call) is not None:
                raise bad_token("token_unrecognized", "This address takes no token of that kind.")
            call.wants_json = was_json
        return await by_cookie(call) if by_cookie else None

    return authenticate


class Gate:
    def __init__(
        self,
        route: Route,
        features: Mapping[str, Feature[Any]],
        credentials: Sequence[Credential],
        proxy: Proxy,
        store: Store,
    ) -> None:
        stages = {} if route.public else {name: f.stages(route) for name, f in features.items()}
        self.route = route
        own = next(filter(None, (f.forwarder(route, proxy) for f in features.values())), None)
        self.forwarder = own or _forwarder(route, proxy)
        self.reads_messages = own is not None
        self.passed_credentials = proxy.passed_credentials(route)
        self.issuers = {i: s for part in stages.values() for i, s in part.issuers.items()}
        self._store = store
        self._authenticate = in_turn(_authenticators(route, credentials, features, stages))
        self._checks = [check for part in stages.values() for check in part.checks]
        self._identity_headers = identity_headers(route.claims, route.claim_headers)
        self._more_headers = [source for part in stages.values() for source in part.headers]

    async def admit(self, call: Call) -> bytes:
        """The header lines that tell the app who is calling. Returning at all is the permit."""
        if self.route.public:
            return b""
        identity = call.identity = await self._authenticate(call)
        if identity is None:
            if self.route.takes("session"):
                raise SignInRequired
            raise SignInRequired(message=_NO_BEARER)
        for check in self._checks:
            if (pending := check(call, identity)) is not None:
                await pending
        lines = self._identity_headers(identity)
        for source in self._more_headers:
            lines += source(identity)
        return lines

    async def until_ended(self, call: Call) -> None:
        """Returns once the caller of an open stream can no longer be vouched for."""
        opener = call.identity
        if opener is None or not (opener.record_key or opener.ends_unannounced):
            # A token that cannot be revoked is judged once, when its request arrives.
            await asyncio.Event().wait()
            return
        held, judged, key = set(opener.permissions), opener.standing, opener.record_key
        store = self._store
        with (
            store.watch(key) if key else nullcontext(asyncio.Event()) as changed,
            suppress(Refusal),
        ):
            unchecked = True
            if key:
                call.in_doubt = lambda: unchecked or changed.is_set() or not store.is_current
            while (current := await self._authenticate(call)) and held <= set(current.permissions):
                if current.standing != judged:
                    judged = current.standing
                    for check in self._checks:
                        if (pending := check(call, current)) is not None:
                            await pending
                unchecked = False
                # The recheck notices an expiry, and a store that can no longer be reached.
                with suppress(TimeoutError):
                    async with asyncio.timeout(_STREAM_RECHECK_SECONDS):
                        await changed.wait()
                unchecked = changed.is_set()
                changed.clear()


def _forwarder(route: Route, proxy: Proxy) -> Forwards | None:
    if route.files:
        return FileServer(route.files, route.files_fallback, route.idle_timeout, exact=route.exact)
    return proxy.forwarder(route) if route.upstream else None


def _authenticators(
    route: Route,
    credentials: Sequence[Credential],
    features: Mapping[str, Feature[Any]],
    stages: Mapping[str, Stages],
) -> dict[str, Authenticator]:
    found: dict[str, Authenticator] = {}
    for kind in (each for each in credentials if route.takes(each.name)):
        feature = features.get(kind.name)
        if feature is None or feature.authenticator is None:
            message = f'route {route.label}: takes "{kind.name}", which needs {kind.set_up_by}'
            raise ConfigError(message)
        found[kind.name] = stages[kind.name].authenticator or feature.authenticator
    return found
