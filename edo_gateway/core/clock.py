"""Time as an argument, so that tests can move it."""

import time
from collections.abc import Callable

Clock = Callable[[], float]
"""Returns seconds since the epoch, as `time.time` does."""


def rfc3339(moment: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(int(moment)))
