"""The headline case: many users, varied requests, a rule and an access log."""

from dataclasses import replace

from bench.speed.apache import in_redis, in_shared_memory
from bench.speed.browser import BROWSER_HEADERS
from bench.speed.features import STAFF_ONLY
from bench.speed.figures import Figure, Target, compared
from bench.speed.stage import APACHE, APACHE_ON_REDIS, ENVOY, GATEWAY, PAGE, Stage

_USERS = 1000
OTHER_COOKIES = "; theme=dark; _ga=GA1.1.1234567890.1700000000"
_CHROME = {
    "User-Agent": "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 "
    "(KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Sec-CH-UA": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "Sec-CH-UA-Mobile": "?0",
    "Sec-CH-UA-Platform": '"Windows"',
    "Accept-Language": "ja,en-US;q=0.9,en;q=0.8",
}


def _part(destination: str, accept: str, mode: str = "no-cors") -> dict[str, str]:
    """The headers with which a page asks for one of its parts."""
    headers = BROWSER_HEADERS | {"Accept": accept, "Referer": "http://127.0.0.1/ui/orders/<n>"}
    del headers["Upgrade-Insecure-Requests"]
    return headers | {"Sec-Fetch-Dest": destination, "Sec-Fetch-Mode": mode}


_DATA = _part("empty", "application/json", "cors")
_IMAGE = _part("image", "image/avif,image/webp,image/*,*/*;q=0.8")
# Eleven, which shares no factor with the number of users, so each user sends each of them.
REQUESTS = [
    ("/ui/", BROWSER_HEADERS),
    ("/ui/orders/<n>", BROWSER_HEADERS | _CHROME),
    ("/ui/static/app.4f9c2b.js", _part("script", "*/*")),
    ("/ui/static/site.css?v=12", _part("style", "text/css,*/*;q=0.1") | _CHROME),
    ("/ui/static/logo.svg", _IMAGE),
    ("/ui/avatars/<n>.png", _IMAGE | _CHROME),
    ("/ui/api/me", _DATA),
    ("/ui/api/notifications?since=<n>", _DATA | _CHROME),
    ("/ui/api/orders/<n>/lines", _DATA | {"X-Requested-With": "XMLHttpRequest"}),
    ("/ui/search?q=%E8%B3%87%E6%96%99+<n>&page=2", BROWSER_HEADERS),
    ("/ui/My%20Files/%E8%B3%87%E6%96%99-<n>.PDF", BROWSER_HEADERS | _CHROME),
]


def mix(stage: Stage) -> list[Figure]:
    servers = {
        GATEWAY: stage.gateway(routes=[stage.route("/ui", allow=STAFF_ONLY)], access_log=True),
        ENVOY: stage.envoy(logs=True),
        APACHE: stage.apache(in_shared_memory(_USERS), logs=True, group="staff"),
        APACHE_ON_REDIS: stage.apache(in_redis(stage.redis.port), logs=True, group="staff"),
    }
    varied = replace(PAGE, variants=REQUESTS)
    loads = [
        stage.load(name, one, [c + OTHER_COOKIES for c in stage.sessions(one, _USERS)], varied)
        for name, one in servers.items()
    ]
    ours, *peers = stage.compare(*loads)
    for load, series in zip(loads, [ours, *peers], strict=True):
        load.require_logged(series)
    return [
        *(compared("The mix", ours, peer, Target(">", 1)) for peer in peers),
        compared("The mix: p99", ours, peers[0], None, "ms", lambda sample: sample.p99 * 1000),
    ]
