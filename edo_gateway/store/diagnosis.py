"""What `edo-gateway check` says about the store."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from edo_gateway.core.findings import Finding
from edo_gateway.core.keys import random_id
from edo_gateway.store.client import Client, Script
from edo_gateway.store.durability import live_replicas
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.replies import info_of

if TYPE_CHECKING:
    from edo_gateway.store.node import Node

_SUBJECT = "store"
_OLDEST = (6, 2)  # GETDEL
_TRY_WRITING = "redis.call('SET', KEYS[1], 1, 'PX', 1000) return redis.call('GETDEL', KEYS[1])"


async def diagnose(client: Client, needs_permanence: bool) -> list[Finding]:
    findings: list[Finding] = []
    try:
        for node in await client.masters():
            findings += await _examine(node, needs_permanence, client.settings.min_replicas)
        options = url.options if (url := client.settings.parsed_url()) else {}
        if not options.get("ssl_check_hostname", True) or options.get("ssl_cert_reqs") == "none":
            message = "store.url turns off the check of the server's certificate or name"
            findings.append(Finding("warning", _SUBJECT, message))
        if all(finding.level != "error" for finding in findings):
            key = f"{client.settings.prefix}check:{random_id()}"
            await Script(client, _TRY_WRITING)([key], durable=True)
            await client.reach_replicas()
        findings += (Finding("warning", _SUBJECT, w) for w in await client.warnings())
    except (StoreUnavailable, CommandError) as error:
        findings.append(Finding("error", _SUBJECT, f"cannot be used: {error}"))
    return findings


async def _examine(node: "Node", needs_permanence: bool, min_replicas: int) -> list[Finding]:
    with contextlib.suppress(CommandError):
        info = info_of(await node.call("INFO"))
        return list(judge(node.name, info, needs_permanence, min_replicas))
    message = (
        f"{node.name} does not allow INFO, so its eviction and persistence are unknown and "
        "a revocation waits only for store.min_replicas; grant +info"
    )
    return [Finding("warning", _SUBJECT, message)]


def judge(
    name: str, info: dict[str, str], needs_permanence: bool, min_replicas: int = 0
) -> Iterator[Finding]:
    product = "Valkey" if "valkey_version" in info else "Redis"
    version = info.get(f"{product.lower()}_version", "0")
    if tuple(int(part) for part in version.split(".")[:2] if part.isdecimal()) < _OLDEST:
        yield Finding("error", _SUBJECT, f"{name} is Redis {version}; 6.2 or later is needed")
        return
    replicas = live_replicas(info)
    copies = f", live replicas: {replicas}" if replicas else ""
    yield Finding("ok", _SUBJECT, f"{product} {version} at {name}{copies}")
    if replicas and not min_replicas:
        message = (
            f"{name} has replicas and store.min_replicas is 0, so while they are away a failover "
            "can lose a revocation or a new key; set min_replicas = 1, with two replicas"
        )
        yield Finding("warning", _SUBJECT, message)
    policy = info.get("maxmemory_policy", "noeviction")
    if policy != "noeviction" and info.get("maxmemory") != "0":
        keys_too = needs_permanence and policy.startswith("allkeys")
        message = (
            f"{name} may evict {'API keys and ' if keys_too else ''}sessions when it is full "
            f"(maxmemory-policy {policy}); set it to noeviction"
        )
        yield Finding("warning", _SUBJECT, message)
    if needs_permanence and info.get("aof_enabled") != "1":
        message = (
            f"{name} does not persist each write, so a restart can lose API keys or bring back "
            "deleted ones; set appendonly yes"
        )
        yield Finding("warning", _SUBJECT, message)
