import codecs
import stat

import pytest

from edo_gateway.config.errors import ConfigError, require_extra
from edo_gateway.core.keys import Keyring
from edo_gateway.server.loading import keyring_of, load_settings

ROUTE = '[[routes]]\npath = "/"\npublic = true\nupstream = "http://127.0.0.1:9000"\n'
CLEAN = f'# 設定\nlisten = "127.0.0.1:9999"\n{ROUTE}'
SHORTCUTS = {
    "EDO_ISSUER": "https://idp.example.org",
    "EDO_CLIENT_ID": "app",
    "EDO_CLIENT_SECRET": "12345",
    "EDO_UPSTREAM": "http://127.0.0.1:9000",
}


@pytest.fixture
def load(tmp_path):
    def from_text(content, **environment):
        path = tmp_path / "gateway.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(path, environment)

    return from_text


def complaint(load, content, **environment):
    with pytest.raises(ConfigError) as caught:
        load(content, **environment)
    return str(caught.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
    ],
    ids=["bom", "crlf", "utf-16", "utf-16-be", "utf-16-unmarked", "utf-32"],
)
def test_a_file_reads_the_same_however_it_was_saved(load, saved):
    assert load(saved) == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('lisen = "x"\n' + ROUTE, 'lisen: is not a setting; did you mean "listen"?'),
        (ROUTE + "workers = 2", "routes[0].workers: is not a setting of this table; move it above"),
        (ROUTE + "strip_prefx = true", 'did you mean "strip_prefix"?'),
        ('listen = "8080"\npublic_url = "http://a"\n' + ROUTE, "listen: write a host and a port"),
        ('listen = "0.0.0.0:80"\n' + ROUTE, "public_url: is required"),
        ('public_url = "https://a.example/app"\n' + ROUTE, "public_url: write only the scheme"),
        ("workers = 0\n" + ROUTE, "workers: write a number from 1"),
        ('keepalive_timeout = "soon"\n' + ROUTE, "keepalive_timeout: write a duration"),
        ('trusted_proxies = ["10.0.0.1/8"]\n' + ROUTE, "trusted_proxies[0]: write an address"),
        (ROUTE + '[store]\nurl = "redis://127.0.0.1"', "secrets: is required with store.url"),
        (ROUTE + ROUTE, 'the routes "/" and "/" take the same requests'),
        (ROUTE.replace('"/"', '"/ui/*"'), "routes[0].path: write a path prefix"),
        (ROUTE.replace("[[routes]]", "[routes]"), "routes: must be a list"),
        (ROUTE + 'auth = ["session"]', "remove `public`, or remove auth"),
        (ROUTE + 'claim_headers = { Host = "sub" }', "choose a header that has no other job"),
        ('[[routes]]\npath = "/"\npublic = true', "routes[0].upstream: is required"),
        (ROUTE + '[forward_auth]\nproxy = "nginx"', "forward_auth: needs trusted_proxies"),
        ("listen = 127.0.0.1:80", "is not valid TOML: Expected newline"),
        (CLEAN.encode("shift_jis"), "line 1 is not UTF-8; save the file as UTF-8"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_mistake_names_the_file_the_key_and_the_mend(load, content, expected):
    text = complaint(load, content)
    assert "gateway.toml: " in text
    assert expected in text


def test_a_bad_secret_is_not_repeated(load):
    text = complaint(load, 'secrets = ["hunter2"]\n' + ROUTE)
    assert "secrets[0]: use at least 32 characters" in text
    assert "hunter2" not in text


def test_a_secret_file_is_found_beside_the_config_and_loses_its_newline(load, tmp_path):
    (tmp_path / "secrets").write_bytes(f"{'a' * 32}\r\n{'b' * 32}\r\n".encode("utf-16"))
    (tmp_path / "client").write_text("s3cret \n  \n")
    provider = '[[providers]]\nname = "p"\nissuer = "https://p.example"\nclient_id = "c"\n'
    settings = load(f'secrets_file = "secrets"\n{ROUTE}{provider}client_secret_file = "client"')
    assert [secret.get_secret_value() for secret in settings.secrets] == ["a" * 32, "b" * 32]
    assert settings.providers[0].client_secret.get_secret_value() == "s3cret "
    assert settings.data_dir == tmp_path / "data"


def test_a_missing_secret_file_is_named(load):
    assert "absent: cannot be read" in complaint(load, 'secrets_file = "absent"\n' + ROUTE)


def test_the_common_case_needs_no_file():
    settings = load_settings(None, SHORTCUTS)
    assert settings.public_url == "http://127.0.0.1:8080"
    assert settings.providers[0].client_secret.get_secret_value() == "12345"
    assert (settings.routes[0].path, settings.routes[0].auth) == ("/ui", ["session"])
    assert load_settings(None, SHORTCUTS | {"EDO_PATH": "/app"}).routes[0].path == "/app"


def test_the_environment_wins_over_the_file(load):
    settings = load(
        'secrets_file = "absent"\n' + CLEAN,
        EDO_SECRETS="a,b" * 11,
        EDO_STORE__URL="redis://127.0.0.1:1/2",
        EDO_ACCESS_LOG="false",
        EDO_WORKERS="3",
        EDO_TRUSTED_PROXIES="10.0.0.0/8, ::1",
        EDO_ROUTES__0__PATH="/moved",
        EDO_GATEWAY_PORT="tcp://10.0.0.1:80",
        EDO_GATEWAY_SERVICE_HOST="10.0.0.1",
    )
    assert [secret.get_secret_value() for secret in settings.secrets] == ["a,b" * 11]
    assert settings.store.url.get_secret_value() == "redis://127.0.0.1:1/2"
    assert (settings.access_log, settings.workers, settings.routes[0].path) == (False, 3, "/moved")
    assert settings.trusted_proxies == ["10.0.0.0/8", "::1/128"]


@pytest.mark.parametrize(
    ("variable", "value", "expected"),
    [
        ("EDO_PUBLIC_URI", "x", 'EDO_PUBLIC_URI: is not a setting; did you mean "public_url"?'),
        ("EDO_WORKERS", "many", "EDO_WORKERS: workers: write a number"),
        ("EDO_ROUTES__5__PATH", "/x", "EDO_ROUTES__5__PATH: does not fit"),
        ("EDO_ROUTES__PATH", "/x", "EDO_ROUTES__PATH: does not fit"),
        ("EDO_SECRETS", '["open', "EDO_SECRETS: is not valid JSON"),
    ],
)
def test_a_mistake_in_the_environment_names_the_variable(load, variable, value, expected):
    assert expected in complaint(load, CLEAN, **{variable: value})


def test_the_embedded_store_gets_a_private_secret_that_lasts(load):
    settings = load(CLEAN)
    assert keyring_of(settings).derive("x") == keyring_of(settings).derive("x")
    assert stat.S_IMODE((settings.data_dir / "secret").stat().st_mode) == 0o600


def test_a_missing_extra_is_named():
    with pytest.raises(ConfigError, match='needs the "otel" extra'):
        require_extra("otel", "absent_package.module")


@pytest.mark.parametrize(
    ("content", "variables", "expected"),
    [
        ('data_dir = "~no-such-user/data"', {}, "data_dir: begins with ~"),
        ('data_dir = "a\\u0000"', {}, "data_dir: a path cannot hold a NUL"),
        ('"a\\u001b[2J" = 1', {}, "'a\\x1b[2J': is not a setting"),
        ("", {"EDO_SECRETS": "\udcff" * 32}, "EDO_SECRETS: is not UTF-8"),
        ("", {"EDO_SECRETS": "[" * 99999}, "EDO_SECRETS: is not valid JSON"),
        ("workers =\xa01", {}, "it holds no-break or wide spaces"),
        ("", {"EDO_STORE_URL": "redis://a"}, 'did you mean "store__url"?'),
        ("", {"EDO_PATH": "/a", "EDO_ROUTES__0__PATH": "/b"}, "is the same setting as EDO_PATH"),
    ],
)
def test_odd_input_is_named_too(load, content, variables, expected):
    assert expected in complaint(load, f"{content}\n{ROUTE}", **variables)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\n\n "])
def test_a_variables_trailing_newline_is_dropped(ending):
    variables = SHORTCUTS | {"EDO_CLIENT_SECRET": "12345 ", "EDO_ADMIN__TOKENS": "t" * 16}
    variables |= {"EDO_ADMIN__LISTEN": "127.0.0.1:9998", "EDO_PATH": ""}
    settings = load_settings(None, {name: value + ending for name, value in variables.items()})
    assert settings.providers[0].client_secret.get_secret_value() == "12345 "
    assert settings.providers[0].client_id == "app"
    assert settings.admin.tokens[0].get_secret_value() == "t" * 16


@pytest.mark.parametrize("length", [31, 32])
def test_a_master_secret_with_a_newline_still_opens_and_seals_the_same(length):
    secret = "s" * length + "\n"
    now = keyring_of(load_settings(None, SHORTCUTS | {"EDO_SECRETS": secret})).sealer("test")
    before = Keyring([secret]).sealer("test")
    assert now.open(before.seal(b"old", ""), "") == b"old"
    assert before.open(now.seal(b"new", ""), "") == b"new"
    from_a_file = Keyring([secret.strip()]).sealer("test").seal(b"file", "")
    assert now.open(from_a_file, "") == (b"file" if length == 32 else None)


def test_a_table_that_only_a_variable_began_is_not_blamed_on_the_file(load):
    lines = complaint(load, ROUTE, EDO_CLIENT_SECRET="left over").splitlines()
    assert lines == [
        "EDO_CLIENT_SECRET: providers[0].issuer: is required; add it",
        "EDO_CLIENT_SECRET: providers[0].client_id: is required; add it",
    ]
    begun_by_the_file = ROUTE + '[[providers]]\nclient_id = "app"\n'
    assert "gateway.toml: providers[0].issuer" in complaint(
        load, begun_by_the_file, EDO_CLIENT_SECRET="wanted"
    )
