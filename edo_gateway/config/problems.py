"""Validating a document, and telling each mistake by its key. Values are never repeated."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from edo_gateway.config.errors import ConfigError, suggestion
from edo_gateway.config.section import Section, types_within

M = TypeVar("M", bound=BaseModel)
Location = tuple[str | int, ...]

_MOST_PROBLEMS = 20
_MENDS = {
    "missing": "is required; add it",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "list_type": "must be a list: write [...], or [[name]] above each table",
    "is_instance_of": "must be a list: write [...], or [[name]] above each table",
    "sequence_str": "must be a list: write [...], or [[name]] above each table",
    "string_type": "must be text in quotes",
    "path_type": "must be a path in quotes",
    "bool_parsing": "must be true or false",
    "int_parsing": "must be a whole number",
}


def validated(
    model: type[M], document: Any, folder: Path, source_of: Callable[[Location], str]
) -> M:
    """The model, with relative paths starting at `folder`. `source_of` names a key's origin."""
    try:
        return model.model_validate(document, context={"folder": folder})
    except ValidationError as invalid:
        errors = invalid.errors(include_input=False)[:_MOST_PROBLEMS]
        lines = [f"{source_of(error['loc'])}: {_describe(model, error)}" for error in errors]
        raise ConfigError("\n".join(lines)) from None


def section_at(model: type[BaseModel], location: Sequence[str | int]) -> type[BaseModel] | None:
    """The class of the table at a location, if the settings have such a table."""
    for part in location:
        if isinstance(part, str):
            if part not in model.model_fields:
                return None
            kinds = types_within(model.model_fields[part].annotation)
            inner = next(
                (k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None
            )
            if inner is None:
                return None
            model = inner
    return model


def keys_of(model: type[BaseModel]) -> list[str]:
    secrets = model.secret_fields() if issubclass(model, Section) else ()
    return [*model.model_fields, *(f"{name}_file" for name in secrets)]


def _describe(model: type[BaseModel], error: ErrorDetails) -> str:
    location = error["loc"]
    if error["type"] == "extra_forbidden":
        mend = "is not a setting" + _hint(model, location)
    else:
        message = error["msg"].removeprefix("Value error, ").replace("Input should", "must", 1)
        mend = _MENDS.get(error["type"], message)
    key = "".join(map(_step, location))
    return f"{key.lstrip('.')}: {mend}" if key else mend


def _step(part: str | int) -> str:
    if isinstance(part, int):
        return f"[{part}]"
    if part == "[key]":  # pydantic's mark for a fault in the key before it
        return ""
    return f".{part}" if part.isprintable() else f".{part!a}"


def _hint(model: type[BaseModel], location: Location) -> str:
    typed = str(location[-1])
    if len(location) > 1 and typed in keys_of(model):
        return " of this table; move it above the file's first [table]"
    section = section_at(model, location[:-1])
    return suggestion(typed, keys_of(section) if section else ()) or "; remove it"
