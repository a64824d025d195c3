"""Each short cut in reading a request, held to the long way round."""

import ipaddress
import re
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch
from urllib.parse import quote, quote_plus, urlencode

from hypothesis import given, settings
from hypothesis import strategies as st
from multidict import CIMultiDict

import edo_gateway
from edo_gateway.core import routing, targets
from edo_gateway.core.cookies import SESSION_COOKIE, cookie_values, without_own_cookies
from edo_gateway.core.forwarded import TrustedProxies
from edo_gateway.core.hosts import normal_host
from edo_gateway.core.queries import encoded_pairs
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.routing import Entry, Router
from edo_gateway.core.site import Site
from edo_gateway.core.targets import is_plain, is_simple, readings
from edo_gateway.pipeline.endpoints import EndpointTable
from edo_gateway.pipeline.feature import Endpoint
from edo_gateway.pipeline.route import Route, router_for
from edo_gateway.pipeline.second_targets import SecondTargets, may_have_second_targets


def made_of(*pieces, most=6):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except Refusal as refusal:
        return refusal.reason


PIECES = "/ / /a /b /A a . ; \\ %61 %2F %20 é /É %C3%A9 : @ + ~ ,"
DOUBTFUL = "/ . .. % 2 5 e f 0 %2 %20 %25 %2e %C3 %A9"
PATHS = made_of(*PIECES.split(), "x" * 99).map("/".__add__)
SIMPLE_PATHS = made_of("/a", "/a", "/A", "/b", "/B", "/%61", "/%C3%A9", "/É", "/c", "/").map(
    lambda path: path or "/"
)
HOSTS = st.sampled_from(["a.test", "a.test:81", "b.test"])
ROUTES = st.lists(
    st.tuples(
        st.sampled_from(["/", "/a", "/B", "/a/b", "/{x}/b", "/é", "/a/{x}/a", "/A/b/a", "/é/a"]),
        st.sampled_from([None, "a.test", "*.test"]),
        st.sampled_from([None, ("GET",), ("PUT",)]),
        st.booleans(),
    ),
    unique=True,
    min_size=1,
    max_size=6,
).map(lambda found: [Entry(n, *at, n % 3, exact) for n, (*at, exact) in enumerate(found)])


@settings(max_examples=300)
@given(PATHS | st.text(st.characters(max_codepoint=127), max_size=3).map("/a".__add__))
def test_a_plain_path_has_one_reading(path):
    assert not is_plain(path) or readings(path) == {path}


def test_a_simple_path_has_the_readings_of_any_other():
    """Every character, bare and escaped, in every place; then pairs of the doubtful ones."""
    pieces = [form for n in range(256) for form in (chr(n), f"%{n:02x}", f"%{n:02X}")]
    doubtful = ["", "\udcff", *DOUBTFUL.split()]
    pieces += map("".join, product(doubtful, repeat=3))
    paths = [f"/{a}{piece}{b}" for piece in pieces for a in ("", "a") for b in ("", "a", "/a")]
    simple = [*filter(is_simple, [*paths, "/%41" + "a" * 16380, "/%41" + "a" * 16390])]
    assert len(simple) > 4000
    with patch.object(targets, "is_simple", lambda _path: False):
        expected = [outcome(readings.__wrapped__, path) for path in simple]
    assert [readings(path) for path in simple] == expected


def test_no_pattern_repeats_a_group_possessively():
    """Before Python 3.11.5, as on Debian 12, such a repeat keeps what a failed round had read.

    That took `/a/..` for a simple path. A possessive repeat of one character is safe.
    """
    possessive_group = re.compile(r"(?<!\\)\)(?:[*+?]|\{[0-9,]+\})\+(?![,=])")  # not a URL's marks
    sources = Path(edo_gateway.__file__).parent.rglob("*.py")
    assert [file.name for file in sources if possessive_group.search(file.read_text())] == []


METHOD = st.sampled_from(["GET", "HEAD", "PUT"])


@settings(max_examples=200)
@given(ROUTES, st.lists(st.tuples(HOSTS, METHOD, PATHS | SIMPLE_PATHS), max_size=6))
def test_the_router_chooses_as_if_it_read_every_path_whole_and_anew(entries, requests):
    router, slow = Router(entries), Router(entries)
    mixed = [(host, method, path) for host, method, _ in requests for *_, path in requests]
    chosen = [outcome(router.choose, *request) for request in mixed]
    with (
        patch.object(routing, "is_plain", lambda _path: False),
        patch.object(routing, "is_simple", lambda _path: False),
        patch.object(routing, "_LONGEST_REMEMBERED", 0),
        patch.object(slow, "_deciding_part", str),
    ):
        assert chosen == [outcome(slow.choose, *request) for request in mixed]


