import posixpath
import re
import tracemalloc
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edo_gateway.core.refusal import Refusal
from edo_gateway.core.routing import Entry, Router
from edo_gateway.core.targets import path_of


def router(*routes):
    """Each route is "[METHOD,...] [host]/path [rules]", and is its own value."""
    entries = []
    for route in routes:
        methods, host, path, rules = re.fullmatch(
            r"(?:([A-Z,]+) )?([^/]*)(\S+) ?(.*)", route
        ).groups()
        entries.append(Entry(route, path, host or None, methods and methods.split(","), rules))
    return Router(entries)


def outcome(routes, path, method="GET", host="app.example"):
    try:
        return routes.choose(host, method, path_of(path)).value
    except Refusal as refusal:
        return refusal.reason


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/ui", "/ui"),
        ("/ui/", "/ui"),
        ("/ui/a/b", "/ui"),
        ("/ui?next=/todos/1", "/ui"),
        ("/uix", "route_not_found"),
        ("/?/ui", "route_not_found"),
        ("/todos/7", "/todos/{id}"),
        ("/todos/7/x", "/todos/{id}"),
        ("/todos/new", "/todos/new"),
        ("/todos/new/edit", "/todos/{id}/edit"),
        ("/todos/", "route_not_found"),
    ],
)
def test_the_longest_path_wins_and_literals_before_templates(path, expected):
    routes = router("/ui", "/todos/{id}", "/todos/new", "/todos/{id}/edit")
    assert outcome(routes, path) == expected


def test_a_method_that_the_path_does_not_take_never_falls_through():
    routes = router("/", "GET /reports", "POST,PUT /reports")
    assert outcome(routes, "/reports", "HEAD") == "GET /reports"
    assert outcome(routes, "/reports", "PUT") == "POST,PUT /reports"
    with pytest.raises(Refusal) as refused:
        routes.choose("app.example", "DELETE", "/reports/1")
    assert refused.value.reason == "method_not_allowed"
    assert refused.value.headers == {"Allow": "GET, HEAD, POST, PUT"}


@pytest.mark.parametrize(
    ("host", "path", "expected"),
    [
        ("a.example", "/x/long", "a.example/x"),
        ("a.example:1234", "/x", "a.example/x"),
        ("a.example:8443", "/x", "a.example:8443/x"),
        ("b.example", "/x", "*.example/x"),
        ("c.deep.example", "/x", "*.deep.example/x"),
        ("notexample", "/x/long", "/x/long"),
        ("a.example", "/other", "/"),
    ],
)
def test_the_host_is_matched_first(host, path, expected):
    hosts = ["a.example/x", "a.example:8443/x", "*.example/x", "*.deep.example/x"]
    assert outcome(router("/", "/x/long", *hosts), path, host=host) == expected


@pytest.mark.parametrize(
    "routes",
    [("/a", "/a/"), ("/a/{x}", "/a/{y}"), ("GET /a", "GET,POST /a"), ("/a", "/A")],
)
def test_a_tie_is_an_error(routes):
    with pytest.raises(ValueError, match="take the same requests"):
        router(*routes)


def test_a_long_method_or_path_is_not_remembered():
    routes = router("/")
    tracemalloc.start()
    for number in range(100):
        routes.choose("h", f"{number}{'X' * 60000}", "/")
        routes.choose("h", "GET", f"/{number}{'x' * 16000}")
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 500_000


def test_template_values_are_decoded():
    entry = router("/u/{name}/{id}").choose("h", "GET", "/u/%E5%B1%B1%20x/7/more")
    assert entry.parameters("/u/%E5%B1%B1%20x/7/more") == {"name": "山 x", "id": "7"}


@pytest.mark.parametrize(
    "path",
    [
        "/open/../admin",
        "/open/./x",
        "/open/..",
        "/open/%2e%2E/admin",
        "/open/.%2e/admin",
        "/open/%252e%252e/admin",
        "/open/..%2Fadmin",
        "/open/..\\admin",
        "/open/..%5cadmin",
        "/open/..;/admin",
        "/open/..%3Bx/admin",
        "/open/..%20/admin",
    ],
)
def test_dot_segments_are_refused_however_spelled(path):
    assert outcome(router("/ open"), path) == "path_dot_segment"


@pytest.mark.parametrize(
    "path",
    [
        "/%61dmin",
        "/%2561dmin",
        "/ADMIN/x",
        "//admin",
        "/admin;x=1/y",
        "/;x/admin",
        "/admin%2Fx",
        "/\\admin",
        "/admin\\x",
        "/admin.",
        "/admin%20/x",
        "/adm%C4%B1n",
        "/%2Fadmin",
        "/reports",
        "/%E7%AE%A1%E7%90%86%2Fx",
        "/todos/a%2Fedit",
    ],
)
def test_a_path_with_a_reading_under_other_rules_is_refused(path):
    routes = router("/ open", "/admin shut", "/Reports shut", "/管理 shut", "/todos/{id}/edit shut")
    assert outcome(routes, path) == "path_ambiguous"


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/admin/a%2Fb", "/admin shut"),
        ("/admin//File;v=1", "/admin shut"),
        ("/admin/.well-known/a..b/...", "/admin shut"),
        ("/admin/100%25%zz", "/admin shut"),
        ("/Static/x", "/ open"),
        ("/%e7%ae%a1%e7%90%86/x", "/管理 shut"),
        ("/管理", "/管理 shut"),
        ("/my%20files/x", "/my%20files shut"),
    ],
)
def test_odd_paths_pass_when_every_reading_has_the_same_rules(path, expected):
    routes = router("/ open", "/static open", "/admin shut", "/管理 shut", "/my%20files shut")
    assert outcome(routes, path) == expected


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ("http://app.example/ui", "target_invalid"),
        ("*", "target_invalid"),
        ("/ui#/x", "target_invalid"),
        ("/ui/%00", "target_invalid"),
        ("/ui/%0d%0a", "target_invalid"),
        ("/ui/%2500", "target_invalid"),
        ("/" + "a" * 16384, "target_too_long"),
        ("/%" + "25" * 5000 + "41", "path_ambiguous"),
        ("/x;a/b\\c//d./" + "%c3a" * 4000, "path_ambiguous"),
    ],
    ids=lambda value: value[:20],
)
def test_other_forms_of_target_are_refused(target, reason):
    assert outcome(router("/ open"), target) == reason


def test_a_long_escaped_path_is_routed_by_its_beginning():
    routes, long = router("/ open", "/k shut", "/todos/{id}/edit shut"), "%E7%AE%A1" * 1800
    assert outcome(routes, f"/k/{long}") == "/k shut"
    assert outcome(routes, f"/k{long}") == "/ open"
    assert outcome(routes, f"/todos/{long}/edit") == "/todos/{id}/edit shut"
    assert outcome(routes, f"/todos/{long}/EDIT") == "path_ambiguous"
    assert outcome(routes, f"/%E2%84%AA/{long}") == "path_ambiguous"  # the Kelvin sign


PIECES = ["/", "/", "admin", "Admin", "x", ".", "..", "%2e", "%2F", "%5C", "\\", ";a", "%61dmin"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map(lambda parts: "/" + "".join(parts)))
def test_no_path_under_the_open_route_is_the_admin_path_to_a_lenient_app(path):
    lenient = re.sub(r";[^/]*", "", unquote(path).replace("\\", "/")).lower()
    lenient = posixpath.normpath("/" + lenient.lstrip("/"))
    if outcome(router("/ open", "/admin shut"), path) == "/ open":
        assert not (lenient + "/").startswith("/admin/")
