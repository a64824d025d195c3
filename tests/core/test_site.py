from urllib.parse import urljoin, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edo_gateway.core.forwarded import TrustedProxies
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.site import Site

SITE = Site(
    "https://app.example.org",
    route_hosts=["*.apps.example.org", "wiki.example.org"],
    return_origins=["https://www.example.net"],
)


@pytest.mark.parametrize(
    "target",
    [
        "/",
        "/ui/a%2Fb?next=//elsewhere&x=@#part",
        "https://app.example.org/ui",
        "https://APP.example.org:443",
        "https://wiki.example.org/",
        "https://one.apps.example.org/x",
        "https://www.example.net/bye",
    ],
)
def test_own_and_listed_places_are_return_targets(target):
    assert SITE.return_target(target) == target


@pytest.mark.parametrize(
    "target",
    [
        "",
        "ui",
        "//other.example",
        "///other.example",
        "/\\other.example",
        "/\t/other.example",
        "/ui\r\nSet-Cookie: a=b",
        "/a b",
        "/\u2028",
        "https://other.example",
        "https:other.example",
        "https:/other.example",
        "http://app.example.org/",
        "https://app.example.org:8443/",
        "https://app.example.org.other.example/",
        "https://notapps.example.org/",
        "https://app.example.org@other.example/",
        "https://user@app.example.org/",
        "https://other.example\\.apps.example.org/",
        "https://other.example#.apps.example.org/",
        "https://app.example.org//other.example",
        "javascript:alert(1)",
    ],
)
def test_any_other_place_is_refused(target):
    with pytest.raises(Refusal) as refused:
        SITE.return_target(target)
    assert refused.value.reason == "return_target_invalid"


def test_a_return_target_has_a_limit():
    with pytest.raises(Refusal) as refused:
        SITE.return_target("/" + "a" * 8192)
    assert refused.value.reason == "return_target_too_long"


PIECES = ["/", "//", "\\", "https:", "app.example.org", "other.example", "@", ":", "?", "#", "\t"]


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
def test_an_accepted_target_never_leaves_the_site(target):
    try:
        SITE.return_target(target)
    except Refusal:
        return
    as_a_browser_reads_it = target.replace("\\", "/").replace("\t", "")
    assert urlsplit(urljoin(SITE.public_url, as_a_browser_reads_it)).hostname == "app.example.org"


@pytest.mark.parametrize(
    ("header", "host"),
    [
        ("APP.Example.org:443", "app.example.org"),
        ("app.example.org.", "app.example.org"),
        ("app.example.org:0443", "app.example.org"),
        ("app.example.org:80", "app.example.org:80"),
        ("[::1]:8080", "[::1]:8080"),
    ],
)
def test_a_host_has_one_spelling(header, host):
    assert SITE.read_host(header) == host


@pytest.mark.parametrize("header", ["", "a b", "a/b", "u@a", "a:99999", "a..b", "\u212a.example"])
def test_what_is_not_a_host_is_refused(header):
    with pytest.raises(Refusal) as refused:
        SITE.read_host(header)
    assert refused.value.reason == "host_invalid"


def test_no_origin_is_built_from_an_unlisted_host():
    assert SITE.origin_for("wiki.example.org") == "https://wiki.example.org"
    assert SITE.origin_for("other.example") == "https://app.example.org"


@pytest.mark.parametrize(
    ("peer", "forwarded_for", "client"),
    [
        ("203.0.113.9", ["198.51.100.1"], "203.0.113.9"),
        ("10.0.0.1", [], "10.0.0.1"),
        ("10.0.0.1", ["192.0.2.66, 198.51.100.1", "10.0.0.2"], "198.51.100.1"),
        ("::ffff:10.0.0.1", ["198.51.100.1:5555"], "198.51.100.1"),
        ("10.0.0.1", ["[2001:db8::1]:443"], "2001:db8::1"),
        ("10.0.0.1", ["198.51.100.1, nonsense"], "10.0.0.1"),
    ],
)
def test_forwarded_addresses_are_read_from_the_right(peer, forwarded_for, client):
    assert TrustedProxies(["10.0.0.0/8"]).client_address(peer, forwarded_for) == client