@given(
    st.sampled_from(["http", "https"]),
    st.sampled_from(["", ":80", ":443", ":8443"]),
    st.sampled_from(["a.test", "b.test", "*.c.test", "d.c.test", "[::1]"]),
    made_of(":80", ":443", ":8443", ".", most=1),
)
def test_a_listed_host_reads_as_any_other(scheme, port, name, ending):
    listed = [Route(path="/", host=h).host for h in ("b.test:443", "b.test:8443", "*.c.test")]
    site = Site(f"{scheme}://{normal_host('a.test' + port, scheme)}", route_hosts=listed)
    expected = normal_host(name + ending, scheme) or "host_invalid"
    assert outcome(site.read_host, name + ending) == expected


@given(st.lists(st.ip_addresses(network="10.0.0.0/29") | st.ip_addresses(network="::/125")))
def test_a_remembered_proxy_is_trusted_as_a_new_one(addresses):
    networks = ["10.0.0.4/30", "::2/127"]
    proxies = TrustedProxies(networks)
    for address in addresses:
        expected = any(address in ipaddress.ip_network(each) for each in networks)
        assert proxies.trusts(str(address)) is expected


@given(made_of("id", "xid", "=", ";", " ", "\t", "a", most=12))
def test_cookies_are_found_as_if_every_pair_were_parsed(header):
    pairs = [[part.strip(" \t") for part in pair.split("=", 1)] for pair in header.split(";")]
    assert cookie_values(header, "id") == [p[1] for p in pairs if len(p) == 2 and p[0] == "id"]


@given(made_of(SESSION_COOKIE, SESSION_COOKIE + "=", "=", ";", " ", "a", "-", most=4))
def test_a_lone_session_cookie_is_dropped_as_one_among_others(header):
    alone, among_others = (without_own_cookies((header + end).encode()) for end in ("", ";z"))
    assert among_others.removesuffix(b"z").rstrip(b";") == alone.rstrip(b";")


AROUND_A_COOKIE = made_of(SESSION_COOKIE, "=", ";", "; ", " ", "\t", "a", "-", most=4)


@given(AROUND_A_COOKIE, st.sampled_from(["", "; "]), AROUND_A_COOKIE)
def test_one_session_cookie_is_dropped_as_two_are(before, separator, after):
    header = f"{before}{separator}{SESSION_COOKIE}={after}".encode()
    if (kept := without_own_cookies(header)) != header:
        assert kept == without_own_cookies(header + f"; {SESSION_COOKIE}=second".encode())
    else:
        assert not cookie_values(header.decode(), SESSION_COOKIE)


WORDS = st.text(st.characters(max_codepoint=0x100), max_size=3)


@given(st.lists(st.tuples(WORDS, WORDS), max_size=3), st.sampled_from([quote, quote_plus]))
def test_a_query_is_written_as_if_every_word_were_escaped(pairs, escape):
    assert encoded_pairs(pairs, escape) == urlencode(pairs, quote_via=escape)


@given(made_of("/k", "/k", "/", "/a", "a", "/new", "/{id}"))
def test_an_endpoint_is_found_as_if_every_one_were_tried(path):
    paths = ["/k", "/k/new", "/k/{id}", "/k/{id}/a", "/a/{id}"]
    found = EndpointTable(Endpoint(each, ["GET"], None) for each in paths).at(path)
    fitting = [each for each in paths if re.fullmatch(each.replace("{id}", "[^/]+"), path)]
    assert ([found["GET"].path] if found else []) == fitting[:1]


METHODS = "GET HEAD OPTIONS POST PUT DELETE COPY MOVE LOCK PROPFIND MKCOL"
NAMES = "Destination x-http-method X-Method-Override X-HTTP-METHOD-OVERRIDE Depth New-URI"
NAMES += " X-Copy-From x-amz-copy-source if"
NESTED = router_for([Route(path="/"), Route(path="/a/b", public=True)], lambda route: route)


@settings(max_examples=300)
@given(
    st.sampled_from(METHODS.split()),
    st.lists(
        st.tuples(st.sampled_from(NAMES.split()), st.sampled_from(["/a/b", "MOVE", "</a/b>"])),
        max_size=1,
    ),
    made_of("?", "?_method=PUT", "&%5fMETHOD=PUT", ";", "_method=PUT", most=2),
)
def test_a_request_that_is_taken_for_ordinary_has_no_second_target(method, headers, query):
    target = "/a" + query if query.startswith("?") else "/a"
    request = SimpleNamespace(site=Site("http://a.test"), host="a.test", path="/a", target=target)
    request.method, request.headers = method, CIMultiDict(headers)
    slow = SecondTargets(
        NESTED, lambda route: route, request, NESTED.choose("a.test", method, "/a")
    )
    assert may_have_second_targets(request) or outcome(slow.to_judge) == []
