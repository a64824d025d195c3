"""Saying no. A refusal is raised where it is decided; one place logs, counts and renders it.

A message may reach the caller and the log, so it never holds a token, code, secret or session id.
"""

from collections.abc import Mapping, Sequence
from typing import Self


class Refusal(Exception):
    """An HTTP status, a stable reason id, and a sentence that names the cause."""

    def __init__(
        self,
        status: int,
        reason: str,
        message: str,
        *,
        headers: Mapping[str, str] | None = None,
        fields: Mapping[str, str] | None = None,
        retry_url: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.reason = reason
        self.message = message
        self.headers = dict(headers or {})
        self.fields = dict(fields or {})  # further members of the JSON form
        self.retry_url = retry_url  # where the page's "try again" leads

    def copy(self) -> Self:
        """For each of the callers who share one, since a handler may add a link or a cookie."""
        own = type(self).__new__(type(self), *self.args)
        vars(own).update(vars(self), headers=dict(self.headers), fields=dict(self.fields))
        return own


class SignInRequired(Refusal):
    """A refusal that a trip to the provider can mend, where the route takes a session."""

    def __init__(
        self,
        reason: str = "credential_missing",
        message: str = "This address needs a signed-in caller.",
        *,
        providers: Sequence[str] = (),
        acr_values: Sequence[str] = (),
        max_age: int | None = None,
    ) -> None:
        super().__init__(401, reason, message)
        self.providers = tuple(providers)
        self.acr_values = tuple(acr_values)
        self.max_age = max_age


class ProtocolRefusal(Refusal):
    """Logged and counted as its cause is, and sent in the form that the app's protocol fixes."""

    def __init__(
        self, cause: Refusal, sent_status: int, document: object, facts: Mapping[str, str]
    ) -> None:
        super().__init__(cause.status, cause.reason, cause.message, headers=cause.headers)
        self.sent_status = sent_status
        self.document = document
        self.facts = facts  # further fields of its line in the log


class PermissionMissing(Refusal):
    """The one refusal that a token with more scope might not get."""

    def __init__(self, permission: str | None) -> None:
        message = f'This address needs the permission "{permission}".'
        super().__init__(403, "permission_missing", message)


def bad_token(reason: str, message: str) -> Refusal:
    """A 401 for a token that was presented and is no good (RFC 6750, 3.1)."""
    challenge = 'Bearer error="invalid_token"'
    return Refusal(401, reason, message, headers={"WWW-Authenticate": challenge})
