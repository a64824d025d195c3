"""What the app receives."""

import pytest
from aiohttp.test_utils import make_mocked_request
from multidict import CIMultiDict

from edo_gateway.core.identity import Identity
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.site import Site
from edo_gateway.proxy import Proxy
from edo_gateway.proxy.headers import HeaderKinds, Kind
from edo_gateway.proxy.settings import RouteOptions
from edo_gateway.web.call import Call, Replay

ADDED = ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host", "x-request-id"]
CHUNKED = "Transfer-Encoding: chunked"
BEHIND_PROXY = {"trusted_proxies": ["127.0.0.0/8", "10.0.0.0/8"]}


@pytest.fixture
def seen(raw_upstream):
    async def through(front, *request, **options):
        await front.ask(*request, **options)
        return (await raw_upstream.request())[1]

    return through


async def test_a_request_arrives_as_it_was_sent_and_nothing_is_invented(front, seen):
    request = await seen(
        front, "GET /a%2Fb/%7e;x?q=%zz&&b=+", "x-ODD_name: caf\xe9 \t\xff", "A: 1", "a:", "A: 2"
    )
    assert request.line == "GET /a%2Fb/%7e;x?q=%zz&&b=+ HTTP/1.1"
    assert request.headers[:5] == [
        ("Host", "app.test"),
        ("x-ODD_name", "caf\xe9 \t\xff"),
        ("A", "1"),
        ("a", ""),
        ("A", "2"),
    ]
    assert request.names[5:] == ADDED


@pytest.mark.parametrize("method", ["GET", "OPTIONS"])
async def test_forged_identity_is_dropped_in_every_spelling(front, seen, method):
    names = ["X-Edo-User", "x_edo_user", "X.EDO-user", "X-Edo-Assertion", "X_Edo_Access-Token"]
    request = await seen(front, f"{method} /", *(f"{name}: forged" for name in names))
    assert request.names == ["host", *ADDED]


async def test_identity_comes_last_and_connection_cannot_remove_it(start_forwarder, seen):
    request = await seen(
        await start_forwarder(),
        "POST /",
        "Connection: X-Edo-User, X-Forwarded-For, Host, Content-Length",
        "X-Edo-User: forged",
        "x_team: forged",
        "Content-Length: 2",
        body=b"hi",
    )
    assert request.names == ["host", "content-length", *ADDED, "x-edo-user"]
    assert (request["X-Edo-User"], request.body) == ("real", b"hi")


async def test_hop_by_hop_and_misleading_headers_are_dropped(front, seen):
    request = await seen(
        front,
        "GET /",
        "Connection: keep-alive",
        "Connection: X-Hop ,Upgrade, HTTP2-Settings",
        "x-hop: 1",
        "Upgrade: h2c",
        "HTTP2-Settings: AA",
        "Keep-Alive: 5",
        "TE: trailers",
        "Proxy-Authorization: Basic AA",
        "Proxy: http://proxy.test",
        "X-Original-URL: /admin",
        "X_Rewrite_URL: /admin",
        "X_HTTP_Method_Override: DELETE",
        "Transfer_Encoding: chunked",
        "Content_Length: 5",
    )
    assert request.names == ["host", *ADDED]


async def test_trailers_and_chunk_extensions_do_not_get_through(front, seen):
    body = b"2;a=b\r\nhi\r\n0\r\nX-Edo-User: forged\r\n\r\n"
    request = await seen(front, "POST /", CHUNKED, "Trailer: X-Edo-User", body=body)
    assert (request.names, request.body) == (["host", "transfer-encoding", *ADDED], b"hi")


async def test_other_cookies_pass_byte_for_byte_and_32_kb_is_ordinary(front, seen):
    odd = f'a="x y;b={{"j":1}};;  nameless; \xe9=\xff; big={"c" * 32768}'
    request = await seen(
        front, "GET /", f"Cookie: X-Edo-Auth-User=s; {odd}", "Cookie: X-Edo-Auth-User-Next=t"
    )
    assert request.all("Cookie") == [odd]


FORWARDED = (
    "X-Forwarded-For: 198.51.100.6, 203.0.113.7",
    "X-Forwarded-For: 10.1.1.1",
    "X-Forwarded-Proto: http, https",
    "X-Forwarded-Host: outer.test",
    "X-Forwarded-Port: 443",
    "X-Real-IP: 203.0.113.7",
    "Forwarded: for=203.0.113.7",
    "X_Forwarded_For: 198.51.100.6",
    "X_Forwarded_Port: 1",
    "X_Real_IP: 198.51.100.6",
)


