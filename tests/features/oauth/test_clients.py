"""Registration, metadata documents and the settings."""

import asyncio
import json
import ssl

import pytest
from aiohttp import web
from click.testing import CliRunner

from edo_gateway.cli import main
from edo_gateway.config.errors import ConfigError
from edo_gateway.core.refusal import Refusal
from edo_gateway.features.oauth import addresses, clients, documents, limits
from tests.features.oauth.steps import fault, use
from tests.sessions.steps import stored_keys
from tests.support.agent import REDIRECT_URI, Agent
from tests.support.certificates import self_signed
from tests.support.gateway import settings_from, write_config
from tests.support.programs import free_port

REGISTER = "/_edo/oauth/register"


async def test_registration_is_off_by_default(start):
    gateway = await start(oauth={})
    metadata = (await gateway.get("/.well-known/oauth-authorization-server")).json
    assert "registration_endpoint" not in metadata
    reply = await gateway.post(REGISTER, json={"redirect_uris": [REDIRECT_URI]})
    assert (reply.status, fault(reply)[1]) == (403, "registration_off")


async def test_turning_it_off_keeps_the_clients_that_exist(gateway, agent, alice):
    await gateway.reload(oauth={})
    assert (await use(gateway, await agent.tokens(alice))).status == 200


async def test_what_a_client_may_register(gateway):
    for uri in (
        "https://a.example/cb?a=b",
        "http://[::1]/cb",
        "cursor://a.b/cb",
        "com.example:/cb",
    ):
        await Agent.registered(gateway, None, uri, logo_uri=7, grant_types=None, client_name=None)
    bad_uris = (
        *("http://a.example/cb", "http://localhost.a.example/", "http://localhost:80@a.example/"),
        *(
            "javascript://%0aalert(1)",
            "data:text/html,a",
            "https://a.example/#a",
            "/cb",
            "file:///a",
        ),
        *("https://u@a.example/", "https://a.example/\n", "https://a.example\\@b", "app://[/"),
        *("smb://a.example/share", "ms-msdt:/id", "JavaScript:/a"),
        "https://a.example/" + "a" * 1000,
    )
    cases = [
        *(({"redirect_uris": [uri]}, "redirect_uri_invalid") for uri in bad_uris),
        ({"redirect_uris": []}, "redirect_uri_invalid"),
        ({"redirect_uris": [REDIRECT_URI] * 11}, "redirect_uri_invalid"),
        ({"redirect_uris": REDIRECT_URI}, "client_metadata_invalid"),
        ({"client_name": ["a"]}, "client_metadata_invalid"),
        ({"client_name": "a" * 201}, "client_metadata_invalid"),
        ({"grant_types": ["client_credentials"]}, "client_metadata_invalid"),
        ({"response_types": ["token"]}, "client_metadata_invalid"),
        ({"token_endpoint_auth_method": {"a": 1}}, "client_metadata_invalid"),
        ({"padding": "a" * 9000}, "body_too_large"),
    ]
    for change, reason in cases:
        reply = await gateway.post(REGISTER, json={"redirect_uris": [REDIRECT_URI]} | change)
        assert fault(reply)[1] == reason, change


async def test_strangers_push_out_only_strangers(start, visit, monkeypatch):
    monkeypatch.setattr(clients, "UNUSED_PER_NETWORK", 3)
    monkeypatch.setattr(limits, "MOST_WAITING", 6)
    gateway = await start(trusted_proxies=["127.0.0.1"])
    alice, resource = visit(gateway), gateway.url + "/mcp"
    in_use, deciding, waiting = [await Agent.registered(gateway, resource) for _ in range(3)]
    tokens = await in_use.tokens(alice)
    await alice.visit(deciding.link())

    async def flood(address):
        for number in range(12):
            headers = {"X-Forwarded-For": address.format(number)}
            await gateway.post(REGISTER, json={"redirect_uris": [REDIRECT_URI]}, headers=headers)
        return len(await stored_keys(gateway, "oauth-client:*"))

    assert await flood("2001:db8::{}") == 3 + 3
    assert (await visit(gateway).get(waiting.link())).status == 302
    assert await flood("192.0.2.{}") == 2 + 6
    assert (await alice.get(waiting.link())).refusal == (400, "invalid_client")
    assert (await in_use.refresh(tokens)).status == 200
    await deciding.tokens(alice)


