import asyncio
import socket
import ssl

import aiohttp
import pytest
from aiohttp import web
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from edo_gateway.config.errors import ConfigError
from edo_gateway.server.diagnosis import diagnose
from tests.support.certificates import self_signed
from tests.support.gateway import serving, settings_from
from tests.support.programs import eventually, free_port

TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


@pytest.fixture
def routes(app):
    return [{"path": "/todos/{id}", "public": True, "upstream": app.url}]


async def test_a_reload_brings_a_new_certificate(start_gateway, routes, app, tmp_path):
    first, second = self_signed(tmp_path, "first"), self_signed(tmp_path, "second")
    gateway = await start_gateway(routes=routes, tls=vars(first))

    async def get_trusting(certificate):
        trust = ssl.create_default_context(cafile=certificate.certificate_file)
        return await gateway.get(f"https://{gateway.document['listen']}/todos/1", ssl=trust)

    assert (await get_trusting(first)).status == 200
    assert app.last.headers["X-Forwarded-Proto"] == "https"

    mixed = vars(first) | {"private_key_file": second.private_key_file}
    with pytest.raises(ConfigError, match="do not belong together"):
        await gateway.reload(tls=mixed)
    assert (await get_trusting(first)).status == 200

    await gateway.reload(tls=vars(second))
    assert (await get_trusting(second)).status == 200
    with pytest.raises(aiohttp.ClientConnectorCertificateError):
        await get_trusting(first)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_client_resumes_again_and_again(start_gateway, routes, tmp_path, version):
    certificate = self_signed(tmp_path)
    gateway = await start_gateway(routes=routes, tls=vars(certificate))
    host, port = gateway.document["listen"].split(":")
    trust = ssl.create_default_context(cafile=certificate.certificate_file)
    trust.maximum_version = version

    def visit(session):
        with (
            socket.create_connection((host, port), timeout=30) as plain,
            trust.wrap_socket(plain, server_hostname="localhost", session=session) as tls,
        ):
            tls.sendall(b"GET /todos/1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert tls.recv(12) == b"HTTP/1.1 200"
            return tls.session, tls.session_reused

    session, resumed = await asyncio.to_thread(visit, None)
    assert not resumed
    for _ in range(2):  # a browser uses each ticket once, so each visit must bring another
        session, resumed = await asyncio.to_thread(visit, session)
        assert resumed
        await gateway.reload()


@pytest.mark.parametrize(("scheme", "warned"), [("http", ["public_url"]), ("https", [])])
async def test_check_warns_of_an_http_address_beside_tls(scheme, warned, routes, tmp_path):
    tls = vars(self_signed(tmp_path))
    document = {"public_url": f"{scheme}://127.0.0.1:8080", "tls": tls, "routes": routes}
    findings = await diagnose(settings_from(document, tmp_path), None)
    assert [each.subject for each in findings if each.level == "warning"] == warned


async def test_traceparent_passes_without_tracing(start_gateway, routes, app):
    gateway = await start_gateway(routes=routes)
    await gateway.get("/todos/1", headers={"traceparent": TRACEPARENT})
    assert app.last.headers["traceparent"] == TRACEPARENT


async def test_a_span_joins_the_callers_trace(start_gateway, routes, app):
    exports, port = [], free_port()

    async def collect(request):
        exports.append(ExportTraceServiceRequest.FromString(await request.read()))
        return web.Response()

    async with serving(collect, port):
        tracing = {"endpoint": f"http://127.0.0.1:{port}/v1/traces"}
        gateway = await start_gateway(routes=routes, tracing=tracing)
        await gateway.get("/todos/1?token=s3cret", headers={"traceparent": TRACEPARENT})
        await gateway.reload(tracing=None)  # closing the old gateway sends what it holds
        await eventually(lambda: exports)

    [span] = exports[0].resource_spans[0].scope_spans[0].spans
    assert span.name == "GET /todos/{id}"
    assert f"00-{span.trace_id.hex()}-{span.parent_span_id.hex()}-01" == TRACEPARENT
    assert "s3cret" not in str(span)
    assert app.last.headers["traceparent"] == TRACEPARENT
