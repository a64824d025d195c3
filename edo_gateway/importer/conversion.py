"""From the old options to the text of a settings file, and what is left for the operator to do."""

from collections.abc import Iterator
from dataclasses import dataclass

from edo_gateway.importer.admission import admission_of, email_claim
from edo_gateway.importer.draft import Table, comment
from edo_gateway.importer.leftovers import judge_the_rest
from edo_gateway.importer.options import Fate, Options
from edo_gateway.importer.patterns import openings_of
from edo_gateway.importer.provider import bearer_issuers_of, provider_of
from edo_gateway.importer.routes import routes_of
from edo_gateway.importer.site import site_of
from edo_gateway.importer.upstreams import upstreams_of

_QUERY_RULES = (
    "If the proxy in front asks with ?allowed_groups=, ?allowed_emails= or "
    "?allowed_email_domains=, write that as a route's allow: the gateway reads no such query."
)


@dataclass(frozen=True)
class Conversion:
    old: Options
    tables: list[Table]
    steps: list[str]

    def text(self) -> str:
        head = comment("Imported from oauth2-proxy. It holds secrets: keep it private.")
        for verdict in self.old.verdicts:
            if verdict.fate is Fate.DECISION:
                mark = "DECIDE (the routes are closed)" if verdict.closes else "DECIDE"
                head += ["#", *comment(f"{mark}: {verdict.option}: {verdict.why}")]
        tables = (str(table) for table in self.tables if table.lines)
        return "\n\n".join(["\n".join(head), *tables]) + "\n"


def convert(old: Options, *, has_secret: bool = False) -> Conversion:
    """Leaves a verdict on every option in `old`. `has_secret`: the data folder has one."""
    upstreams = upstreams_of(old)
    site = site_of(old, is_asked=bool(upstreams.asking_proxy), has_secret=has_secret)
    admission = admission_of(old)
    provider = provider_of(old, admission)
    issuers = bearer_issuers_of(old)
    openings = openings_of(old, is_asked=bool(upstreams.asking_proxy))
    proxy = _asking_proxy(old, upstreams.asking_proxy, has_public_routes=bool(openings))
    # Last, because anything above may have closed them.
    routes = routes_of(
        old, upstreams, openings, admission, site.cookie_domain, takes_tokens=bool(issuers)
    )
    judge_the_rest(old)
    forward_auth = Table("[forward_auth]", _QUERY_RULES)
    choices = 'A guess. Name the proxy in front: "nginx", "caddy", "traefik" or "envoy".'
    forward_auth.set("proxy", proxy, choices)
    tables = [*site.tables, forward_auth, provider, *issuers, admission.policy, *routes]
    return Conversion(old, tables, list(_steps(old, site.endpoint_prefix, proxy)))


def _asking_proxy(old: Options, guess: str, *, has_public_routes: bool) -> str:
    """Behind another proxy, a client could name a public path in the header that nginx would set.
    "traefik" reads the path from X-Forwarded-Uri, as oauth2-proxy did."""
    if guess != "nginx" or not has_public_routes:
        return guess
    why = "name the proxy in front; with public routes, a wrong name lets clients skip sign-in"
    old.decide("forward_auth.proxy", why)
    return "traefik"


def _steps(old: Options, own: str, proxy: str) -> Iterator[str]:
    was = old.text("proxy_prefix").rstrip("/")
    if proxy:
        yield (
            f'This is forward-auth. Check forward_auth.proxy, which is a guess ("{proxy}"), and '
            "take the config for your proxy from config/forward-auth (see docs/forward-auth.md)."
        )
        yield (
            f"Have the proxy in front ask {own}/auth in place of {was}/auth, send {own}/ and "
            f"{was}/ to the gateway, and copy each header of claim_headers to the app."
        )
        yield _QUERY_RULES
    elif old.is_on("reverse_proxy"):
        yield f"Have the proxy in front send {own}/ to the gateway as well."
    if old.text("provider") in {"azure", "adfs"} and email_claim(old) == "email":
        yield (
            "Have the provider send the email claim. oauth2-proxy fell back on the user principal "
            "name; the gateway refuses a user who has no address."
        )
    yield f"Change links to {was}/start and {was}/sign_out to {own}/login and {own}/logout."
    yield f"Point health checks at {own}/healthz and {own}/readyz."
    if old.text("session_store_type") != "redis":
        yield "Sessions are now kept in ./data. To run more than one gateway, set store.url."
    yield "Everyone signs in once more."
