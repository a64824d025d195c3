"""The one place that reads a text file, however an editor saved it, or creates a new one."""

import codecs
import json
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from edo_gateway.config.errors import ConfigError

_MEBIBYTE = 1024 * 1024
_ODD_SPACES = {"\xa0", "\u3000"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


Snapshot = dict[Path, bytes]
_snapshot: ContextVar[Snapshot] = ContextVar("snapshot")


@contextmanager
def reading_through(snapshot: Snapshot) -> Iterator[None]:
    """In this block a file is read from the snapshot, or else from disk and into the snapshot.

    So every worker builds from the very bytes that were checked, whatever is on disk by then.
    """
    token = _snapshot.set(snapshot)
    try:
        yield
    finally:
        _snapshot.reset(token)


def read_bytes(path: Path, limit_mib: int = 16) -> bytes:
    snapshot = _snapshot.get({})
    if path in snapshot:
        return snapshot[path]
    try:
        with path.open("rb") as file:
            content = file.read(limit_mib * _MEBIBYTE + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror})") from None
    if len(content) > limit_mib * _MEBIBYTE:
        raise ConfigError(f"{path}: is over the limit of {limit_mib} MiB")
    snapshot[path] = content
    return content


def read_text(path: Path, limit_mib: int = 16) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; any line ending becomes LF."""
    content = read_bytes(path, limit_mib)
    try:
        text = content.decode(_encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    # Ctrl-Z is the end-of-file mark that some Windows tools append.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = (
            "; it holds no-break or wide spaces, so retype those" if _ODD_SPACES & {*text} else ""
        )
        raise ConfigError(f"{path}: is not valid TOML: {error}{hint}") from None


def read_json(path: Path, limit_mib: int = 16) -> Any:
    try:
        return json.loads(read_text(path, limit_mib))
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: is not valid JSON: {error}") from None


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # These files begin with an ASCII character, so a zero byte beside it gives UTF-16 away.
    if content[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if content[1:2] == b"\0" else "utf-8"


def write_new(path: Path, content: bytes, *, mode: int = 0o600, parents: bool = False) -> None:
    """Never overwrites, and the file has its mode from the start."""
    try:
        if parents:
            path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be written ({error.strerror})") from None
