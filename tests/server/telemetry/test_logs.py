import asyncio
import json
import select

import pytest
import structlog

from edo_gateway.config.errors import ConfigError
from edo_gateway.server.telemetry import logs
from edo_gateway.server.telemetry.logs import access_log, configure_logging
from edo_gateway.web.audit import audit

HOSTILE = "eve\n{}\x1b[2J\x9b\u2028\udcff"


@pytest.mark.parametrize("log_format", ["json", "console"])
def test_an_event_is_one_line_whatever_a_user_typed(capfd, log_format):
    configure_logging(log_format, None)
    audit("signed_in", sub=HOSTILE)
    line = capfd.readouterr().err
    assert line.endswith("\n")
    assert line[:-1].isprintable()
    assert "signed_in" in line


async def test_access_lines_go_out_in_order_by_the_next_turn(capfd):
    configure_logging("json", None)
    log = structlog.get_logger()
    for number in range(200):
        log.info("request" if number != 77 else "other", log="access" * (number != 77), n=number)
    await asyncio.sleep(0)
    lines = map(json.loads, capfd.readouterr().err.splitlines())
    assert [line["n"] for line in lines] == list(range(200))


@pytest.mark.parametrize("log_format", ["json", "console"])
async def test_an_access_line_reads_as_one_through_structlog(capfd, monkeypatch, log_format):
    monkeypatch.setattr("time.time_ns", lambda: 1_007_000_000)
    configure_logging("json", None)
    write, event = access_log(), {"log": "access", "path": HOSTILE, "sub": None, "event": "request"}
    configure_logging(log_format, None)  # a reload does so after it has built the gateway
    write({"time": None, "level": "info", **event})
    structlog.get_logger().info(**event)
    await asyncio.sleep(0)
    direct, through_structlog = capfd.readouterr().err.splitlines()
    assert direct == through_structlog
    assert ("1970-01-01T00:00:01.007Z" if log_format == "json" else "00:00:01 info") in direct


async def test_no_write_is_longer_than_a_pipe_takes_whole(monkeypatch):
    configure_logging("json", None)
    writes, write = [], access_log()
    monkeypatch.setattr(logs, "_write_all", lambda _, data: writes.append(data))
    for number in range(100):
        write({"time": None, "level": "info", "path": "a" * 3 * number})
    await asyncio.sleep(0)
    assert all(len(each) <= select.PIPE_BUF and each.endswith(b"\n") for each in writes)
    assert len(writes) < 10
    assert b"".join(writes).count(b"\n") == 100


def test_only_the_audit_log_goes_to_its_file(capfd, tmp_path):
    configure_logging("auto", tmp_path / "audit.log")
    audit("signed_in", sub=HOSTILE)
    structlog.get_logger().info("request")
    assert json.loads((tmp_path / "audit.log").read_text())["sub"] == HOSTILE
    events = [json.loads(line)["event"] for line in capfd.readouterr().err.splitlines()]
    assert events == ["signed_in", "request"]


def test_an_audit_file_that_cannot_be_written_stops_the_start(tmp_path):
    with pytest.raises(ConfigError, match=r"audit_log: .* cannot be written"):
        configure_logging("json", tmp_path / "absent" / "audit.log")


def test_an_error_is_logged_without_its_text(capfd):
    configure_logging("json", None)
    try:
        {}["s3cret".upper()]
    except KeyError:
        structlog.get_logger().exception("unexpected_error")
    line = json.loads(capfd.readouterr().err)
    assert line["level"] == "error"
    assert line["traceback"].endswith("KeyError")
    assert "S3CRET" not in line["traceback"]


def test_the_audit_file_is_written_when_standard_error_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr("edo_gateway.server.telemetry.logs._STDERR", -1)
    configure_logging("json", tmp_path / "audit.log")
    audit("signed_in", sub="alice")
    assert json.loads((tmp_path / "audit.log").read_text())["sub"] == "alice"
