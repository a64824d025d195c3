"""The two ways in which a call to the store fails."""

import re

from edo_gateway.core.refusal import Refusal

# Redis 6 puts the code in the middle of the text when the command ran inside a script.
_PASSING = re.compile(
    r"(?:^|-)(?:BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|NOAUTH|NOPERM|NOREPLICAS|OOM|READONLY"
    r"|TRYAGAIN|UNBLOCKED|MOVED|ASK) |^ERR (?:ACL failure|The user executing the script)"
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


def error_for(reply: Exception) -> StoreUnavailable | CommandError:
    text = str(reply).partition(", with args beginning")[0]  # the arguments may be secret
    return StoreUnavailable(text) if _PASSING.search(text) else CommandError(text)
