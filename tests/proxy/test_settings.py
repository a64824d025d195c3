from pathlib import Path

import pytest
from pydantic import ValidationError

from edo_gateway.config.errors import ConfigError
from edo_gateway.proxy import Proxy
from edo_gateway.proxy.address import parse_address
from edo_gateway.proxy.settings import RouteOptions


@pytest.mark.parametrize(
    ("typed", "normal"),
    [
        ("HTTP://App.Test:80/", "http://app.test"),
        ("https://[::1]:8443/v2/", "https://[::1]:8443/v2"),
        ("unix:/run/app.sock", "unix:/run/app.sock"),
        ("unix:///run/app.sock", "unix:/run/app.sock"),
        ("unix:app.sock", "unix:/etc/edo/app.sock"),
    ],
)
def test_an_upstream_has_one_spelling(typed, normal):
    context = {"folder": Path("/etc/edo")}
    route = RouteOptions.model_validate({"path": "/", "upstream": typed}, context=context)
    assert route.upstream == [normal]


def test_an_ipv6_upstream_has_brackets_only_in_its_host_header():
    address = parse_address("https://[::1]")
    assert (address.host, address.port, address.authority) == ("::1", 443, b"[::1]")


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"upstream": "localhost:9000"}, "write a URL such as"),
        ({"upstream": "ws://app.test"}, "write a URL such as"),
        ({"upstream": "http://user:hunter2@app.test"}, "no user, password"),
        ({"upstream": "http://app.test/?a"}, "query"),
        ({"upstream": "http://app.test/a/../b"}, "plain base path"),
        ({"upstream": "unix:"}, "path of a socket"),
        ({"upstream": "unix:/" + "a" * 200}, "at most 103 bytes"),
        ({"upstream": "http://app.test", "upstream_ca_file": "ca.pem"}, "needs an https upstream"),
    ],
)
def test_a_mistake_names_its_mend(options, mend):
    with pytest.raises(ValidationError, match=mend) as caught:
        RouteOptions(path="/", **options)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        ("", "holds no PEM certificate"),
        ("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n", "holds no PEM"),
    ],
)
def test_a_bad_ca_file_is_found_at_the_start(tmp_path, content, cause):
    ca_file = tmp_path / "ca.pem"
    if content is not None:
        ca_file.write_text(content)
    route = RouteOptions(path="/", upstream="https://app.test", upstream_ca_file=ca_file)
    with pytest.raises(ConfigError, match=cause):
        Proxy([]).forwarder(route)
