"""The commonest conditions, answered without the trip into CEL, which costs several times more.

It knows comparisons of short strings, integers and booleans, `in`, `has`, `!`, `&&` and `||`. It
looks at every operand, and answers only when each is there and of the expected type. All else,
every failure included, is left to CEL.
"""

import operator
from collections.abc import Callable
from typing import Any

from edo_gateway.conditions.reads import VARIABLES
from edo_gateway.conditions.syntax import Call, Constant, ListOf, Name, Node, Select
from edo_gateway.conditions.values import Question, usable

LONGEST_TEXT = 4096
_MOST_NODES = 200

_Part = Callable[[Question], Any]

_SCALARS = (str, int, bool)
# Each takes two values of one type, which must be among these.
_BINARY: dict[str, tuple[Callable[[Any, Any], bool], tuple[type, ...]]] = {
    "_&&_": (operator.and_, (bool,)),
    "_||_": (operator.or_, (bool,)),
    "_==_": (operator.eq, _SCALARS),
    "_!=_": (operator.ne, _SCALARS),
    "_<_": (operator.lt, (int,)),
    "_<=_": (operator.le, (int,)),
    "_>_": (operator.gt, (int,)),
    "_>=_": (operator.ge, (int,)),
    "startsWith": (str.startswith, (str,)),
    "endsWith": (str.endswith, (str,)),
}


class _ForCelError(Exception):
    pass


class Shortcut:
    def __init__(self, tree: Node) -> None:
        self._nodes = 0
        try:
            self._whole: _Part | None = self._part(tree)
        except _ForCelError:
            self._whole = None

    def answer(self, question: Question) -> bool | None:
        """None where only CEL can tell."""
        if self._whole is None:
            return None
        try:
            value = self._whole(question)
        except (_ForCelError, KeyError, TypeError):  # the last two: a member is not there
            return None
        return value if type(value) is bool else None

    def _part(self, node: Node) -> _Part:
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise _ForCelError
        match node:
            case Constant():
                constant = _constant(node)
                return lambda _question: constant
            case Call(function, [one, Constant() as other]) if function in _BINARY:
                self._nodes += 1
                return _against(*_BINARY[function], self._part(one), _constant(other))
            case Call(function, [one, other]) if function in _BINARY:
                return _binary(*_BINARY[function], self._part(one), self._part(other))
            case Call("!_", [operand]):
                return _against(operator.eq, (bool,), self._part(operand), False)
            case Call("@in", [Constant(str()) as sought, holder]):
                return _holding(list, _path(holder), _constant(sought))
            case Call("@in", [sought, ListOf(items)]):
                return _among(self._part(sought), frozenset(map(_constant, items)))
            case Select(holder, field, True):
                return _holding(dict, _path(holder), field)
        return _scalar_at(_path(node))


def _constant(node: Node) -> str | int:
    match node:
        case Constant(str(text)) if "\0" not in text:
            return text
        case Constant(integer=int(integer)):
            return integer
    raise _ForCelError


def _path(node: Node) -> tuple[str, ...]:
    match node:
        case Name(name) if name in VARIABLES:
            return (name,)
        case Select(operand, field, False) | Call("_[_]", [operand, Constant(str(field))]):
            if "\0" not in field:
                return (*_path(operand), field)
    raise _ForCelError


def _scalar_at(path: tuple[str, ...]) -> _Part:
    def read(value: Any) -> Any:
        for name in path:
            value = value[name]
        if type(value) is str:
            if len(value) <= LONGEST_TEXT and usable(value) is value:
                return value
        elif type(value) is bool or (type(value) is int and -(2**63) <= value < 2**63):
            return value
        raise _ForCelError

    return read


def _holding(kind: type[list[Any] | dict[str, Any]], path: tuple[str, ...], sought: Any) -> _Part:
    def holds(value: Any) -> bool:
        for name in path:
            value = value[name]
        if type(value) is not kind:
            raise _ForCelError
        return sought in value

    return holds


def _among(sought: _Part, constants: frozenset[str | int]) -> _Part:
    def is_among(question: Question) -> bool:
        if type(value := sought(question)) is not str:  # in Python, 1 == True
            raise _ForCelError
        return value in constants

    return is_among


def _against(
    function: Callable[[Any, Any], bool], kinds: tuple[type, ...], left: _Part, constant: str | int
) -> _Part:
    if (kind := type(constant)) not in kinds:
        raise _ForCelError

    def compare(question: Question) -> bool:
        if type(value := left(question)) is not kind:
            raise _ForCelError
        return function(value, constant)

    return compare


def _binary(
    function: Callable[[Any, Any], bool], kinds: tuple[type, ...], left: _Part, right: _Part
) -> _Part:
    def apply(question: Question) -> bool:
        one, other = left(question), right(question)
        if type(one) is not type(other) or type(one) not in kinds:
            raise _ForCelError
        return function(one, other)

    return apply
