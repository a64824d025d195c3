"""Forwarding HTTP to the apps behind the gateway."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edo_gateway.proxy.client import send_head
    from edo_gateway.proxy.forwarder import Forwarder
    from edo_gateway.proxy.service import Proxy

__all__ = ["Forwarder", "Proxy", "send_head"]

_MODULES = {"Forwarder": "forwarder", "Proxy": "service", "send_head": "client"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that reading the settings does not import aiohttp.
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
