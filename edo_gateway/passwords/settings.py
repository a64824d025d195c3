"""The `[database]` and `[password_throttle]` tables, which more than one feature reads."""

import os
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from edo_gateway.config.common import CommonSettings
from edo_gateway.config.section import Duration, DurationOrZero, Section

VARIABLES = {
    "auth_connection_string": "TSURUGI_CONNECTION_STRING_AUTH",
    "connection_string": "TSURUGI_CONNECTION_STRING",
    "issuer": "TSURUGI_JWT_CLAIM_ISS",
    "audience": "TSURUGI_JWT_CLAIM_AUD",
    "subject": "TSURUGI_JWT_CLAIM_SUB",
    "token_lifetime": "TSURUGI_JWT_CLAIM_EXP",
    "secret_key": "TSURUGI_JWT_SECRET_KEY",
}
DEFAULT_DATABASE = "tsurugi"

_SHORTEST_KEY = 32  # RFC 7518, 3.2


def _signing_key(key: SecretStr) -> SecretStr:
    if len(os.fsencode(key.get_secret_value())) < _SHORTEST_KEY:
        raise ValueError(
            f"use at least {_SHORTEST_KEY} bytes, such as the output of `openssl rand -hex 32`"
        )
    return key


def _whole_seconds(seconds: float) -> float:
    if seconds % 1:
        raise ValueError("must be a whole number of seconds")
    return seconds


_Claim = Annotated[str, Field(min_length=1, max_length=255)]


class DatabaseSettings(Section):
    auth_connection_string: SecretStr = SecretStr(f"dbname={DEFAULT_DATABASE}")
    """Where passwords are tried, as `key=value` pairs or a URL; a user or password in it is not
    used. Defaults to `TSURUGI_CONNECTION_STRING_AUTH`, then to `dbname=tsurugi`."""

    connection_string: SecretStr = SecretStr(f"dbname={DEFAULT_DATABASE}")
    """The gateway's own connection, for reading roles and table privileges. Defaults to
    `TSURUGI_CONNECTION_STRING`, then to `dbname=tsurugi`."""

    secret_key: Annotated[SecretStr, AfterValidator(_signing_key)] | None = None
    """Signs the tokens: at least 32 bytes. Defaults to `TSURUGI_JWT_SECRET_KEY`, and one of the two
    is required."""

    issuer: _Claim = "authentication-manager"
    """The tokens' `iss`. Defaults to `TSURUGI_JWT_CLAIM_ISS` where that is set."""

    audience: _Claim = "metadata-manager"
    """The tokens' `aud`. Defaults to `TSURUGI_JWT_CLAIM_AUD` where that is set."""

    subject: _Claim = "AuthenticationToken"
    """The tokens' `sub`. Defaults to `TSURUGI_JWT_CLAIM_SUB` where that is set."""

    token_lifetime: Annotated[Duration, AfterValidator(_whole_seconds)] = 300
    """How long a token is valid. Defaults to `TSURUGI_JWT_CLAIM_EXP` where that is set."""

    acl_cache: Annotated[DurationOrZero, Field(le=300)] = 5
    """How long routes go on using a user's table privileges before they are read again."""

    timeout: Annotated[Duration, Field(le=60)] = 5
    """The longest that a password check or a query may take, with its wait for a connection."""

    max_connections: int = Field(4, ge=1, le=100)
    """Connections of each worker for password checks. Queries get as many again."""

    @model_validator(mode="before")
    @classmethod
    def _default_to_variables(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {
            name: value
            for name, variable in VARIABLES.items()
            if (value := os.environ.get(variable)) and f"{name}_file" not in data
        } | data

    @field_validator(*VARIABLES, mode="wrap")
    @classmethod
    def _name_the_variable(
        cls, value: Any, validate: Callable[[Any], Any], info: ValidationInfo
    ) -> Any:
        try:
            return validate(value)
        except ValidationError as invalid:
            variable = VARIABLES[str(info.field_name)]
            if value != os.environ.get(variable):
                raise
            mend = invalid.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(f"{mend} (it is set by {variable})") from None


class ThrottleSettings(Section):
    per_account_and_address: int = Field(5, ge=1, le=100_000)
    """Wrong passwords in a `window` for one account from one address."""

    per_account: int = Field(20, ge=1, le=100_000)
    """Wrong passwords in a `window` for one account. It does not hold back an address from which
    the account has signed in."""

    per_address: int = Field(50, ge=1, le=100_000)
    """Wrong passwords in a `window` from one address, or from one IPv6 /64."""

    window: Annotated[Duration, Field(ge=1, le=86400)] = 300
    """The time in which a spent allowance comes back, one attempt after another."""

    @model_validator(mode="after")
    def _one_address_cannot_lock_an_account(self) -> Self:
        if self.per_account <= self.per_account_and_address:
            raise ValueError(
                "per_account must be above per_account_and_address, "
                "or a stranger at one address could keep a user out"
            )
        return self


class PasswordSettings(CommonSettings):
    database: DatabaseSettings | None = None
    """Turns on sign-in with a PostgreSQL account. Needs the `postgres` extra."""

    password_throttle: ThrottleSettings = Field(default_factory=ThrottleSettings)
    """Limits wrong passwords, in database sign-in and in app authentication."""
