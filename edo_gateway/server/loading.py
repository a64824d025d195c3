"""From a file and the environment to checked settings and their keys."""

import os
import secrets
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from edo_gateway.config.environment import apply_environment
from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import read_text, read_toml
from edo_gateway.config.problems import Location, validated
from edo_gateway.core.keys import Keyring
from edo_gateway.server.settings import Settings, holds

_SECRET_FILE = "secret"


def load_settings(path: Path | None, environment: Mapping[str, str] = os.environ) -> Settings:
    document = read_toml(path) if path else {}
    from_file = deepcopy(document)
    variables = apply_environment(Settings, document, environment)
    if not path and not variables:
        raise ConfigError(
            "There are no settings. Give --config FILE or EDO_CONFIG (`edo-gateway init` writes "
            "the file), or set EDO_ISSUER, EDO_CLIENT_ID, EDO_CLIENT_SECRET and EDO_UPSTREAM."
        )

    def source_of(location: Location) -> str:
        names = (name for key, name in variables.items() if location[: len(key)] == key)
        if name := next(names, None):
            return name
        # A variable can begin a table that the file does not have, and so make its keys required.
        for table in (location, location[:-1]):
            within = [name for key, name in variables.items() if key[: len(table)] == table]
            if path and within and not _has(from_file, table):
                return ", ".join(within)
        return str(path or "the environment")

    folder = path.absolute().parent if path else Path.cwd()
    settings = validated(Settings, document, folder, source_of)
    for index, route in enumerate(settings.routes):
        if path and route.files and holds(route.files, path):
            raise ConfigError(
                f"{path}: routes[{index}].files: holds this file, and would serve the gateway's "
                "settings; give the site a folder of its own"
            )
    return settings


def _has(document: Any, location: Location) -> bool:
    try:
        for part in location:
            document = document[part]
    except (LookupError, TypeError):
        return False
    return True


def keyring_of(settings: Settings) -> Keyring:
    listed = [secret.get_secret_value() for secret in settings.secrets]
    return Keyring(listed or [_kept_secret(settings.data_dir)])


def has_secret_beside(config: Path) -> bool:
    """Whether a gateway ran in this file's folder without `secrets`. To write a fresh one into the
    file would void its sessions and keys."""
    return os.path.lexists(config.parent / "data" / _SECRET_FILE)


def _kept_secret(data_dir: Path) -> str:
    path = data_dir / _SECRET_FILE
    try:
        if not path.exists():
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=data_dir) as draft:
                print(secrets.token_hex(32), file=draft, flush=True)
                os.fsync(draft.fileno())
                # A link is whole or absent, and the first of two starters wins.
                with suppress(FileExistsError):
                    path.hardlink_to(draft.name)
    except OSError as error:
        raise ConfigError(f"data_dir: {data_dir} cannot be written ({error.strerror})") from None
    secret = read_text(path).strip()
    if len(secret) < 32:
        raise ConfigError(f"{path}: is damaged; restore it, or delete it and sign everybody out")
    return secret