async def test_forwarded_headers_from_a_stranger_are_replaced(front, seen):
    request = await seen(front, "GET /", *FORWARDED)
    assert request.names == ["host", *ADDED]
    assert [request[name] for name in ADDED[:3]] == ["127.0.0.1", "http", "app.test"]


async def test_a_trusted_proxy_is_believed_from_the_right(start_front, seen):
    request = await seen(await start_front(BEHIND_PROXY), "GET /", *FORWARDED)
    assert request.names == ["host", "x-forwarded-port", "x-real-ip", "forwarded", *ADDED]
    assert [request[name] for name in ADDED[:3]] == [
        "203.0.113.7, 127.0.0.1",
        "https",
        "outer.test",
    ]


async def test_nonsense_from_a_trusted_proxy_is_replaced(start_front, seen):
    nonsense = (f"{name}: <\xff>" for name in ADDED[:3])
    request = await seen(await start_front(BEHIND_PROXY), "GET /", *nonsense)
    assert [request[name] for name in ADDED[:3]] == ["127.0.0.1", "http", "app.test"]


BEARER, BASIC, KEY = "Authorization: Bearer abc", "Authorization: Basic abc", "X-API-Key: abc"
ISSUED_BEARER, ISSUED_KEY = "authorization: bEARER  edo_abc", "X-API-Key: edo_abc"


@pytest.mark.parametrize(
    ("credential", "pass_credential", "sent", "passed"),
    [
        (None, False, [BEARER, KEY], [BEARER, KEY]),
        (None, True, [ISSUED_BEARER, ISSUED_KEY, "x_api_key: edo_abc"], []),
        ("session", False, [BEARER, ISSUED_KEY], [BEARER]),
        ("bearer", False, [BEARER, KEY], [KEY]),
        ("bearer", True, [BEARER, ISSUED_KEY], [BEARER]),
        ("api_key", False, [ISSUED_BEARER], []),
        ("api_key", False, [BASIC, KEY], [BASIC]),
        ("api_key", False, [BEARER, ISSUED_KEY], [BEARER]),
        ("api_key", True, [ISSUED_KEY], [ISSUED_KEY]),
    ],
)
async def test_the_credential_reaches_the_app_only_if_the_route_asks(
    start_forwarder, seen, credential, pass_credential, sent, passed
):
    identity = credential and Identity(credential, {})
    front = await start_forwarder({"pass_credential": pass_credential}, identity=identity)
    request = await seen(front, "GET /", *sent, "Cookie: X-Edo-Auth-User=secret")
    assert [f"{name}: {value}" for name, value in request.headers[1:-5]] == passed


def passed_in_forward_auth(*headers, identity=None):
    request = make_mocked_request("GET", "/", CIMultiDict(line.split(": ") for line in headers))
    call = Call(request, Site("http://app.test"), "id")
    call.identity = identity
    return Proxy(["X-Team"]).passed_credentials(RouteOptions(path="/"))(call)


def test_forward_auth_passes_the_same_credentials():
    cookies = ["cookie: a=1; X-Edo-Auth-User=s", "Cookie: X-Edo-Auth-User=s", "Cookie: b=2"]
    lines = passed_in_forward_auth(
        *cookies, BEARER, "x-api-key: abc", "x-edo-user: a", identity=Identity("bearer", {})
    )
    assert lines == b"Cookie: a=1; b=2\r\nX-API-Key: abc\r\n"
    assert passed_in_forward_auth("Cookie: X-Edo-Auth-User=s", ISSUED_BEARER) == b""


@pytest.mark.parametrize("name", ["X_Edo_User", "x.edo-assertion", "X_Team", "X_HTTP_Method"])
def test_forward_auth_refuses_identity_that_the_other_proxy_would_not_replace(name):
    with pytest.raises(Refusal) as caught:
        passed_in_forward_auth(f"{name}: forged")
    assert caught.value.reason == "identity_forged"


