"""Loads psycopg, which is optional and slow to import, when it is first needed."""

from typing import TYPE_CHECKING

from edo_gateway.config.errors import ConfigError, require_extra

if TYPE_CHECKING:
    from edo_gateway.passwords.postgres import Postgres
    from edo_gateway.passwords.settings import DatabaseSettings


def postgres_for(settings: "DatabaseSettings") -> "Postgres":
    """It contacts nothing, and raises `ConfigError` for a driver or settings that cannot work."""
    require_extra("postgres", "psycopg")
    try:
        import psycopg  # noqa: F401
    except ImportError as error:
        cause = " ".join(str(error).split())
        raise ConfigError(
            f'psycopg cannot be loaded; run: pip install "psycopg[binary]" ({cause})'
        ) from None
    from edo_gateway.passwords.postgres import Postgres

    return Postgres(settings)
