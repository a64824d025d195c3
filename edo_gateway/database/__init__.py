"""Sign-in with a PostgreSQL account: tokens and table privileges."""

from edo_gateway.config.errors import ConfigError
from edo_gateway.database.api import Acls, auth_user, get_acls, is_valid_token
from edo_gateway.database.errors import InvalidToken
from edo_gateway.passwords.errors import (
    AuthenticationFailed,
    DatabaseMisconfigured,
    DatabaseUnavailable,
)

__all__ = [
    "Acls",
    "AuthenticationFailed",
    "ConfigError",
    "DatabaseMisconfigured",
    "DatabaseUnavailable",
    "InvalidToken",
    "auth_user",
    "get_acls",
    "is_valid_token",
]
