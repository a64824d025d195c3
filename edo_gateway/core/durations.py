"""Lengths of time as people type them."""

import math
import re

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,6})?) ?(ms|s|m|h|d)?")
_LONGEST = 3650 * 86400


def parse_duration(value: object) -> float:
    """Seconds, from a number of seconds or from text such as "90s", "15m", "24h" or "7d"."""
    seconds = math.nan
    if isinstance(value, str):
        if match := _DURATION.fullmatch(value.strip()):
            seconds = float(match[1]) * _UNITS[match[2] or "s"]
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    if not 0 <= seconds <= _LONGEST:
        raise ValueError(
            'write a duration of at most 3650 days, such as "90s", "15m", "24h", "7d" '
            "or a number of seconds"
        )
    return float(seconds)
