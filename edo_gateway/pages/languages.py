"""Choosing a language, and the catalogue of what the pages say in each."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import read_toml

LANGUAGES = ("en", "ja")

_RANGE = re.compile(r"\s*([a-z]+)[a-z0-9-]*\s*(?:;\s*q=([01](?:\.[0-9]{0,3})?))?\s*")
_LONGEST_HEADER = 512


def choose_language(accept_language: str) -> str:
    """The best of ours by weight, then by order (RFC 9110, 12.5.4)."""
    best, best_weight = LANGUAGES[0], 0.0
    for item in accept_language[:_LONGEST_HEADER].lower().split(","):
        match = _RANGE.fullmatch(item)
        if match and match[1] in LANGUAGES and (weight := float(match[2] or 1)) > best_weight:
            best, best_weight = match[1], weight
    return best


def read_messages(folders: Iterable[Path]) -> dict[str, dict[str, str]]:
    """Dotted key to language to text, from every TOML file. A later folder overrides."""
    messages: dict[str, dict[str, str]] = {}
    for path in (path for folder in folders for path in sorted(folder.glob("*.toml"))):
        for dotted, text in _flattened(read_toml(path)):
            key, _, language = dotted.rpartition(".")
            if language not in LANGUAGES or not isinstance(text, str):
                raise ConfigError(f'{path}: {dotted}: a message is text under "en" or "ja"')
            messages.setdefault(key, {})[language] = text
    return messages


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
