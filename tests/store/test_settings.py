from pathlib import Path

import pytest
from pydantic import ValidationError

from edo_gateway.store import StoreSettings
from edo_gateway.store.urls import StoreUrl


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, None),
        ({"url": "redis://cache"}, StoreUrl((("cache", 6379),))),
        ({"url": " redis://cache:1/?db=3 "}, StoreUrl((("cache", 1),), options={"db": 3})),
        (
            {"url": "redis://:p%2Fw@d@cache/"},
            StoreUrl((("cache", 6379),), options={"password": "p/w@d"}),
        ),
        (
            {"url": "rediss://edo:pw@[::1]:7/2"},
            StoreUrl((("::1", 7),), True, {"db": 2, "username": "edo", "password": "pw"}),
        ),
        (
            {"url": "unix:///run/a%20b.sock?db=1"},
            StoreUrl((Path("/run/a b.sock"),), options={"db": 1}),
        ),
        ({"url": "redis://a, b:2", "sentinel_master": "m"}, StoreUrl((("a", 26379), ("b", 2)))),
        (
            {"url": "REDIS://cache/3?db=5&password=pw"},
            StoreUrl((("cache", 6379),), options={"db": 5, "password": "pw"}),
        ),
        (
            {"url": "redis://:1#[x]@cache"},
            StoreUrl((("cache", 6379),), options={"password": "1#[x]"}),
        ),
        (
            {"url": "redis://:1/2/?retry_on_timeout=1"},
            StoreUrl((("localhost", 1),), options={"db": 2}),
        ),
        (
            {"url": "redis://a?socket_timeout=3"},
            StoreUrl((("a", 6379),), options={"socket_timeout": 3}),
        ),
        ({"url": "redis://a,b", "cluster": True}, StoreUrl((("a", 6379), ("b", 6379)))),
    ],
)
def test_urls(settings, expected):
    assert StoreSettings.model_validate(settings).parsed_url() == expected


@pytest.mark.parametrize(
    ("settings", "mend"),
    [
        ({"url": "cache:6379"}, "redis://host"),
        ({"url": ""}, "redis://host"),
        ({"url": "http://:hunter2@cache"}, "redis://host"),
        ({"url": "redis://:hunter2/x@cache"}, "percent-encode"),
        ({"url": "redis://cache:hunter2"}, "redis://host"),
        ({"url": "redis://cache:99999"}, "redis://host"),
        ({"url": "redis://a..b"}, "redis://host"),
        ({"url": "redis://cache?ssl_cert_reqs=none"}, "redis://host"),
        ({"url": "redis://cache?hunter2=1"}, "options that redis-py knows"),
        ({"url": "redis://cache?db=hunter2"}, "redis://host"),
        ({"url": "redis://cache?socket_timeout=nan"}, "redis://host"),
        ({"url": "redis://edo:12/hunter2@cache"}, "percent-encode"),
        ({"url": "rediss://a?ssl_cert_reqs=hunter2"}, "redis://host"),
        ({"url": "rediss://a?ssl_cert_reqs=none", "ca_file": "ca.pem"}, "not both"),
        ({"url": "redis://a,", "cluster": True}, "redis://host"),
        ({"url": "unix://a.sock"}, "redis://host"),
        ({"url": "unix:///a%00b"}, "redis://host"),
        ({"url": "redis://a,b"}, "cluster = true or sentinel_master"),
        ({"url": "redis://a", "cluster": True, "sentinel_master": "m"}, "not both"),
        ({"url": "redis://a/1", "cluster": True}, "only database 0"),
        ({"url": "unix:///a", "cluster": True}, "need a redis://"),
        ({"url": "redis://a", "ca_file": "ca.pem"}, "rediss://"),
        ({"url": "rediss://a", "private_key_file": "a.key"}, "needs certificate_file"),
        ({"url": "redis://a", "sentinel_password": "hunter2"}, "need sentinel_master"),
        ({"password": "hunter2"}, "set url too"),
        ({"prefix": "{edo}:"}, "letters, digits"),
        ({"prefix": "edo*"}, "letters, digits"),
    ],
)
def test_a_mistake_names_its_mend_and_no_password(settings, mend):
    with pytest.raises(ValidationError, match=mend) as caught:
        StoreSettings.model_validate(settings)
    assert "hunter2" not in str(caught.value)


def test_no_repr_shows_a_password():
    settings = StoreSettings.model_validate({"url": "redis://:hunter2@a", "password": "hunter2"})
    assert "hunter2" not in repr([settings, settings.parsed_url()])