NOT_PUBLIC = """
127.0.0.1 10.0.0.1 172.16.0.1 192.168.0.1 169.254.169.254 100.64.0.1 0.0.0.0 224.0.0.1 240.0.0.1
255.255.255.255 192.0.0.192 198.18.0.1 168.63.129.16 :: ::1 fe80::1%eth0 fd00:ec2::254 fec0::1
ff02::1 ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1:: 2001::1 nonsense
"""


async def test_the_address_check():
    """A pure function: nothing is resolved, and nothing is connected to."""

    async def checked(*answers):
        async def resolve(_host):
            return answers

        return await addresses.public_addresses("client.example.org", resolve)

    public = ("93.184.215.14", "2606:2800:21f::1", "64:ff9b::5db8:d70e")
    assert await checked(*public) == public
    for answers in ([], *([public[0], address] for address in NOT_PUBLIC.split())):
        with pytest.raises(Refusal) as refused:
            await checked(*answers)
        assert refused.value.reason == "client_address_not_public", answers


@pytest.fixture
async def publisher(tmp_path, monkeypatch):
    """An https server on loopback, to which the stubbed resolver leads every name."""
    made, port = self_signed(tmp_path), free_port()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(made.certificate_file, made.private_key_file)
    monkeypatch.setenv("SSL_CERT_FILE", str(made.certificate_file))

    async def resolve(_host):
        return ["127.0.0.1"]

    async def handle(request):
        handle.seen.append(request.path)
        document = {"client_id": handle.url + request.path, "client_name": "Published"}
        document |= {"redirect_uris": [REDIRECT_URI]} | handle.changes.get(request.path, {})
        if request.path == "/moved":
            return web.Response(status=302, headers={"Location": "/client.json"})
        if request.path == "/slow":
            await asyncio.Event().wait()
        return web.Response(text="<html>" if request.path == "/page" else json.dumps(document))

    handle.seen, handle.changes, handle.url = [], {}, f"https://localhost:{port}"
    monkeypatch.setattr(addresses, "system_resolver", resolve)
    runner = web.ServerRunner(web.Server(handle, handler_cancellation=True), shutdown_timeout=0.05)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=context).start()
    yield handle
    await runner.cleanup()


async def test_metadata_documents(start, visit, publisher, monkeypatch):
    gateway = await start(oauth={"metadata_hosts": ["localhost", "*.example.org"]})
    alice, url = visit(gateway), publisher.url
    agent = Agent(gateway, gateway.url + "/mcp", url + "/client.json")

    async def reason(client_id):
        return (await alice.get(agent.link(client_id=client_id))).reason

    assert await reason(agent.client_id) == "client_address_not_public"
    for host in ("example.org", "a.example.org.example.net", "notexample.org", "127.0.0.1"):
        assert await reason(url.replace("localhost", host) + "/a") == "client_host_not_listed"
    for bad in (
        url,
        url + "/a/../b",
        url + "/a#b",
        "http" + url[5:] + "/a",
        "https://u@localhost/a",
    ):
        assert await reason(bad) == "client_url_invalid"
    assert publisher.seen == []

    monkeypatch.setattr(addresses, "is_public", lambda address: address == "127.0.0.1")
    tokens = await agent.tokens(alice)
    assert (await use(gateway, tokens)).json["claims"]["client_id"] == agent.client_id
    assert (await agent.refresh(tokens)).status == 200
    assert publisher.seen == ["/client.json"]

    publisher.changes = {
        "/other": {"client_id": agent.client_id},
        "/large": {"padding": "a" * documents.LARGEST_DOCUMENT},
        "/secret": {"token_endpoint_auth_method": "client_secret_basic"},
        "/script": {"redirect_uris": ["javascript:/a"]},
    }
    for path in (*publisher.changes, "/page"):
        assert await reason(url + path) == "client_document_invalid", path
    wrong_name = url.replace("localhost", "a.example.org") + "/client.json"
    for unavailable in (url + "/moved", wrong_name):
        assert await reason(unavailable) == "client_document_unavailable"
    assert publisher.seen.count("/client.json") == 1
    monkeypatch.setattr(documents, "TIMEOUT", 0.1)
    assert await reason(url + "/slow") == "client_document_unavailable"
    monkeypatch.setattr(documents, "MOST_FETCHES", 0)
    assert await reason(url + "/new") == "client_documents_busy"


