"""Addresses, the session and the store."""

import re
import secrets
from dataclasses import dataclass
from datetime import timedelta

from edo_gateway.core.hosts import host_name, is_loopback, origin_of, within_domain
from edo_gateway.core.site import DEFAULT_ENDPOINT_PREFIX
from edo_gateway.importer.draft import Table, quoted
from edo_gateway.importer.options import Options

_LOOPBACK = ["127.0.0.1", "::1"]
_PRIVATE = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"]
_NO_URL = "https://gateway.invalid"


@dataclass(frozen=True)
class Site:
    tables: list[Table]
    cookie_domain: str
    endpoint_prefix: str


def site_of(old: Options, *, is_asked: bool, has_secret: bool) -> Site:
    """`is_asked`: a proxy in front carries the traffic, and asks the gateway."""
    top, tls = Table(), _tls(old, "[tls]", "tls_")
    name, unused = ("https_address", "http_address")[:: 1 if tls.lines else -1]
    old.spare(unused, why=f"the gateway has one listener, which is {name}")
    listen = _address(old, name, "listen") or "127.0.0.1:4180"
    top.set("listen", listen)
    is_local = is_loopback(listen.rpartition(":")[0])
    is_direct = is_local and not (is_asked or old.is_on("reverse_proxy"))
    public_url, return_path = _redirect(old, listen if is_direct else "")
    top.set("public_url", public_url)
    prefix, own_prefix = old.text("proxy_prefix").rstrip("/"), DEFAULT_ENDPOINT_PREFIX
    if prefix.count("/") > 1:  # so it owned only a part of the host
        top.set("endpoint_prefix", own_prefix := prefix + DEFAULT_ENDPOINT_PREFIX)
    old.carry("proxy_prefix", to="session.return_path and session.refresh_path")
    host = host_name(public_url.partition("://")[2])
    top.set("return_origins", _return_origins(old, public_url, host))
    top.set("access_log", None if old.is_on("request_logging") else False)
    old.carry("request_logging", to="access_log")
    if not has_secret or _is_in_redis(old):  # data/secret serves only the embedded store
        top.set("secrets", [secrets.token_hex(32)], "Seals the sessions. Keep it private.")
    if is_asked or old.is_on("reverse_proxy"):
        networks = old.texts("trusted_proxy_ips") or _LOOPBACK + _PRIVATE * (not is_local)
        top.set("trusted_proxies", networks, "The proxy in front. Name no more than that.")
        old.carry("reverse_proxy", "trusted_proxy_ips", to="trusted_proxies")
    session, domain = Table("[session]"), _cookie_domain(old, host)
    session.set("return_path", return_path, "The redirect URI that your provider already knows.")
    session.set("refresh_path", f"{prefix}/refresh")
    session.set("cookie_domain", domain)
    _lengths(old, session)
    return Site([top, tls, session, _store(old), *_admin(old)], domain, own_prefix)


def _address(old: Options, name: str, key: str) -> str:
    found = re.fullmatch(r"(?:https?://)?([\w.-]*|\[[0-9a-fA-F:.]+\]):([0-9]+)/?", old.text(name))
    if not found:
        old.decide(name, f"is not a host and a port; put those in {key}")
        return ""
    old.carry(name, to=key)
    return f"{found[1] or '0.0.0.0'}:{found[2]}"  # noqa: S104 - as an empty host meant before


def _tls(old: Options, heading: str, prefix: str) -> Table:
    table = Table(heading)
    for name, key in (("cert_file", "certificate_file"), ("key_file", "private_key_file")):
        if old.is_on(prefix + name):
            table.set(key, old.path(old.text(prefix + name)))
            old.carry(prefix + name, to=heading)
    return table


def _redirect(old: Options, direct_address: str) -> tuple[str, str]:
    """With no host in the URL, oauth2-proxy took each request's."""
    url = old.text("redirect_url")
    base, path, rest = re.split(r"(?s)\A(\w+://[^/?#]*|)([^?#]*)", url)[1:]
    origin = origin_of(base) if base else None
    if not base and direct_address and not old.is_on("cookie_secure"):
        origin = f"{'https' if old.is_on('tls_cert_file') else 'http'}://{direct_address}"
    if origin is None:
        why = "has no usable host" if url else "is missing"
        old.decide("redirect_url", f"{why}; put the address that browsers use in public_url")
    elif rest:
        old.decide("redirect_url", "has a query; register it at the provider without one")
    elif base and base != origin:
        old.decide("redirect_url", f"is now spelled with {origin}; register that at the provider")
    else:
        old.carry("redirect_url", to="public_url and session.return_path")
    return origin or _NO_URL, path or old.text("proxy_prefix").rstrip("/") + "/callback"


