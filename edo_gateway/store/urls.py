"""Reading `store.url`. No error repeats any part of it, because it may hold a password."""

from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

HostPort = tuple[str, int]
Address = HostPort | Path

_FORMS = (
    'write "redis://host:6379/0", "rediss://host:6379/0" or "unix:///path/to/socket?db=0", '
    "and percent-encode a password or give it as store.password"
)


@dataclass(frozen=True)
class StoreUrl:
    addresses: tuple[Address, ...]
    tls: bool = False
    database: int = 0
    username: str | None = None
    password: str | None = field(default=None, repr=False)


def parse_url(url: str, default_port: int = 6379) -> StoreUrl:
    try:
        return _parse(url.strip(), default_port)
    except ValueError:
        raise ValueError(_FORMS) from None


def describe(address: Address) -> str:
    if isinstance(address, Path):
        return str(address)
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _parse(url: str, default_port: int) -> StoreUrl:
    scheme, _, rest = url.partition("://")
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    userinfo, _, hosts = authority.rpartition("@")
    username, _, password = userinfo.partition(":")
    options = dict(parse_qsl(query, strict_parsing=True))
    database = options.pop("db", "0")
    addresses: tuple[Address, ...]
    if scheme == "unix" and path and not hosts and "%00" not in path:
        addresses = (Path("/", unquote(path)),)
    elif scheme in {"redis", "rediss"}:
        addresses = tuple(_host_port(host.strip(), default_port) for host in hosts.split(","))
        database = path or database
    else:
        raise ValueError
    if options or not database.isdecimal():
        raise ValueError
    return StoreUrl(
        addresses,
        tls=scheme == "rediss",
        database=int(database),
        username=unquote(username) or None,
        password=unquote(password) or None,
    )


def _host_port(text: str, default_port: int) -> HostPort:
    parts = urlsplit(f"//{text}")
    if not parts.hostname or parts.fragment or " " in text:
        raise ValueError
    parts.hostname.encode("idna")  # what the resolver will do, and may refuse
    return parts.hostname, parts.port or default_port
