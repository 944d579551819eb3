"""Puts pydantic's complaints in an operator's words: the cause, then the remedy."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from dispatcher.config.errors import Location

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_EXPECTED = {  # by the first word of the error's type
    "int": "a whole number",
    "float": "a number, such as 0.5",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "text",
    "path": "a file's path",
    "list": "a list, such as [a, b]",
    "tuple": "a list, such as [a, b]",
    "dict": "a mapping of `name: value` lines",
    "model": "a mapping of `key: value` lines",
}
# Only where a number, a switch or a choice was expected is the value repeated: any other may be a secret.
_SAFE_TO_REPEAT = ("int", "float", "finite", "bool", "literal", "greater", "less")


def describe(error: ErrorDetails, model: type[BaseModel]) -> str:
    kind, context, value = error["type"], error.get("ctx", {}), error["input"]
    family = kind.partition("_")[0]
    if kind == "extra_forbidden":
        return _unknown_key(error["loc"], model)
    if kind == "missing":
        return _missing_key(error["loc"], model)
    if kind in ("value_error", "assertion_error"):
        return str(context["error"])
    if family in ("greater", "less"):
        bound, limit = next(iter(context.items()))
        expected = f"{_BOUNDS[bound]} {limit:,.12g}"
    elif kind == "model_type" and (keys := list(_fields_at(error["loc"], model))):
        expected = f"a mapping, such as {{{keys[0]}: ...}}"
    elif kind == "literal_error":
        expected = context["expected"]
    elif kind.endswith("too_short") and context["min_length"] == 1:
        return "is empty; give it a value"
    elif family in _EXPECTED and kind.endswith(("_type", "_parsing", "_number", "_float")):
        expected = _EXPECTED[family]
    else:
        return error["msg"][:1].lower() + error["msg"][1:]
    if value is None:
        return f"has no value; it must be {expected}"
    if isinstance(value, dict | list):
        return f"must be {expected}, not a {'list' if isinstance(value, list) else 'mapping'}"
    return f"must be {expected}" + (f", not {str(value)[:40]!r}" if family in _SAFE_TO_REPEAT else "")


def _unknown_key(location: Location, model: type[BaseModel]) -> str:
    key = str(location[-1])
    known = list(_fields_at(location[:-1], model))
    if ":" in key or "=" in key:
        return "unknown key; write `key: value`, with a space after the colon"
    if key.isdigit():
        return "unknown key; if this is part of a number, write it with a decimal point and no commas"
    if close := difflib.get_close_matches(key.lower().strip(), known, n=1, cutoff=0.7):
        return f"unknown key; did you mean `{close[0]}`?"
    for depth in reversed(range(len(location) - 1)):
        if key in _fields_at(location[:depth], model):
            return "unknown key here; it belongs further out, so indent it less"
    return "unknown key; " + (f"the keys here are {', '.join(known)}" if known else "remove it")


def _missing_key(location: Location, model: type[BaseModel]) -> str:
    field = _fields_at(location[:-1], model).get(str(location[-1]))
    example = f"{location[-1]}: {field.examples[0]}" if field and field.examples else None
    return f"is required; add it, as in `{example}`" if example else "is required; add it"


def _fields_at(location: Location, model: type[BaseModel]) -> dict[str, Any]:
    """The fields of the section at a location."""
    kinds: list[Any] = [model]
    for part in location:
        kinds = [inner for kind in kinds for inner in _step(kind, part)]
    return {
        field.alias or name: field
        for kind in kinds
        if _is_model(kind)
        for name, field in kind.model_fields.items()
    }


def _step(kind: Any, part: str | int) -> Iterator[Any]:
    if _is_model(kind):
        if part in kind.model_fields:
            yield from _alternatives(kind.model_fields[part].annotation)
        else:  # the tag of a union's member
            yield from (
                [kind] if any(part in get_args(f.annotation) for f in kind.model_fields.values()) else []
            )
    elif get_origin(kind) in (dict, list):
        yield from _alternatives(get_args(kind)[-1])


def _alternatives(kind: Any) -> Iterator[Any]:
    """Unwrap unions and `Annotated`."""
    if get_origin(kind) in (None, dict, list):
        yield kind
    else:
        for argument in get_args(kind):
            yield from _alternatives(argument)


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
