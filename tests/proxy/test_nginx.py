"""A real nginx as the app, over TCP, TLS and a Unix socket."""

import gzip
import random
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.certificates import self_signed
from tests.support.nginx import nginx_command
from tests.support.programs import free_port, running

TEXT = random.Random(0).randbytes(2**20).hex().encode()
SITE = """
client_max_body_size 3m; gzip on; gzip_types text/plain;
server {{
    listen 127.0.0.1:{plain}; listen 127.0.0.1:{tls} ssl; listen unix:{folder}/app.sock;
    ssl_certificate tls.pem; ssl_certificate_key tls.key;
    root .; dav_methods PUT;
    add_header X-Connection $connection always; add_header X-Name $ssl_server_name;
}}
"""


@pytest.fixture(scope="module")
def nginx():
    plain, tls = free_port(), free_port()
    with tempfile.TemporaryDirectory() as name:  # pytest's own are too long for a socket's path
        folder = Path(name)
        pem = self_signed(folder, "tls").certificate_file.read_text()
        ca_file = folder / "ca.pem"
        ca_file.write_text("# 社内 CA\n" + pem, encoding="utf-16")
        (folder / "file.txt").write_bytes(TEXT)
        site = SITE.format(folder=folder, plain=plain, tls=tls)
        with running(nginx_command(folder, site), tls):
            routes = {
                "http": {"upstream": f"http://127.0.0.1:{plain}"},
                "https": {"upstream": f"https://localhost:{tls}", "upstream_ca_file": str(ca_file)},
                "unix": {"upstream": f"unix:{folder}/app.sock"},
            }
            yield SimpleNamespace(folder=folder, routes=routes)


@pytest.fixture(params=["http", "https", "unix"])
async def front(request, nginx, start_front):
    return await start_front(**nginx.routes[request.param])


async def test_downloads_ranges_and_gzip_over_one_connection(front):
    whole = await front.fetch("GET /file.txt")
    part = await front.fetch("GET /file.txt", "Range: bytes=10-19")
    same = await front.fetch("GET /file.txt", f"If-None-Match: {whole['ETag']}")
    packed = await front.fetch("GET /file.txt", "Accept-Encoding: gzip")
    head = await (await front.ask("HEAD /file.txt")).head()
    assert (whole.body, gzip.decompress(packed.body)) == (TEXT, TEXT)
    assert (part.status, part.body, same.status) == (206, TEXT[10:20], 304)
    assert head["Content-Length"] == str(len(TEXT))
    assert len({reply["X-Connection"] for reply in (whole, part, same, packed, head)}) == 1


async def test_a_compressed_upload_arrives_untouched(front, nginx):
    body = gzip.compress(TEXT, 1)
    for framing, wire in (
        (f"Content-Length: {len(body)}", body),
        ("Transfer-Encoding: chunked", b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)),
    ):
        reply = await front.fetch("PUT /put.gz", framing, "Content-Encoding: gzip", body=wire)
        assert (reply.status, (nginx.folder / "put.gz").read_bytes()) == (201, body)
        (nginx.folder / "put.gz").unlink()


async def test_nginx_refuses_an_upload_before_reading_it(front):
    reply = await front.fetch("PUT /big", f"Content-Length: {4 * len(TEXT)}", body=TEXT)
    assert (reply.status, reply["Connection"]) == (413, "close")


async def test_tls_names_the_upstream_and_not_the_clients_host(nginx, start_front):
    reply = await (await start_front(**nginx.routes["https"])).fetch("GET /file.txt")
    assert reply["X-Name"] == "localhost"


@pytest.mark.parametrize("fault", ["self-signed", "mismatch"])
async def test_a_certificate_that_does_not_check_out_is_refused(nginx, start_front, logs, fault):
    route = dict(nginx.routes["https"])
    if fault == "mismatch":
        route["upstream"] = route["upstream"].replace(
            "localhost", "127.1"
        )  # not in the certificate
    else:
        del route["upstream_ca_file"]
    assert (await (await start_front(**route)).fetch()).refusal == (502, "upstream_unreachable")
    assert any(fault in event.get("cause", "") for event in logs)
