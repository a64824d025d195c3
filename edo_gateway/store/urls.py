"""Reading `store.url`, as redis-py does, but with several hosts. No error repeats any of it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

HostPort = tuple[str, int]
Address = HostPort | Path

_FORMS = (
    'write "redis://host:6379/0", "rediss://host:6379/0" or "unix:///path/to/socket?db=0", '
    "with only options that redis-py knows, and percent-encode a password or give it as "
    "store.password"
)
_PARTS = re.compile(r"(\w+://)(?:([^/?]*)@)?([^/?#]*)([^?]*)(.*)", re.DOTALL)
# These tune a program's use of redis-py, and say nothing of the server or how to reach it.
_NOT_OURS = re.compile(
    r"retry_on_\w+|max_connections|timeout|health_check_interval|protocol|legacy_responses"
    r"|decode_responses|encoding(_errors)?|lib_name|lib_version"
)


@dataclass(frozen=True)
class StoreUrl:
    addresses: tuple[Address, ...]
    tls: bool = False
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The rest, under redis-py's names."""


def parse_url(url: str, default_port: int = 6379) -> StoreUrl:
    from redis import RedisError

    try:
        return _parse(url.strip(), default_port)
    except (ValueError, TypeError, RedisError):
        raise ValueError(_FORMS) from None


def describe(address: Address) -> str:
    if isinstance(address, Path):
        return str(address)
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _parse(url: str, default_port: int) -> StoreUrl:
    from redis.asyncio import connection as library

    if not (parts := _PARTS.fullmatch(url)):
        raise ValueError
    scheme, userinfo, hosts, path, query = parts.groups("")
    addresses: list[Address] = []
    for host in hosts.split(","):
        single = f"{scheme}{quote(userinfo, safe=':%')}@{host.strip()}{path}{query}"
        found = {k: v for k, v in library.parse_url(single).items() if not _NOT_OURS.fullmatch(k)}
        options: dict[str, Any] = found
        kind = options.pop("connection_class", library.Connection)
        kind(**options)  # it refuses options that it does not know
        if kind is library.UnixDomainSocketConnection:
            addresses.append(Path(options.pop("path", "\0")))
        else:
            name = options.pop("host", "" if "," in hosts else "localhost")
            name.encode("idna")  # what the resolver will do, and may refuse
            if not name or " " in name or "@" in path:
                raise ValueError
            addresses.append((name, int(options.pop("port", 0)) or default_port))
    times = (seconds for name, seconds in options.items() if name.endswith("_timeout"))
    if "\0" in describe(addresses[0]) or not all(0 < seconds < math.inf for seconds in times):
        raise ValueError
    return StoreUrl(tuple(addresses), kind is library.SSLConnection, options)
