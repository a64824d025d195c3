"""`edo-gateway check`: what is wrong or unwise in a deployment."""

import asyncio
import os
import time
from collections.abc import Iterator
from pathlib import Path

from edo_gateway.config.section import is_safe_transport
from edo_gateway.core.findings import Finding
from edo_gateway.core.hosts import is_loopback
from edo_gateway.core.keys import Keyring, random_id
from edo_gateway.server.assembly import Gateway
from edo_gateway.server.samples import sample_secrets
from edo_gateway.server.settings import Settings, split_address
from edo_gateway.server.telemetry.metrics import Metrics
from edo_gateway.store import Store, unopened_store


async def diagnose(settings: Settings, store: Store | None) -> list[Finding]:
    """Without a store it is offline, and contacts nothing."""
    # Nothing is sealed here, so a check needs no real key and makes no secret file.
    keyring = Keyring([random_id()])
    for_features = store or unopened_store(settings.store, keyring)
    gateway = Gateway(settings, keyring, for_features, Metrics(), time.time)
    try:
        looks = [feature.diagnose(offline=not store) for feature in gateway.features.values()]
        if store:
            holds_keys = "api_key" in gateway.features
            looks = [store.diagnose(needs_permanence=holds_keys), *looks, gateway.proxy.diagnose()]
        seen = await asyncio.gather(*looks)
    finally:
        await gateway.close()
    valid = Finding("ok", "settings", "are valid")
    return [valid, *_unwise(settings), *(finding for part in seen for finding in part)]


def _unwise(settings: Settings) -> Iterator[Finding]:
    for name in sample_secrets(settings):
        message = "holds a sample from the manual, which anybody can read; put in the real secret"
        yield Finding("warning", name, message)
    if not is_safe_transport(settings.public_url):
        message = "is plain http, so cookies and tokens cross the network unprotected"
        yield Finding("warning", "public_url", message)
    if settings.tls and settings.public_url.startswith("http:"):
        message = "is http although [tls] is on, so browsers cannot return to it; write https"
        yield Finding("warning", "public_url", message)
    if any(network.endswith("/0") for network in settings.trusted_proxies):
        message = "trusts every address, so any caller can claim any other's"
        yield Finding("warning", "trusted_proxies", message)
    if not (settings.routes or settings.model_fields_set & {"pdp", "database", "apps"}):
        message = "there are none, so no app is served; add [[routes]] or EDO_UPSTREAM"
        yield Finding("warning", "routes", message)
    if settings.audit_log and not _is_writable(settings.audit_log):
        yield Finding("error", "audit_log", f"{settings.audit_log} cannot be written")
    admin = settings.admin
    if settings.token_store.tokens and not admin:
        message = "have no use without [admin], whose listener serves /tokens/{tag}"
        yield Finding("warning", "token_store.tokens", message)
    if admin and not admin.tls and not is_loopback(split_address(admin.listen)[0]):
        message = "is open to the network without TLS; see that only your own services reach it"
        yield Finding("warning", "admin.listen", message)


def _is_writable(file: Path) -> bool:
    """Only looks: a file made here might belong to another user than the gateway's."""
    if os.access(file, os.F_OK):
        return os.access(file, os.W_OK) and not file.is_dir()
    return os.access(file.parent, os.W_OK)
