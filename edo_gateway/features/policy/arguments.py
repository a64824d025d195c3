"""The arguments of an operation, as far as rules read them. No I/O.

Some servers match an argument's name in any case, so `Force` is also judged as `force`.
"""

from collections.abc import Mapping
from typing import Any

from edo_gateway.conditions.reads import Reads, below, by_name, union
from edo_gateway.conditions.values import excess_of, usable
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.strict_json import caseless

Given = Mapping[str, Any]

_CONTAINERS = frozenset({dict, list})


class Arguments:
    def __init__(self, of_question: Reads) -> None:
        self._reads = below(of_question, ("action", "properties", "arguments"))
        names = by_name(self._reads)
        self._names = None if names is None else set(map(caseless, names))
        has_one_spelling = len(names or ()) == len(self._names or ())
        self._as_read = frozenset(names if names and has_one_spelling else ())

    def that_count(self, given: Given) -> Given:
        if (names := self._names) is None:
            return given
        return {k: v for k, v in given.items() if caseless(k) in names} if names else {}

    def readings(self, counted: Given) -> list[Given]:
        """Ready for conditions. Each must be permitted."""
        is_flat = _CONTAINERS.isdisjoint(map(type, counted.values()))
        if is_flat and self._as_read.issuperset(counted):
            return [{name: usable(value) for name, value in counted.items()}]
        if excess := excess_of(dict(counted)):
            raise Refusal(400, "request_too_complex", f"What rules read of the arguments {excess}.")
        respelled = _respelled(counted, self._reads)
        return [usable(counted)] if respelled == counted else [usable(counted), usable(respelled)]


def _respelled(value: Any, reads: Reads) -> Any:
    """With each member under the name that rules read it by, where only the case differs."""
    if not reads or not isinstance(value, dict | list):
        return value
    inner: Mapping[str, Reads] = reads if isinstance(reads, dict) else dict.fromkeys(reads)
    of_any: Reads = {}
    for name in (name for name in inner if name.startswith("\0")):
        of_any = union(of_any, inner[name])
    if isinstance(value, list):
        return [_respelled(item, of_any) for item in value]
    respelled = dict(value)
    given = {caseless(name): name for name in value}
    for name, of_member in inner.items():
        if (spelled := given.get(caseless(name))) is not None:
            respelled[name] = _respelled(value[spelled], of_member)
    return respelled
