"""The top-level settings that every feature can see. Each feature adds its own in a subclass."""

from collections.abc import Sequence
from pathlib import Path

from edo_gateway.config.route import RouteBase
from edo_gateway.config.section import ConfigPath, Origin, Section


class CommonSettings(Section):
    public_url: Origin
    """Where browsers reach the gateway. https makes the cookie Secure. On loopback it defaults to
    the `listen` address."""

    data_dir: ConfigPath = Path("data")
    """Holds the embedded store's files."""

    routes: Sequence[RouteBase] = ()
    """What the gateway guards, and where it forwards."""
