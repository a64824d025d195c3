"""The ways in which a call to the store fails."""

import re

from edo_gateway.core.refusal import Refusal

# Redis 6 puts the code in the middle of the text when the command ran inside a script.
_PASSING = re.compile(
    r"(?:^|-)(?:BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|NOAUTH|NOREPLICAS|OOM|READONLY"
    r"|UNBLOCKED) "
)
_FORBIDDEN = re.compile(
    r"(?:^|-)NOPERM |^ERR (?:ACL failure|The user executing the script)|[Uu]nknown (\w+ )?command"
)


class StoreUnavailable(Refusal):
    """The store cannot serve now. A write that ends this way may or may not have happened."""

    def __init__(self, cause: str = "the store cannot be reached") -> None:
        message = "The gateway cannot use its store just now. Try again in a moment."
        super().__init__(503, "store_unavailable", message, headers={"Retry-After": "1"})
        self.cause = cause  # for the operator: it names addresses, so callers do not see it

    def __str__(self) -> str:
        return self.cause


class CommandError(Exception):
    """The server understood a command and rejected it, as it would again."""


class SlotMoving(StoreUnavailable):
    """The command did not run: a Cluster is moving the slot of its keys."""


class CommandForbidden(StoreUnavailable, CommandError):
    """The operator has disabled it or withheld it, or the service does not offer it."""


def error_for(reply: str) -> StoreUnavailable | CommandError:
    text = reply.partition(", with args beginning")[0]  # the arguments may be secret
    if text.startswith(("TRYAGAIN ", "MOVED ", "ASK ")):
        return SlotMoving(text)
    if _FORBIDDEN.search(text):
        return CommandForbidden(text)
    return StoreUnavailable(text) if _PASSING.search(text) else CommandError(text)
