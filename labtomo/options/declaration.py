"""How options are declared and checked.

A group of options is a `TypedDict` whose entries are annotated with `option`. A function takes a
group as `**options: Unpack[Group]`, which editors complete and mypy checks. A type in quotes is
one that would slow `labtomo --help` by its import; such a value is checked where it is used.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from types import UnionType
from typing import Annotated, Any, ForwardRef, Literal, TypeVar, Union, cast, get_args, get_origin

from labtomo.errors import InputError, suggestion

Group = TypeVar("Group", bound=Mapping[str, object])

_KINDS: Mapping[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
}
_LIMITS = {"gt": "above", "ge": "from", "le": "up to"}


@dataclass(frozen=True, eq=False)
class Option:
    """All that is known of one option.

    Attributes:
        description: Its help, in whole sentences.
        default: Its value when it is not given.
        metavar: The word for its value in the help of the command line.
        label: What a form calls it.
        flag: The name of its flag if that differs from its own, or None for no flag.
        parse: Makes its value from text, such as that of its flag.
        limits: `gt`, `ge` and `le`, as pydantic takes them.
        annotation: Its type.
    """

    description: str
    default: Any = None
    metavar: str = ""
    label: str = ""
    flag: str | None = ""
    parse: Callable[[str], object] | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    annotation: Any = Any

    @property
    def kinds(self) -> tuple[Any, ...]:
        """The types that its value may have."""
        is_union = get_origin(self.annotation) in (Union, UnionType)
        return get_args(self.annotation) if is_union else (self.annotation,)

    @property
    def choices(self) -> list[Any]:
        return [c for kind in self.kinds if get_origin(kind) is Literal for c in get_args(kind)]

    @property
    def help(self) -> str:
        if not self.default or self.default is True:
            return self.description
        return f"{self.description} Default: {str(self.default).removesuffix('.0')}."


def option(text: str, default: object = None, metavar: str = "", **more: Any) -> Option:
    """An option's help, its default, the word for its value, and its limits and other fields."""
    limits = {key: more.pop(key) for key in _LIMITS if key in more}
    return Option(text, default, metavar, limits=limits, **more)


@cache
def declared(owner: Any) -> dict[str, Option]:
    """The options of a group or of a function, by name."""
    options: dict[str, Option] = {}
    for name, hint in owner.__annotations__.items():
        if get_origin(hint) is Annotated and isinstance(get_args(hint)[1], Option):
            kind, found = get_args(hint)
            options[name] = replace(found, annotation=Any if type(kind) is ForwardRef else kind)
        elif name == "options" and get_args(hint):
            options |= declared(get_args(hint)[0])
    return options


def checked(group: type[Group], given: Mapping[str, object], owner: str) -> Group:
    """The `given` options with the defaults of all others. `owner` is named in a refusal."""
    defaults = {name: option.default for name, option in declared(group).items()}
    return cast(Group, {**defaults, **checked_given(group, given, owner)})


def checked_given(group: type[Group], given: Mapping[str, object], owner: str) -> Group:
    """The `given` options alone."""
    options = declared(group)
    require_known(given, options, owner)
    return cast(Group, {name: checked_value(name, options[name], given[name]) for name in given})


def split(group: type[Group], given: Mapping[str, object]) -> tuple[Group, dict[str, Any]]:
    """Those of the `given` options that belong to `group`, and the rest."""
    rest = dict(given)
    return cast(Group, {name: rest.pop(name) for name in declared(group) if name in rest}), rest


def require_known(given: Collection[str], known: Collection[str], owner: str) -> None:
    if unknown := [name for name in given if name not in known]:
        hint = suggestion(unknown[0], known) if known else "It takes none."
        raise InputError(f"{owner} has no option '{unknown[0]}'. {hint}")


def checked_value(name: str, option: Option, value: Any) -> Any:
    """A value that suits its option, with a NumPy scalar turned into Python's own."""
    if option.annotation is Any:
        return value
    plain = value.item() if getattr(value, "shape", None) == () else value
    if option.parse and isinstance(plain, str):
        plain = option.parse(plain)
    if isinstance(plain, str) and plain.lower() in option.choices:
        plain = plain.lower()
    if option.annotation is bool and isinstance(plain, int) and plain in (0, 1):
        return bool(plain)
    try:
        return _validator(option)(plain)
    except ValueError:
        raise InputError(f"The option {name} must be {_wanted(option)}, not {plain!r}.") from None


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@lru_cache(maxsize=256)
def _validator(option: Option) -> Callable[[Any], Any]:
    from pydantic import ConfigDict, Field, TypeAdapter

    limits: dict[str, Any] = dict(option.limits)
    annotated: Any = Annotated[option.annotation, Field(**limits)]
    strict = ConfigDict(strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)
    return TypeAdapter(annotated, config=strict).validate_python


def _wanted(option: Option) -> str:
    kinds = [f"one of {', '.join(map(str, option.choices))}"] if option.choices else []
    kinds += [_KINDS[kind] for kind in option.kinds if kind in _KINDS]
    if {int, float} <= set(option.kinds):
        kinds.remove(_KINDS[int])
    limits = [f"{_LIMITS[key]} {limit:g}" for key, limit in option.limits.items()]
    return " ".join([" or ".join(kinds) or "of another kind", *limits])
