"""JSON on its way into a condition.

CEL's binding would cut a string at a NUL, and a number beyond 64 bits has lost its last digits, so
either could equal a value that it is not. Such a value becomes `UNUSABLE`: a condition that reads
it fails, and every other condition is unaffected.
"""

import re
from typing import Any

import orjson

DEEPEST = 32
LONGEST_LIST = 1024
MOST_VALUES = 8192

Question = dict[str, Any]
"""`subject`, `action`, `resource` and `context`, as in an AuthZEN evaluation request."""

_SEQUENCES = (list, tuple)
_CONTAINERS = (dict, list)
_UNUSABLE_TEXT = re.compile("[\0\ud800-\udfff]")


class _Unusable:
    def __repr__(self) -> str:
        return "a NUL, a lone surrogate, a number beyond 64 bits or too deep a nesting"


UNUSABLE: Any = _Unusable()
UNUSABLE_KEY = "\0"


def usable(value: Any, depth: int = 0) -> Any:
    """A copy that is equal to the value unless some part of it is unusable."""
    if isinstance(value, str):
        is_unusable = "\0" in value if value.isascii() else _UNUSABLE_TEXT.search(value)
        return UNUSABLE if is_unusable else value
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**64 else UNUSABLE
    if isinstance(value, float):
        return value if abs(value) < 2**63 else UNUSABLE
    if value is None:
        return None
    if depth > DEEPEST:
        return UNUSABLE
    if isinstance(value, _SEQUENCES):
        return [usable(item, depth + 1) for item in value]
    copy = {}
    for key, item in value.items():
        if "\0" in key if key.isascii() else _UNUSABLE_TEXT.search(key):
            copy[UNUSABLE_KEY] = UNUSABLE
        else:
            copy[key] = usable(item, depth + 1)
    return copy


def holds_unusable(value: Any) -> bool:
    try:
        orjson.dumps(value)
    except TypeError:
        return True
    return False


def excess_of(members: dict[str, Any]) -> str | None:
    """The limit that a caller's object is over, if any."""
    level: list[Any] = [members]
    count = 0
    for _ in range(DEEPEST):
        below: list[Any] = []
        for container in level:
            if len(container) > LONGEST_LIST:
                return f"holds a list or object with over {LONGEST_LIST} members"
            if (count := count + len(container)) > MOST_VALUES:
                return f"holds over {MOST_VALUES} values"
            items = container.values() if isinstance(container, dict) else container
            below += [item for item in items if isinstance(item, _CONTAINERS)]
        if not (level := below):
            return None
    return f"is nested over {DEEPEST} levels deep"