async def test_a_saved_form_takes_the_place_of_the_get_that_carries_it(start_forwarder, seen):
    saved = [("Content-Type", "text/plain"), ("Origin", "http://app.test"), ("X-Edo-User", "no")]
    front = await start_forwarder(method="POST", replay=Replay([*saved, ("A", "\r\nB: c")], b"a=1"))
    request = await seen(
        front, "GET /form", "If-None-Match: x", "Range: bytes=0-1", "origin: null", "Accept: */*"
    )
    assert (request.line, request.body) == ("POST /form HTTP/1.1", b"a=1")
    assert request.headers[1:-5] == [("Accept", "*/*"), *saved[:2], ("Content-Length", "3")]
    assert request["X-Edo-User"] == "real"


@pytest.mark.parametrize(
    ("path", "cases"),
    [
        ("/ui", {"/ui": "/", "/ui?a=/b": "/?a=/b", "/ui/a%2F//": "/a%2F//", "/ui//x/y": "/x/y"}),
        ("/t/{id}", {"/t/7/a": "/a"}),
    ],
)
async def test_strip_prefix(start_front, seen, path, cases):
    front = await start_front(BEHIND_PROXY, path=path, strip_prefix=True)
    for target, expected in cases.items():
        request = await seen(front, f"GET {target}", "X-Forwarded-Prefix: /other")
        assert request.line == f"GET {expected} HTTP/1.1"
        assert request["X-Forwarded-Prefix"] == path.replace("{id}", "7")


async def test_a_stripped_prefix_never_reads_as_another_host(start_front, seen):
    front = await start_front(path="/{tenant}", strip_prefix=True)
    request = await seen(front, "GET /\\other.test/a")
    assert request["X-Forwarded-Prefix"] == "/%5Cother.test"


async def test_a_base_path_and_the_upstreams_own_host(start_front, raw_upstream, seen):
    front = await start_front(upstream=raw_upstream.url + "/v2/", keep_host=False)
    request = await seen(front, "GET /a?b")
    assert request.line == "GET /v2/a?b HTTP/1.1"
    assert request["Host"] == f"127.0.0.1:{raw_upstream.port}"
    assert request["X-Forwarded-Host"] == "app.test"


async def test_an_empty_body_keeps_its_length(front, seen):
    assert (await seen(front, "POST /", "Content-Length: 0"))["Content-Length"] == "0"


async def test_a_body_that_an_app_may_ignore_cannot_become_the_next_request(front, seen):
    hidden = b"GET /admin HTTP/1.1\r\nX-Edo-User: forged\r\n\r\n"
    request = await seen(front, "GET /", f"Content-Length: {len(hidden)}", body=hidden)
    assert (request["Connection"], request.body) == ("close", hidden)


@pytest.mark.parametrize(
    ("version", "headers", "reason"),
    [
        ("1.1", [CHUNKED, "Content-Length: 5"], "request_malformed"),
        ("1.1", ["Content-Length: 5", "Content-Length: 0"], "request_malformed"),
        ("1.1", ["Content-Length: +5"], "request_malformed"),
        ("1.1", ["A: b\nX-Edo-User: forged"], "request_malformed"),
        ("1.1", ["A: b", " X-Edo-User: forged"], "request_malformed"),
        ("1.1", ["Transfer-Encoding: gzip, chunked"], "framing_invalid"),
        ("1.1", ["Transfer-Encoding:", "Content-Length: 5"], "framing_invalid"),
        ("1.0", [CHUNKED, "Connection: keep-alive"], "framing_invalid"),
    ],
)
async def test_ambiguous_framing_is_refused(front, raw_upstream, version, headers, reason):
    client = await front.ask("POST /", *headers, body=b"0\r\n\r\n", version=version)
    assert (await client.response()).refusal == (400, reason)
    assert await client.closes_silently()
    assert raw_upstream.connections == []


async def test_trace_would_show_the_identity_and_is_refused(front):
    assert (await front.fetch("TRACE /")).refusal == (405, "method_not_forwarded")


async def test_connect_is_refused(front, raw_upstream):
    reply = await (await front.ask(f"CONNECT 127.0.0.1:{raw_upstream.port}")).head()
    assert (reply.status, raw_upstream.connections) == (400, [])


def test_made_up_header_names_do_not_fill_memory():
    kinds = HeaderKinds([])
    assert not any(kinds[b"a%d" % number] for number in range(5000))
    assert kinds[b"a" * 1000] is None
    assert len(kinds) <= 2048
    assert max(map(len, kinds)) < 100
    assert kinds[b"X-Edo-User"] is Kind.DROPPED
