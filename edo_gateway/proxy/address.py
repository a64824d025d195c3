"""Where an upstream is."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from edo_gateway.core.hosts import origin_of

UNIX = "unix:"

_BASE_PATH = re.compile(r"(?:/(?!\.\.?(?:/|\Z))[A-Za-z0-9._~%!$&'()*+,=:@-]+)*")
_LONGEST_SOCKET_PATH = 103  # sun_path on macOS; Linux allows four bytes more


@dataclass(frozen=True, slots=True)
class Address:
    url: str
    """Names the upstream in logs and findings."""
    authority: bytes = b"localhost"
    """Its own name, as a Host header."""
    base_path: bytes = b""
    host: str = ""
    port: int = 0
    tls: bool = False
    socket_path: str | None = None


def parse_address(url: str) -> Address:
    if url.startswith(UNIX):
        path = url.removeprefix(UNIX)
        if not path or not path.isprintable():
            raise ValueError('write the path of a socket, such as "unix:/run/app.sock"')
        if len(path.encode()) > _LONGEST_SOCKET_PATH:
            raise ValueError(f"a socket's full path can have at most {_LONGEST_SOCKET_PATH} bytes")
        return Address(url, socket_path=path)
    origin = origin_of(url)
    if origin is None or re.search(r"[\s?#]", url):
        raise ValueError(
            'write a URL such as "http://127.0.0.1:9000", "https://app.internal" or '
            '"unix:/run/app.sock", with no user, password, query or fragment'
        )
    base_path = urlsplit(url).path.removesuffix("/")
    if not _BASE_PATH.fullmatch(base_path):
        raise ValueError('write a plain base path such as "/app", percent-encoded where needed')
    parts = urlsplit(origin)
    tls = parts.scheme == "https"
    return Address(
        origin + base_path,
        authority=parts.netloc.encode(),
        base_path=base_path.encode(),
        host=parts.hostname or "",
        port=parts.port or (443 if tls else 80),
        tls=tls,
    )
