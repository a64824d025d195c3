"""Mistakes in what an operator typed, told without a traceback and without the value."""

import difflib
from collections.abc import Iterable
from importlib.util import find_spec


class ConfigError(Exception):
    """Its text names the place, the cause and the mend, and is printed as it is."""


def suggestion(typed: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(typed.lower(), list(known), n=1)
    return f'; did you mean "{close[0]}"?' if close else ""


def require_extra(extra: str, *modules: str) -> None:
    if missing := [module for module in modules if not _is_installed(module)]:
        raise ConfigError(
            f'This needs the "{extra}" extra ({", ".join(missing)} is not installed). '
            f'In a clone of edo-gateway, run: pip install ".[{extra}]"'
        )


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # its parent package is missing
        return False
