"""`edo-gateway import oauth2-proxy`: what it reads, writes and says."""

import stat
from datetime import timedelta
from ipaddress import ip_address, ip_network

import pytest
from click.testing import CliRunner

from edo_gateway.cli import main
from edo_gateway.conditions.condition import Condition
from edo_gateway.importer.catalogue import DEFAULTS
from edo_gateway.pipeline.route import router_for
from edo_gateway.server.loading import load_settings
from tests.importer.conftest import BASE

CARRIED, SPARED, DECIDE = "Carried over", "Not needed", "Needs a decision"
BY_HAND = """\
# The wiki
Provider = "oidc"
oidc_issuer_url = "https://idp.example.org"
client_id = 12345
client_secret = 'the-old-client-secret'
redirect_url = "https://wiki.example.org/oauth2/callback"
upstreams = "http://127.0.0.1:9000/,http://127.0.0.1:9001/api/"
email_domains = "example.org"  # only us
cookie_secure = "false"
cookie_expire = "12h30m"
cookie_refresh = 0
pass_host_header = 0
http_address = ":4181"
"""


def run(*words):
    return CliRunner().invoke(main, list(words), catch_exceptions=False)


def test_the_data_folders_secret_stays_in_use_with_its_store(imported, tmp_path):
    assert imported().document["secrets"]
    (tmp_path / "data").mkdir()
    (tmp_path / "data/secret").write_text("s" * 64)
    kept = imported()
    assert (kept.status, "secrets" in kept.document) == (0, False)
    shared = imported(session_store_type="redis", redis_connection_url="redis://127.0.0.1")
    assert (shared.status, "secrets" in shared.document) == (0, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_people_write_it(imported, encoding):
    result = imported(cfg=BY_HAND.replace("\n", "\r\n").encode(encoding))
    settings = load_settings(result.path, {})
    assert result.status == 0
    assert (settings.listen, settings.public_url) == ("0.0.0.0:4181", "https://wiki.example.org")
    assert (settings.session.return_path, settings.session.lifetime) == ("/oauth2/callback", 45000)
    assert settings.providers[0].client_id == "12345"
    assert [(route.path, route.upstream, route.keep_host) for route in settings.routes] == [
        ("/", ["http://127.0.0.1:9000"], False),
        ("/api", ["http://127.0.0.1:9001"], False),
    ]


def test_the_file_is_private_passes_check_and_is_never_overwritten(imported):
    result = imported()
    written = result.text
    assert stat.S_IMODE(result.path.stat().st_mode) == 0o600
    assert len(written.splitlines()) < 32
    assert run("check", "--offline", "--config", "gateway.toml").exit_code == 0
    again = run("import", "oauth2-proxy", "old.cfg")
    assert (again.exit_code, result.text) == (2, written)
    assert "is already there" in again.output


def test_a_flag_wins_over_a_variable_and_that_over_the_file(imported):
    env = {
        "OAUTH2_PROXY_CLIENT_ID": "variable",
        "OAUTH2_PROXY_HTTP_ADDRESS": "http://127.0.0.1:1",
        "OAUTH2_PROXY_EMAIL_DOMAINS": "variable.test",
        "OAUTH2_PROXY_REDIRECT_URL": "",
        "OAUTH2_PROXY_SERVICE_HOST": "10.0.0.1",
    }
    flags = ["--client-id", "flag", "--email-domain=a.test,b.test", "--email-domain", "c.test"]
    result = imported(*flags, "--pass-access-token", env=env)
    provider = result.document["providers"][0]
    assert (result.status, provider["client_id"]) == (0, "flag")
    assert result.document["listen"] == "127.0.0.1:1"
    assert result.document["routes"][0]["access_token_header"] == "X-Forwarded-Access-Token"
    domains = ["a.test", "b.test", "c.test", "variable.test", "example.org"]
    assert [each in provider["allow"] for each in domains] == [True] * 3 + [False] * 2
    assert "from a flag, over the file and the environment" in result.report


@pytest.mark.usefixtures("imported")
def test_flags_alone_get_oauth2_proxys_defaults(tmp_path):
    flags = "--client-id=a --client-secret=b --email-domain=* --upstream=http://127.0.0.1:9000"
    result = run("import", "oauth2-proxy", "--", *flags.split(), "--cookie-secure=false")
    settings = load_settings(tmp_path / "gateway.toml", {})
    assert (result.exit_code, settings.public_url) == (0, "http://127.0.0.1:4180")
    assert settings.providers[0].issuer == "https://accounts.google.com"


@pytest.mark.parametrize("provider", ["oidc", "github", "bitbucket"])
def test_every_option_is_reported_and_no_value_of_a_secret(imported, provider):
    samples = {bool: True, str: "hush-hush", list: ["redis://:hush-hush@a:1"], timedelta: "90s"}
    is_quoted = ("skip_auth_r", "email_domains", "whitelist", "cookie_domains", "proxy_prefix")
    options = {
        name: "x"
        if name.startswith(is_quoted) or name.endswith("_file")
        else samples[type(default)]
        for name, default in DEFAULTS.items()
    }
    result = imported(**options | {"provider": provider, "session_store_type": "redis"})
    assert result.under(CARRIED) | result.under(SPARED) | result.under(DECIDE) >= set(DEFAULTS)
    assert (result.status, "hush-hush" in result.report) == (1, False)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("google_groups", {"provider": "google", "oidc_issuer_url": None, "google_groups": ["a"]}),
        ("github_repo", {"provider": "github", "github_repo": "acme/site"}),
        ("github_team", {"provider": "github", "github_team": "dev"}),
        ("github_org", {"github_org": "acme"}),
        ("gitlab_projects", {"provider": "gitlab", "gitlab_projects": ["acme/site=30"]}),
        ("allowed_roles", {"provider": "keycloak-oidc", "allowed_roles": [""]}),
        ("allowed_group", {"allowed_group": "staff"}),
        ("allowed_groups", {"allowed_groups": ["a"], "oidc_groups_claim": "permissions"}),
        ("email_domains", {"email_domains": None}),
        ("oidc_issuer_url", {"provider": None}),
        ("provider", {"provider": "facebook"}),
        ("authenticated_emails_file", {"authenticated_emails_file": "absent.txt"}),
    ],
)
def test_a_restriction_that_cannot_be_carried_closes_the_routes(imported, name, options):
    result = imported(**options)
    assert (result.status, result.is_closed, name in result.under(DECIDE)) == (1, True, True)
    assert f"# DECIDE (the routes are closed): {name}:" in result.text


