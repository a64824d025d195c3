"""A reply reads the same however it is split, comes out clean, and ends where http.client says.

The first byte of an input says what was asked, and the second how the rest is split.
"""

import http.client
import io
import re
import socket
from types import SimpleNamespace
from typing import cast

from tests.proxy.test_replies import SAMPLES, SPLINTERS, check_any_bytes, outcome

WORDS = [*SPLINTERS, b"\r\n\r\n", b"0\r\n\r\n", b"\r\nTransfer-Encoding: chunked", b";", b","]
WORDS += [b"\r\nConnection: ", b"close", b"upgrade", b"\r\nUpgrade: websocket", b"101", b"204"]
WORDS += [b"\r\nSet-Cookie: X-Edo-Auth-User=a", b"HTTP/1.1 100 Continue\r\n\r\n"]
SEEDS = [asked + b"\x03" + sample for sample in SAMPLES for asked in (b"\0", b"\2")]
SEEDS += [
    b"\0\3HTTP/1.1 200 OK\r\nTransfer-Encoding:%b\r\n\r\n2\r\nhi\r\n0\r\n\r\n" % coding
    for coding in (b",chunked", b" chunked\t,")
]

_INTERIM = re.compile(rb"\A(?:HTTP/1\.[01] 1\d\d.*?\r\n\r\n)*", re.DOTALL)
_PADDED_CODING = re.compile(rb"(?i)(?<=\r\ntransfer-encoding:)[ \t,]*chunked[ \t,]*")
_OWN_COOKIE = re.compile(rb"\r\n(?i:set-cookie):[ \t]*X-Edo-Auth-User[ \t]*=")


class _Wire(io.BytesIO):
    def close(self) -> None:
        """Stays readable, to show what http.client left."""


def check(data: bytes) -> None:
    if len(data) < 2:
        return
    options = {"bodiless": bool(data[0] & 1), "websocket": bool(data[0] & 2)}
    step, wire = data[1] + 1, data[2:]
    check_any_bytes(wire, [wire[at : at + step] for at in range(0, len(wire), step)], **options)
    found = outcome([wire], **options)
    if isinstance(found, str):
        return
    head, body, ending = found
    assert not _OWN_COOKIE.search(head), "the app sets the gateway's cookie"
    if ending == "reusable":
        _compare(_INTERIM.sub(b"", wire), body, "HEAD" if options["bodiless"] else "GET")


def _compare(wire: bytes, body: bytes, method: str) -> None:
    # http.client does not take blanks after a value, which RFC 9112, 5 allows, nor the empty
    # members of a list, which RFC 9110, 5.6.1 does.
    head, blank, rest = wire.partition(b"\r\n\r\n")
    head = b"\r\n".join(line.rstrip(b" \t") for line in head.split(b"\r\n"))
    file = _Wire(_PADDED_CODING.sub(b" chunked", head) + blank + rest)
    peer = cast(socket.socket, SimpleNamespace(makefile=lambda _: file))
    reply = http.client.HTTPResponse(peer, method=method)
    try:
        reply.begin()
        assert reply.read() == body
    except http.client.HTTPException as error:
        assert "got more than 100" in str(error), repr(error)  # noqa: PT017 - a limit of its own
        return
    assert not file.read().strip(b"\r\n"), "the next request would get these bytes"
