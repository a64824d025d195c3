"""The cases that set the gateway beside Envoy, Apache and nginx."""

from dataclasses import replace
from statistics import median

from bench.nginx import DOWNLOAD_BYTES, UPLOAD_BYTES
from bench.speed.apache import in_redis, in_shared_memory
from bench.speed.browser import BROWSER_HEADERS, SignIns
from bench.speed.figures import Figure, Sample, Series, Target, caveat_for, compared
from bench.speed.stage import APACHE, APACHE_ON_REDIS, ENVOY, GATEWAY, PAGE, Stage
from bench.speed.wrk import Exchange
from tests.support.released import COMMIT, released_source

_AHEAD = Target(">", 1)
_BULK_BUFFER = 64 * 1024


def one_path(stage: Stage) -> list[Figure]:
    ours, envoy, apache, nginx = stage.compare(
        stage.signed_in(GATEWAY, stage.gateway()),
        stage.signed_in(ENVOY, stage.envoy()),
        stage.signed_in(APACHE, stage.apache(in_shared_memory(1))),
        stage.bare_nginx(),
    )
    return [
        compared("One path", ours, envoy, Target("≥", 1.5)),
        compared("One path", ours, apache, Target("≥", 2.3)),
        compared("One path", ours, nginx, None),
    ]


def new_paths(stage: Stage) -> list[Figure]:
    escaped = replace(PAGE, path="/ui/My%20Files/%E8%B3%87%E6%96%99-<n>.PDF")
    return _beside_envoy(stage, "Every path new and escaped", escaped, Target("≥", 1.2))


def new_connections(stage: Stage) -> list[Figure]:
    closing = replace(PAGE, headers=BROWSER_HEADERS | {"Connection": "close"})
    return _beside_envoy(stage, "A new connection for each request", closing, Target("≥", 1))


def _beside_envoy(stage: Stage, what: str, exchange: Exchange, target: Target) -> list[Figure]:
    ours, envoy = stage.compare(
        stage.signed_in(GATEWAY, stage.gateway(), exchange),
        stage.signed_in(ENVOY, stage.envoy(), exchange),
    )
    return [compared(what, ours, envoy, target)]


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
    ours, nginx = stage.compare(
        stage.signed_in(GATEWAY, stage.gateway(), get), stage.bare_nginx(get)
    )
    return [compared("100 MB download", ours, nginx, Target("≥", 0.5), "MB/s", megabytes)]


def sign_ins(stage: Stage) -> list[Figure]:
    # Apache drops its oldest sessions as this small cache fills, which spares it long walks.
    apache = stage.apache(in_shared_memory(100))
    on_redis = stage.apache(in_redis(stage.redis.port))
    release = stage.gateway(source=stage.programs.stack.enter_context(released_source()).source)
    ours, before, shared, redis = stage.compare(
        SignIns(GATEWAY, stage.gateway(), stage.provider, stage.plan.cores),
        SignIns(f"release {COMMIT}", release, stage.provider, stage.plan.cores),
        SignIns(APACHE, apache, stage.provider, stage.plan.cores),
        SignIns(APACHE_ON_REDIS, on_redis, stage.provider, stage.plan.cores),
    )
    return [
        compared("Whole sign-ins", ours, redis, Target("≥", 1.3)),
        compared("Whole sign-ins", ours, before, Target("≥", 1)),
        compared("Whole sign-ins", ours, shared, None),
    ]
