"""Building a gateway from its settings. A reload builds another and swaps it in whole."""

import asyncio
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from edo_gateway.config.errors import ConfigError
from edo_gateway.core.clock import Clock
from edo_gateway.core.keys import Keyring
from edo_gateway.core.routing import Router
from edo_gateway.pages import Pages
from edo_gateway.pipeline.endpoints import EndpointTable, under_prefix
from edo_gateway.pipeline.feature import Endpoint, Feature, Handler, Links, Services
from edo_gateway.pipeline.files.server import refuse_dead_ends
from edo_gateway.pipeline.forward_auth import ForwardAuth
from edo_gateway.pipeline.gate import Gate, in_turn
from edo_gateway.pipeline.pipeline import Pipeline
from edo_gateway.pipeline.refusals import Refusals
from edo_gateway.pipeline.route import router_for
from edo_gateway.proxy import Proxy
from edo_gateway.server import builtin
from edo_gateway.server.features import CREDENTIALS, PACKAGES, module_of
from edo_gateway.server.route_settings import RouteSettings
from edo_gateway.server.settings import Settings
from edo_gateway.server.telemetry.metrics import Metrics
from edo_gateway.server.telemetry.observer import Observer
from edo_gateway.server.telemetry.tracing import Tracing
from edo_gateway.server.tls import server_context
from edo_gateway.store import Store
from edo_gateway.web.guards import TokenList
from edo_gateway.web.homes import Homes

if TYPE_CHECKING:
    from edo_gateway.sessions.service import SessionService

# A feature that authenticates goes by its name in `auth`.
_FEATURES: Mapping[str, Callable[[Settings, Services], Feature[RouteSettings] | None]] = {
    CREDENTIALS[p].name if p in CREDENTIALS else p: module_of(p, "feature").build for p in PACKAGES
}
_IN_TURN = sorted(CREDENTIALS.values(), key=lambda credential: credential.turn)


class Gateway:
    """Building one checks all that can be checked without the network, and changes nothing."""

    def __init__(
        self, settings: Settings, keyring: Keyring, store: Store, metrics: Metrics, clock: Clock
    ) -> None:
        self.settings = settings
        self.keyring = keyring
        self.tls = server_context(settings.tls)
        self.admin_tls = server_context(settings.admin.tls if settings.admin else None)
        claim_headers = [name for route in settings.routes for name in route.named_headers]
        self.proxy = Proxy(claim_headers)
        self._draining = False
        site, asked_by = settings.site(), settings.forward_auth
        self._forward_auth = ForwardAuth(asked_by.proxy, claim_headers, site) if asked_by else None
        self._tracing = Tracing(settings.tracing) if settings.tracing else None

        pages = Pages(Homes(settings.routes), settings.templates_dir)
        self.sessions = _session_service(settings, store, clock)
        services = Services(store, keyring, site, pages, clock, Links(), self.sessions)
        built = {name: build(settings, services) for name, build in _FEATURES.items()}
        self.features: dict[str, Feature[Any]] = {n: f for n, f in built.items() if f is not None}
        for kind in _IN_TURN:
            if (feature := built[kind.name]) and feature.authenticator:
                services.links.authenticators[kind.name] = feature.authenticator

        refusals = Refusals(pages, metrics.refusals)
        health = builtin.health_endpoints(store, lambda: self._draining)
        answer: Handler = self._public_pipeline(services, refusals, health).answer
        if self._tracing:
            answer = self._tracing.around(answer)
        self.public = Observer(answer, services.site, metrics, access_log=settings.access_log)
        for_admin = [*health, builtin.metrics_endpoint(metrics), *self._admin_api()]
        admin = EndpointTable(under_prefix(for_admin, site))
        answer = Pipeline(admin, Router([]), None, refusals).answer
        self.admin = Observer(answer, services.site, metrics, access_log=False)

    async def start(self) -> None:
        if self.sessions:
            self.sessions.start()
        for feature in self.features.values():
            await feature.start()

    async def take_over_from(self, old: "Gateway") -> None:
        if old.sessions:
            await (self.sessions or old.sessions).end_outdated(old.settings, self.settings)

    def drain(self) -> None:
        self._draining = True
        self.proxy.drain()
        if self._forward_auth:
            self._forward_auth.draining = True

    async def close(self) -> None:
        self.proxy.close()
        parts = [*self.features.values(), self.sessions]
        await asyncio.gather(*(part.close() for part in parts if part))
        if self._tracing:
            await self._tracing.close()

    def _public_pipeline(
        self, services: Services, refusals: Refusals, health: list[Endpoint]
    ) -> Pipeline:
        refuse_dead_ends(self.settings.routes)
        router = router_for(
            self.settings.routes,
            lambda route: Gate(route, self.features, _IN_TURN, self.proxy, services.store),
        )
        endpoints = [e for feature in self.features.values() for e in feature.endpoints()]
        if not endpoints and not self.settings.routes:
            raise ConfigError("There is nothing to serve. Add a [[routes]] table or EDO_UPSTREAM.")
        if authenticators := services.links.authenticators:
            endpoints.append(builtin.me_endpoint(in_turn(authenticators)))
        table = EndpointTable(under_prefix([*health, *endpoints], services.site))
        journey = next((f.journey for f in self.features.values() if f.journey), None)
        return Pipeline(table, router, journey, refusals, self._forward_auth)

    def _admin_api(self) -> list[Endpoint]:
        features = self.features.values()
        tokens = TokenList(self.settings.admin.tokens if self.settings.admin else ())
        guarded = builtin.behind_tokens((e for f in features for e in f.admin_endpoints()), tokens)
        return [*guarded, *(e for feature in features for e in feature.internal_endpoints())]


def _session_service(settings: Settings, store: Store, clock: Clock) -> "SessionService | None":
    if not settings.providers:
        return None
    from edo_gateway.sessions.service import SessionService  # the OIDC libraries are slow to import

    return SessionService(settings, store, clock)