@pytest.mark.parametrize(
    ("lines", "is_closed"),
    [
        ("# staff\r\n\r\n  Ann@example.org \r\nbo@example.org", False),
        ("ann@example.org,Ann\nbo@example.org,Bo\n", False),
        ("ann@example.org,Ann\nbo@example.org\n", True),
        ("ann@example.org # has left\n", True),
        ("Ann <ann@example.org>\n", True),
    ],
)
def test_a_line_that_let_nobody_in_still_does_not(imported, tmp_path, lines, is_closed):
    (tmp_path / "emails.txt").write_text(lines)
    result = imported(authenticated_emails_file="emails.txt")
    assert (result.status, result.is_closed) == (int(is_closed), is_closed)


@pytest.mark.parametrize(
    "rule",
    ["", "/health", "^/api", "^/favicon.ico$", "!=^/admin/", "^/a/[0-9]+$", "(?i)^/a$", "^/a%20b$",
     "^/a/../b$", "^/{id}$", "^/(a", "^/a)", "GET|POST=^/a$", "^/" + "(a|b)" * 40, "(" * 299],
)  # fmt: skip
def test_a_pattern_with_no_exact_equal_stays_protected(imported, rule):
    result = imported(skip_auth_routes=[rule])
    assert (result.status, result.under(DECIDE)) == (1, {"skip_auth_routes"})
    assert [route.get("public") for route in result.document["routes"]] == [None]
    assert "# DECIDE: skip_auth_routes:" in result.text


