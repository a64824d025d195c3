"""The gateway reads exactly its own cookies, and the app gets exactly the others."""

import re

from bench.fuzz import header_text
from edo_gateway.core.cookies import SESSION_COOKIE, cookie_values, without_own_cookies

_OWN = SESSION_COOKIE.encode()
WORDS = [_OWN, _OWN + b"=", _OWN + b"-Form=1", b"=", b";", b"; ", b" ", b"\t", b'"', b",", b"a=b"]
SEEDS = [b"a=b; " + _OWN + b"=id; c", _OWN + b" = one;" + _OWN + b'="two"', b"x" + _OWN + b"=\xff"]

_SESSION = re.compile(rb"(?:\A|;)[ \t]*%b[ \t]*=([^;]*)" % _OWN)
_RESERVED = re.compile(rb"[ \t]*%b[-= \t]" % _OWN)


def check(data: bytes) -> None:
    sent = [header_text(value.strip(b" \t")) for value in _SESSION.findall(data)]
    assert cookie_values(header_text(data), SESSION_COOKIE) == sent

    passed = without_own_cookies(data)
    assert not _SESSION.search(passed), "a session cookie reaches the app"
    others = b";".join(pair for pair in data.split(b";") if not _RESERVED.match(pair))
    assert passed.lstrip(b" \t") == others.lstrip(b" \t"), "another cookie was changed"