async def test_the_fetch_goes_to_the_address_that_was_checked(start, visit, publisher, monkeypatch):
    """A second look-up of the name could give another address: here, the publisher's."""
    reached = asyncio.Event()

    def hang_up(_reader, writer):
        reached.set()
        writer.close()

    async def resolve(_host):
        return ["127.0.0.2"]

    monkeypatch.setattr(addresses, "system_resolver", resolve)
    monkeypatch.setattr(addresses, "is_public", lambda address: address == "127.0.0.2")
    gateway = await start(oauth={"metadata_hosts": ["localhost"]})
    agent = Agent(gateway, gateway.url + "/mcp", publisher.url + "/client.json")
    async with await asyncio.start_server(hang_up, "127.0.0.2", publisher.url.rpartition(":")[2]):
        assert (await visit(gateway).get(agent.link())).reason == "client_document_unavailable"
    assert (reached.is_set(), publisher.seen) == (True, [])


def test_check_warns_where_any_account_gets_a_token(tmp_path):
    document = {
        "providers": [{"issuer": "https://accounts.google.com", "client_id": "gateway"}],
        "routes": [{"path": "/mcp", "upstream": "http://127.0.0.1:9000", "auth": ["oauth"]}],
        "oauth": {},
    }
    config = write_config(tmp_path / "gateway.toml", document)
    result = CliRunner().invoke(main, ["check", "--offline", "--config", str(config)])
    assert "(by oauth)" in " ".join(result.output.split())


@pytest.mark.parametrize("rule", [{}, {"allow": 'subject.id == "alice"'}])
def test_check_warns_where_only_this_route_has_no_rule(tmp_path, rule):
    routes = {"path": "/mcp", "auth": ["oauth"]}, {"path": "/ui", **rule}
    document = {
        "providers": [{"issuer": "https://id.example.org", "client_id": "gateway"}],
        "routes": [{"upstream": "http://127.0.0.1:9000", **route} for route in routes],
        "oauth": {},
    }
    config = write_config(tmp_path / "gateway.toml", document)
    result = CliRunner().invoke(main, ["check", "--offline", "--config", str(config)])
    warnings = [line for line in result.output.splitlines() if line.startswith("warning")]
    assert ["/mcp" in line for line in warnings] == [True] * len(rule), result.output


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"oauth": None}, r'"oauth" needs an \[oauth\] table'),
        ({"providers": []}, r"needs a \[\[providers\]\] table"),
        ({"oauth": {"metadata_hosts": ["https://a.example"]}}, "write a host"),
        ({"oauth": {"metadata_hosts": ["*"]}}, "write a host"),
        ({"oauth": {"clients": [{"client_id": "a"}] * 2}}, "listed twice"),
        ({"oauth": {"clients": [{"client_id": "edo-gateway"}]}}, "gives out itself"),
        ({"oauth": {"clients": [{"client_id": "a", "redirect_uris": ["http://a/"]}]}}, "https URL"),
    ],
)
def test_settings_that_are_refused(tmp_path, change, words):
    document = {
        "providers": [{"issuer": "https://id.example.org", "client_id": "gateway"}],
        "routes": [{"path": "/mcp", "upstream": "http://127.0.0.1:9000", "auth": ["oauth"]}],
        "oauth": {},
    }
    with pytest.raises(ConfigError, match=words):
        settings_from({k: v for k, v in (document | change).items() if v is not None}, tmp_path)