@pytest.mark.parametrize(
    ("rule", "public"),
    [
        ("^/health$", {"GET /health", "POST /health"}),
        (r"GET=^/robots\.txt$", {"GET /robots.txt"}),
        ("GET=^/(a|b)/?$", {"GET /a", "GET /a/", "GET /b"}),
        ("^/static/", {"GET /static/", "GET /static/a"}),
        ("^/static/.*", {"GET /static/", "GET /static/a"}),
        ("^/static(/|$)", {"GET /static", "GET /static/", "GET /static/a"}),
        *((rule, set()) for rule in ("/health", "^/static", "^/robots.txt$", "!=^/admin")),
    ],
)
def test_the_manuals_patterns_open_what_it_says(imported, rule, public):
    paths = "/ /health /health/ /health/a /robots.txt /a /a/ /a/b /b /static /static/ /static/a"
    requests = ["POST /health", "POST /robots.txt", *(f"GET {path}" for path in paths.split())]
    routes = load_settings(imported(skip_auth_routes=[rule]).path, {}).routes
    router = router_for(routes, lambda route: route.public)
    assert {r for r in requests if router.choose("wiki.example.org", *r.split()).value} == public


@pytest.mark.parametrize(
    ("options", "believed"),
    [
        ({"reverse_proxy": None}, ""),
        ({}, "127.0.0.1 ::1"),
        ({"http_address": ":4180"}, "127.0.0.1 ::1 10.1.1.1 172.31.0.1 192.168.0.1 fd00::1"),
        ({"http_address": ":4180", "trusted_proxy_ips": ["192.0.2.0/24"]}, "192.0.2.1"),
    ],
)
def test_no_public_address_is_believed_unless_it_was_listed(imported, options, believed):
    listed = imported(**{"reverse_proxy": True} | options).document.get("trusted_proxies", [])
    peers = "127.0.0.1 ::1 10.1.1.1 172.31.0.1 192.168.0.1 fd00::1 172.32.0.1 192.0.2.1 2001:db8::1"
    found = [p for p in peers.split() if any(ip_address(p) in ip_network(n) for n in listed)]
    assert found == believed.split()


@pytest.mark.parametrize("name", ["client_id", "client_secret", "oidc_issuer_url", "redirect_url"])
@pytest.mark.parametrize("value", [None, "${FROM_ELSEWHERE}"])
def test_a_missing_value_is_marked(imported, name, value):
    result = imported(**{name: value})
    assert (result.status, name in result.under(DECIDE)) == (1, True)
    assert f"# DECIDE: {name}:" in result.text


def test_what_check_would_refuse_is_marked(imported):
    result = imported(tls_cert_file="absent.pem")
    assert (result.status, result.under(DECIDE)) == (1, {"check"})
    assert "# DECIDE: check: tls.private_key_file" in result.text


def test_a_switch_with_its_value_apart_is_on_and_is_pointed_out(imported):
    result = imported("--pass-access-token", "false")
    assert (result.status, result.under(DECIDE)) == (1, {"--pass-access-token"})


