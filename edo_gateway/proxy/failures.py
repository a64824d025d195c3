"""The ways in which forwarding fails. The caller learns the kind; only the log has the cause."""

from enum import Enum

from edo_gateway.core.refusal import Refusal


class Fault(Enum):
    UNREACHABLE = 502, "upstream_unreachable", "The app behind the gateway cannot be reached."
    CLOSED = 502, "upstream_closed", "The app closed the connection before it had answered."
    INVALID = 502, "upstream_invalid", "The app's answer is not valid HTTP."
    TIMEOUT = 504, "upstream_timeout", "The app did not answer in time."
    CLIENT_STALLED = 408, "request_timeout", "The rest of the request's body did not arrive."
    BODY_BROKEN = 400, "body_incomplete", "The request's body broke off."


class Failure(Exception):
    def __init__(
        self, fault: Fault, cause: str, *, unanswered: bool = False, undelivered: bool = False
    ) -> None:
        super().__init__(cause)
        self.fault = fault
        self.unanswered = unanswered or undelivered  # the upstream went away without a word
        self.undelivered = undelivered  # it is certain that the app never saw the request

    @property
    def reason(self) -> str:
        return self.fault.value[1]

    def refusal(self) -> Refusal:
        return Refusal(*self.fault.value)
