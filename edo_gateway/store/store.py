"""The store as the rest of the gateway sees it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path
from ssl import SSLContext
from time import monotonic
from typing import Any

from edo_gateway.config.certificates import present, trusting
from edo_gateway.core.keys import Keyring
from edo_gateway.core.progress import Progress, unwatched
from edo_gateway.store.cache import MAX_AGE, Cache
from edo_gateway.store.changes import Changes
from edo_gateway.store.changing import Changing
from edo_gateway.store.client import Client, Script
from edo_gateway.store.diagnosis import diagnose
from edo_gateway.store.embedded import EmbeddedFiles
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.outages import OutageLog
from edo_gateway.store.records import Records
from edo_gateway.store.reseal import ResealCounts, Resealing
from edo_gateway.store.settings import StoreSettings
from edo_gateway.store.urls import Address

_REFRESH_PAUSE = 0.2
_FIRST_READ_WAIT = 1.0


class Store:
    def __init__(self, client: Client, changes: Changes, keyring: Keyring) -> None:
        self.records = Records(client, keyring)
        self.use_keyring = self.records.use_keyring
        self.call, self.scan = client.call, client.scan
        self.script = partial(Script, client)
        self.diagnose = partial(diagnose, client)
        self.watch = changes.watch
        changing = Changing(client, changes)
        self.changing, self.changing_everything = changing.records, changing.everything
        self._client = client
        self._changes = changes

    def key(self, *parts: str) -> str:
        return self._client.settings.prefix + ":".join(parts)

    async def reseal(self, progress: Progress = unwatched) -> ResealCounts:
        return await Resealing(self._client, self.records).run(self.key("*"), progress)

    def cache(self, limit: int, max_age: float = MAX_AGE) -> Cache[Any]:
        cache: Cache[Any] = Cache(self._changes.lease, limit, max_age)
        self._changes.caches.add(cache)
        return cache

    @property
    def is_current(self) -> bool:
        """Whether this worker has heard of every change that has been acknowledged."""
        return monotonic() < self._changes.lease.until

    async def changed(self, record_key: str, timeout: float | None) -> bool:
        """Waits until the record may have changed (True) or the time is up (False)."""
        with self.watch(record_key) as event, contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await event.wait()
        return event.is_set()

    async def is_ready(self) -> bool:
        """Whether every master answers, and changes are being followed."""
        try:
            masters = await self._client.masters()
        except (StoreUnavailable, CommandError):
            return False
        return self._changes.has_place and not any(node.trouble for node in masters)


@contextlib.asynccontextmanager
async def open_store(
    settings: StoreSettings, data_dir: Path, keyring: Keyring
) -> AsyncIterator[Store]:
    """It opens even while the server is down: calls are refused until that is back."""
    client = _client_for(settings, data_dir)
    changes = Changes(client)
    tasks = [
        asyncio.create_task(_repeat(client.refresh, client.outages)),
        asyncio.create_task(_repeat(changes.follow, client.outages)),
    ]
    try:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(changes.first_read.wait(), _FIRST_READ_WAIT)
        yield Store(client, changes, keyring)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await client.close()


def unopened_store(settings: StoreSettings, keyring: Keyring) -> Store:
    """For building a gateway that will not serve. It contacts nothing and refuses every call."""
    _tls_context(settings)  # it refuses unusable files
    return Store(client := Client(settings), Changes(client), keyring)


def _client_for(settings: StoreSettings, data_dir: Path) -> Client:
    from edo_gateway.store.node import Node

    if (url := settings.parsed_url()) is None:
        files = EmbeddedFiles(data_dir)
        client = Client(settings, Node(files.socket, {}, "standalone"))
        client.flush_to_disk = files.flush_to_disk
        return client
    common = {**url.options, "context": _tls_context(settings)} if url.tls else url.options

    def node_at(address: Address, kind: str) -> Node:
        options, username, password = dict(common), settings.username, settings.password
        if kind == "sentinel":  # the URL's are the master's
            options |= dict.fromkeys(("db", "username", "password", "client_name"))
            username, password = settings.sentinel_username, settings.sentinel_password
        options["username"] = username or options.get("username")
        # A user who has no password still has to say who they are.
        options["password"] = (
            (password and password.get_secret_value()) or options.get("password") or ""
        )
        return Node(address, options, kind)

    if settings.cluster:
        from edo_gateway.store.cluster import Cluster

        return Cluster(settings, url.addresses, node_at)
    if settings.sentinel_master:
        from edo_gateway.store.sentinel import SentinelGroup

        return SentinelGroup(settings, url.addresses, node_at)
    return Client(settings, node_at(url.addresses[0], "standalone"))


def _tls_context(settings: StoreSettings) -> SSLContext | None:
    if not (settings.ca_file or settings.certificate_file):
        return None
    context = trusting(settings.ca_file, "store.ca_file")
    if certificate := settings.certificate_file:
        present(context, certificate, settings.private_key_file, "store.certificate_file")
    return context


async def _repeat(work: Callable[[], Awaitable[None]], log: OutageLog) -> None:
    while True:
        try:
            await work()
        except (StoreUnavailable, CommandError):
            pass  # callers meet the same, and it is logged then
        except Exception:  # noqa: BLE001 - else the task would end unseen
            log.crashed()
        await asyncio.sleep(_REFRESH_PAUSE)
