"""All shared state: Redis or Valkey, as one server, a Sentinel group, a Cluster, or embedded."""

from edo_gateway.store.cache import Cache
from edo_gateway.store.client import Script
from edo_gateway.store.embedded import embedded_store
from edo_gateway.store.errors import CommandError, StoreUnavailable
from edo_gateway.store.records import Records, Revision
from edo_gateway.store.reseal import ResealCounts
from edo_gateway.store.settings import StoreSettings
from edo_gateway.store.store import Store, open_store, unopened_store

__all__ = [
    "Cache",
    "CommandError",
    "Records",
    "ResealCounts",
    "Revision",
    "Script",
    "Store",
    "StoreSettings",
    "StoreUnavailable",
    "embedded_store",
    "open_store",
    "unopened_store",
]
