"""How options are declared and checked.

A group of options is a `TypedDict` whose entries are annotated with `option`. A function takes a
group as `**options: Unpack[Group]`, which editors complete and mypy checks.
"""

from collections.abc import Mapping
from functools import cache
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from labtomo.errors import InputError, suggestion

Group = TypeVar("Group", bound=Mapping[str, object])

_STRICT = ConfigDict(strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)
_KINDS: Mapping[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
}


def option(text: str, default: object = None, metavar: str = "", **limits: Any) -> Any:
    """An option's help, its default, the word for its value in the help, and its limits."""
    return Field(default, description=text, json_schema_extra={"metavar": metavar}, **limits)


@cache
def declared(group: type) -> dict[str, FieldInfo]:
    """The options of a group, by name."""
    hints = get_type_hints(group, include_extras=True)
    return {name: FieldInfo.from_annotation(hint) for name, hint in hints.items()}


def checked(group: type[Group], given: Mapping[str, object], owner: str) -> Group:
    """The `given` options with the defaults of all others. `owner` is named in a refusal."""
    fields = declared(group)
    options = {name: field.default for name, field in fields.items()}
    for name, value in given.items():
        if name not in fields:
            hint = suggestion(name, fields) if fields else "It takes none."
            raise InputError(f"{owner} has no option '{name}'. {hint}")
        options[name] = checked_value(name, fields[name], value)
    return cast(Group, options)


def checked_value(name: str, field: FieldInfo, value: Any) -> Any:
    """A value that suits its option, with a NumPy scalar turned into Python's own."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    try:
        return _adapter(field).validate_python(plain)
    except ValidationError:
        raise InputError(f"The option {name} must be {_wanted(field)}, not {plain!r}.") from None


@cache
def _adapter(field: FieldInfo) -> TypeAdapter[Any]:
    annotated: Any = Annotated[field.annotation, *field.metadata, None]
    return TypeAdapter(annotated, config=_STRICT)


def _wanted(field: FieldInfo) -> str:
    is_union = get_origin(field.annotation) in (Union, UnionType)
    kinds = [
        f"one of {', '.join(get_args(kind))}" if get_origin(kind) is Literal else _KINDS.get(kind)
        for kind in (get_args(field.annotation) if is_union else [field.annotation])
        if kind is not NoneType
    ]
    words = {"gt": "above", "ge": "from", "le": "up to"}
    limits = [
        f"{word} {getattr(limit, key):g}"
        for key, word in words.items()
        for limit in field.metadata
        if hasattr(limit, key)
    ]
    return " ".join([" or ".join(filter(None, kinds)) or "of another kind", *limits])
