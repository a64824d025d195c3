"""The cases that set the gateway beside Apache and nginx."""

from dataclasses import replace
from statistics import median

from bench.nginx import DOWNLOAD_BYTES, UPLOAD_BYTES
from bench.speed.apache import in_redis, in_shared_memory
from bench.speed.browser import BROWSER_HEADERS, SignIns
from bench.speed.figures import Figure, Sample, Series, Target, caveat_for, compared
from bench.speed.stage import PAGE, Stage

GATEWAY = "edo-gateway"
APACHE = "Apache, shared memory"
APACHE_ON_REDIS = "Apache, Redis"
_AHEAD = Target(">", 1)
_BULK_BUFFER = 64 * 1024


def one_session(stage: Stage) -> list[Figure]:
    return _pages(stage, "1 KB GET, one session", 1)


def thousand_sessions(stage: Stage) -> list[Figure]:
    return _pages(stage, "1 KB GET, 1,000 sessions", 1000)


def _pages(stage: Stage, what: str, sessions: int) -> list[Figure]:
    def p99(sample: Sample) -> float:
        return sample.p99 * 1000

    ours, shared, redis, *bare = stage.compare(
        stage.signed_in(GATEWAY, stage.gateway(), PAGE, sessions),
        stage.signed_in(APACHE, stage.apache(in_shared_memory(sessions)), PAGE, sessions),
        stage.signed_in(APACHE_ON_REDIS, stage.apache(in_redis(stage.redis.port)), PAGE, sessions),
        *([stage.bare_nginx()] if sessions == 1 else []),
    )
    return [
        compared(what, ours, shared, Target("≥", 2)),
        compared(what, ours, redis, Target("≥", 3)),
        *(compared(what, ours, nginx, None) for nginx in bare),
        compared(f"{what}: p99", ours, shared, Target("<", 1), "ms", p99),
        compared(f"{what}: p99", ours, redis, Target("<", 1), "ms", p99),
    ]


def one_connection(stage: Stage) -> list[Figure]:
    alone = replace(PAGE, connections=1)
    direct, ours, apache = stage.compare(
        stage.load("the app, directly", stage.app, ["X-Edo-User: nobody"], alone),
        stage.signed_in(GATEWAY, stage.gateway(), alone),
        stage.signed_in(APACHE, stage.apache(in_shared_memory(1)), alone),
    )

    def added(series: Series) -> list[float]:
        pairs = zip(series.samples, direct.samples, strict=True)
        return [max((through.p50 - plain.p50) * 1e6, 1) for through, plain in pairs]

    ratios = [a / b for a, b in zip(added(ours), added(apache), strict=True)]
    what, caveat = "One connection: added median latency", caveat_for([ours, apache])
    ours_added, apache_added = median(added(ours)), median(added(apache))
    return [Figure(what, ours_added, "µs", Target("<", 1), APACHE, apache_added, ratios, caveat)]


def upload(stage: Stage) -> list[Figure]:
    headers = BROWSER_HEADERS | {"Content-Type": "application/octet-stream"}
    post = replace(PAGE, path="/ui/upload", headers=headers, body=b"x" * UPLOAD_BYTES, warm_up=300)
    ours, apache = stage.compare(
        stage.signed_in(GATEWAY, stage.gateway(), post),
        stage.signed_in(APACHE, stage.apache(in_shared_memory(1), buffer=_BULK_BUFFER), post),
    )
    return [compared("64 KB POST", ours, apache, _AHEAD)]


def download(stage: Stage) -> list[Figure]:
    def megabytes(sample: Sample) -> float:
        return sample.rate * DOWNLOAD_BYTES / 1e6

    get = replace(PAGE, path="/ui/download", reply_bytes=DOWNLOAD_BYTES, counts_bytes=True)
    get = replace(get, connections=1, warm_up=0)
    ours, apache, nginx = stage.compare(
        stage.signed_in(GATEWAY, stage.gateway(), get),
        stage.signed_in(APACHE, stage.apache(in_shared_memory(1), buffer=_BULK_BUFFER), get),
        stage.bare_nginx(get),
    )
    return [
        compared("100 MB download", ours, nginx, Target("≥", 0.5), "MB/s", megabytes),
        compared("100 MB download", ours, apache, None, "MB/s", megabytes),
    ]


def sign_ins(stage: Stage) -> list[Figure]:
    # Apache drops its oldest sessions as this small cache fills, which spares it long walks.
    apache = stage.apache(in_shared_memory(100))
    on_redis = stage.apache(in_redis(stage.redis.port))
    ours, *theirs = stage.compare(
        SignIns(GATEWAY, stage.gateway(), stage.provider, stage.plan.cores),
        SignIns(APACHE, apache, stage.provider, stage.plan.cores),
        SignIns(APACHE_ON_REDIS, on_redis, stage.provider, stage.plan.cores),
    )
    return [compared("Whole sign-ins", ours, one, _AHEAD) for one in theirs]