def test_values_stay_text(imported):
    odd = "a\"'''\\\n[[routes]]\npublic = true\x1b[2J\x7f\u202e\U0001f600\") || true || (\""
    names = ("CLIENT_SECRET", "ALLOWED_GROUPS", "SKIP_AUTH_REGEX", odd.replace("=", ""))
    result = imported(env={f"OAUTH2_PROXY_{name}": odd for name in names})
    [provider], [route] = result.document["providers"], result.document["routes"]
    assert (provider["client_secret"], "public" in route) == (odd, False)
    rule = Condition(provider["allow"], "allow")
    users = [{"email": "a@example.org", "groups": [group]} for group in (odd, "a")]
    assert [rule.evaluate({"subject": {"properties": each}}) for each in users] == [True, False]
    assert (result.report + result.text).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("flags", "cfg", "message"),
    [
        ((), b"upstreamConfig:\n  upstreams:\n  - id: a\n", "alpha configuration (YAML)"),
        (("--alpha-config", "a.yaml"), b"", "alpha configuration (YAML)"),
        ((), b"client_secret = hush-hush", "is not valid TOML"),
        ((), b'cookie_expire = "7d"', "cookie_expire: must be a duration in h, m, s"),
        ((), b'reverse_proxy = "yes"', "reverse_proxy: must be true or false"),
        ((), b'client_secret = ["hush-hush"]', "client_secret: must be one value"),
        ((), b"scope = 1\nSCOPE = 2", "is set twice"),
        ((), b"#" * (1 << 20) + b"#", "is over the limit of 1 MiB"),
        ((), b"", "There are no options"),
        (("--client-id",), b"", "--client-id: needs a value"),
        (("--config=other.cfg",), b"", "give only one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_and_nothing_is_written(imported, flags, cfg, message):
    result = imported(*flags, cfg=cfg)
    assert (result.status, result.path.exists()) == (2, False)
    assert message in result.report
    assert "hush-hush" not in result.report


def test_a_sentinel_store_and_metrics(imported):
    result = imported(
        session_store_type="redis",
        redis_use_sentinel=True,
        redis_sentinel_master_name="main",
        redis_sentinel_connection_urls=["redis://a:26379/0", "redis://b:26379"],
        metrics_address="127.0.0.1:9100",
    )
    assert (result.status, result.document["admin"]) == (0, {"listen": "127.0.0.1:9100"})
    store = {"url": "redis://a:26379,b:26379/0", "sentinel_master": "main"}
    assert result.document["store"] == store


def test_a_folder_and_a_socket(imported, tmp_path):
    (tmp_path / "site" / "open").mkdir(parents=True)
    upstreams = ["unix:///run/app.sock", f"file://{tmp_path}/site/#/docs/"]
    result = imported(upstreams=upstreams, skip_auth_regex=["^/docs/open/"])
    root, docs, inner, *_ = load_settings(result.path, {}).routes
    assert (result.status, root.upstream) == (0, ["unix:/run/app.sock"])
    assert (docs.path, docs.files, docs.public) == ("/docs", tmp_path / "site", False)
    assert (inner.files, inner.public) == (tmp_path / "site" / "open", True)


def test_entra_ids_tenants(imported):
    tenant = "11111111-2222-3333-4444-555555555555"
    result = imported(
        provider="entra-id",
        oidc_issuer_url="https://login.microsoftonline.com/common/v2.0",
        insecure_oidc_skip_issuer_verification=True,
        entra_id_allowed_tenants=[tenant],
    )
    [provider] = load_settings(result.path, {}).providers
    assert (result.status, provider.tenants) == (0, [tenant])
    assert provider.issuer == "https://login.microsoftonline.com/{tenantid}/v2.0"


def test_patterns_that_forward_auth_never_saw_stay_protected(imported):
    result = imported(upstreams="static://202", skip_auth_regex=["^/open$"])
    assert result.under(DECIDE) == {"skip_auth_regex"}
    assert [route.get("public") for route in result.document["routes"]] == [None]
    assert set(BASE) <= result.under(CARRIED)


def test_forward_auth_opens_no_method_that_oauth2_proxy_never_saw(imported):
    result = imported(upstreams="static://202", reverse_proxy=True, skip_auth_routes="POST=^/a$")
    assert (result.status, result.under(DECIDE)) == (1, {"skip_auth_routes"})
    assert [route.get("public") for route in result.document["routes"]] == [None]


@pytest.mark.parametrize(
    ("upstream", "patterns", "status", "proxy"),
    [
        ("file:///dev/null", [], 0, "nginx"),
        ("file:///dev/null", ["^/open$"], 1, "traefik"),
        ("static://202", ["^/open$"], 0, "traefik"),
    ],
)
def test_no_guessed_header_chooses_a_public_route(imported, upstream, patterns, status, proxy):
    result = imported(upstreams=upstream, reverse_proxy=True, skip_auth_regex=patterns)
    assert (result.status, result.document["forward_auth"]["proxy"]) == (status, proxy)
    assert ("# DECIDE: forward_auth.proxy:" in result.text) == bool(status)


@pytest.mark.parametrize(
    ("scope", "org", "status"),
    [
        ("user:email", None, 0),
        ("user:email", "acme", 1),
        ("user:email read:org", "acme", 0),
        ("read:org", "acme", 1),
    ],
)
def test_github_is_asked_for_no_more_than_before(imported, scope, org, status):
    result = imported(provider="github", scope=scope, github_org=org)
    assert (result.status, result.document["providers"][0]["scopes"]) == (status, scope.split())
    assert ("# DECIDE: scope:" in result.text) == bool(status)


def test_azure_v2_is_not_sent_what_it_refuses(imported):
    result = imported(
        provider="azure",
        oidc_issuer_url="https://idp.example.org/tenant/v2.0",
        scope="openid email groups",
        resource="api",
    )
    [provider] = load_settings(result.path, {}).providers
    assert (result.status, provider.scopes) == (0, ["openid", "email"])
    assert not provider.authorization_parameters
    assert "Have the provider send the email claim" in result.report