def _cookie_domain(old: Options, host: str) -> str:
    domains = [domain.lower().lstrip(".") for domain in old.texts("cookie_domains")]
    chosen = max((each for each in domains if within_domain(host, each)), key=len, default="")
    if others := [quoted(domain) for domain in domains if domain != chosen]:
        why = "the gateway has one cookie domain, which holds public_url; give other hosts routes"
        old.decide("cookie_domains", f"{', '.join(others)} is left out: {why}")
    if "." not in chosen or is_loopback(chosen):
        old.spare(*["cookie_domains"] * bool(chosen), why="the cookie is that host's anyway")
        return ""
    old.carry("cookie_domains", to="session.cookie_domain")
    return chosen


def _return_origins(old: Options, public_url: str, host: str) -> list[str]:
    origins = []
    for entry in old.texts("whitelist_domains"):
        domain = entry.lower().removeprefix("*.").removeprefix(".").removesuffix(":*")
        origin = origin_of(f"{public_url.partition(':')[0]}://{domain}")
        if origin is None or "*" in domain:
            old.decide("whitelist_domains", f"{quoted(entry)} is no host; see return_origins")
            continue
        origins += [origin] * (origin != public_url)
        if domain == entry.lower():
            old.carry("whitelist_domains", to="return_origins")
        elif within_domain(host, host_name(domain)):
            to = "return_origins, which has no wildcards; the routes' own hosts need no entry"
            old.carry("whitelist_domains", to=to)
        else:
            why = "is a wildcard; list each origin that it stood for in return_origins"
            old.decide("whitelist_domains", f"{quoted(entry)} {why}")
    return list(dict.fromkeys(origins))


def _lengths(old: Options, session: Table) -> None:
    for name, key in (("cookie_expire", "lifetime"), ("cookie_csrf_expire", "sign_in_timeout")):
        length = old.duration(name)
        if length >= timedelta(seconds=1):
            session.set(key, min(length, timedelta(days=3650)) if old.is_changed(name) else None)
            old.carry(name, to=f"session.{key}")
        else:
            old.decide(name, f"is zero or under a second, which has no equal; set session.{key}")


def _is_in_redis(old: Options) -> bool:
    return old.text("session_store_type") == "redis"


def _store(old: Options) -> Table:
    table = Table("[store]")
    if not _is_in_redis(old):
        unused = [name for name in old.given if name.startswith("redis_")]
        old.spare(*unused, why='had no effect without session_store_type = "redis"')
        return table
    modes = [mode for mode in ("sentinel", "cluster") if old.is_on(f"redis_use_{mode}")]
    name = f"redis_{modes[0]}_connection_urls" if modes else "redis_connection_url"
    first, *others = (old.texts(name) if modes else [old.text(name)]) or [""]
    if not first:
        old.decide(name, "is missing; put it in store.url")
    hosts = "".join("," + re.sub(r"^\w+://(.*@)?|/[0-9]*$", "", url) for url in others)
    table.set("url", re.sub(r"(/[0-9]*)?$", lambda end: hosts + end[0], first, count=1))
    table.set("cluster", modes == ["cluster"] or None)
    copied = {"redis_username": "username", "redis_password": "password"}
    if "sentinel" in modes:
        copied["redis_sentinel_master_name"] = "sentinel_master"
        copied["redis_sentinel_password"] = "sentinel_password"
    for option, key in copied.items():
        table.set(key, old.text(option))
    table.set("ca_file", old.text("redis_ca_path") and old.path(old.text("redis_ca_path")))
    switches = [f"redis_use_{mode}" for mode in modes]
    old.carry("session_store_type", name, *switches, *copied, "redis_ca_path", to="[store]")
    return table


def _admin(old: Options) -> list[Table]:
    names = ("metrics_secure_address", "metrics_address")
    name = next((each for each in names if old.text(each) not in {"", "-"}), None)
    if name is None:
        return []
    admin = Table("[admin]", "Serves /metrics.")
    admin.set("listen", _address(old, name, "admin.listen"))
    return [admin, _tls(old, "[admin.tls]", "metrics_tls_")] if name == names[0] else [admin]
