"""Where log lines go and what they look like: JSON, or readable on a terminal.

Either way an event is one line, and whatever a user typed stays text within it.
"""

import asyncio
import json
import logging
import os
import select
import sys
import time
import traceback
from collections.abc import Callable, Collection, MutableMapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import orjson
import structlog

from edo_gateway.config.errors import ConfigError
from edo_gateway.web.audit import AUDIT_LOG

Event = MutableMapping[str, Any]

ACCESS_LOG = "access"

_STDERR = 2
_COLOURS = {"error": "\x1b[31m", "warning": "\x1b[33m"}


class _Writer:
    """The last step of structlog's chain.

    Access lines wait for the end of the event loop's turn and go out together. No write is longer
    than a pipe takes whole, unless one line is, so workers' lines do not mix.
    """

    def __init__(self) -> None:
        self._render = _json_line
        self._audit_file: Path | None = None
        self._waiting: list[Event] = []

    def set_up(self, *, readable: bool, audit_file: Path | None) -> None:
        self._flush()
        self._render = _readable_line if readable else _json_line
        self._audit_file = audit_file

    def __call__(self, _logger: object, level: str, event: Event) -> Event:
        if error := event.pop("exc_info", None):
            event["traceback"] = _traceback(sys.exception() if error is True else error)
        fields = {"time": None, "level": "error" if level == "exception" else level, **event}
        log = event.get("log")
        if log == ACCESS_LOG:
            self.queue(fields)
        else:
            self._waiting.append(fields)
            self._flush()
        if self._audit_file and log == AUDIT_LOG:
            try:
                _append(self._audit_file, _json_line(fields))
            except OSError as failure:
                _report_lost_line(failure)
        return {}

    def queue(self, fields: Event) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._flush)
        self._waiting.append(fields)

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        now, lines = _stamp(), b""
        for fields in waiting:
            fields["time"] = now
            line = self._render(fields)
            if len(lines) + len(line) > select.PIPE_BUF:
                _write_out(lines)
                lines = b""
            lines += line
        _write_out(lines)


class _Bridge(logging.Handler):
    """Libraries' warnings, in the same form as the gateway's own lines."""

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        logger = structlog.get_logger()
        write = logger.error if record.levelno >= logging.ERROR else logger.warning
        write("library", name=record.name, message=record.getMessage(), exc_info=error)


def check_audit_file(audit_file: Path | None) -> None:
    if audit_file:
        try:
            _append(audit_file, b"")
        except OSError as error:
            message = f"audit_log: {audit_file} cannot be written ({error.strerror})"
            raise ConfigError(message) from None


def configure_logging(
    log_format: str, audit_file: Path | None, left_out: Collection[str] = ()
) -> None:
    """`left_out` names events that are not to be written."""

    def sift(_logger: object, _level: str, event: Event) -> Event:
        if event.get("event") in left_out:
            raise structlog.DropEvent
        return event

    check_audit_file(audit_file)
    readable = log_format == "console" or (log_format == "auto" and os.isatty(_STDERR))
    _writer.set_up(readable=readable, audit_file=audit_file)
    structlog.configure(
        processors=[sift, _writer] if left_out else [_writer],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=structlog.ReturnLoggerFactory(),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Bridge()], force=True)


def access_log() -> Callable[[Event], object]:
    """Takes a line's fields, `time` and `level` first. Through structlog it costs double."""
    if structlog.get_config()["processors"] == [_writer]:
        return _writer.queue
    log = structlog.get_logger().bind()  # a program around the gateway has set it up
    return lambda fields: log.info(**dict(list(fields.items())[2:]))


def _stamp() -> str:
    second, milliseconds = divmod(time.time_ns() // 1_000_000, 1000)
    return f"{_second(second)}.{milliseconds:03}Z"


@lru_cache(maxsize=1)
def _second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def _json_line(event: Event) -> bytes:
    try:
        line = orjson.dumps(event, default=str, option=orjson.OPT_APPEND_NEWLINE)
    except TypeError:  # bytes of a request that were not UTF-8
        line = b"\xff"
    # Beyond ASCII lie characters that terminals and log readers take for commands or line ends.
    return line if line.isascii() else json.dumps(event, default=str).encode() + b"\n"


def _readable_line(event: Event) -> bytes:
    fields = {name: value for name, value in event.items() if value not in (None, "")}
    stamp, level, name = fields.pop("time"), fields.pop("level"), fields.pop("event")
    trace = "".join(f"\n    {line}" for line in fields.pop("traceback", "").splitlines())
    pairs = " ".join(f"{key}={_readable(value)}" for key, value in fields.items())
    heading = f"{level:7} {_readable(name)}"
    if os.isatty(_STDERR):
        heading = f"\x1b[1m{_COLOURS.get(level, '')}{heading}\x1b[0m"
    return f"{stamp[11:19]} {heading} {pairs}{trace}\n".encode("utf-8", "backslashreplace")


def _readable(value: object) -> str:
    text = str(value)
    return text if text.isprintable() and " " not in text else repr(text)


def _traceback(error: BaseException | None) -> str:
    """The frames and the kind of error. Its text is left out, as it may quote a secret."""
    frames = traceback.format_tb(error.__traceback__) if error else []
    return "".join([*frames, type(error).__qualname__])


def _write_out(lines: bytes) -> None:
    try:
        _write_all(_STDERR, lines)
    except OSError as failure:
        _report_lost_line(failure)


def _write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


def _append(path: Path, data: bytes) -> None:
    # Opened for each line, so that the file can be rotated without a signal.
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    try:
        _write_all(descriptor, data)
    finally:
        os.close(descriptor)


def _report_lost_line(failure: OSError) -> None:
    event = {"level": "error", "event": "log_line_lost", "cause": failure.strerror}
    with suppress(OSError):
        os.write(_STDERR, _json_line(event))


_writer = _Writer()
