"""TOML and JSON that people wrote or edited, and its validation against a pydantic model."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from labtomo.errors import InputError, suggestion
from labtomo.formats.text import MEGABYTE, FilePath, decode, read_bytes, shorten

DEEPEST_NESTING = 20

Model = TypeVar("Model", bound=BaseModel)

_MOST_PROBLEMS_SHOWN = 5
_TOML_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb]", 'Type straight quotes (") for curly ones.'),
    (
        r'"[^"]*\\',
        "Between double quotes a backslash starts an escape: put a Windows path in single "
        "quotes, as in 'C:\\lab\\calibration', or write it with forward slashes.",
    ),
    (r"=\s*[-+]?\d+,\d+\s*(#.*)?$", "Write numbers with a decimal point and no comma, as in 22.5."),
    (r"[\u2212\u2013\u2014]\s*\d", "Type a plain minus sign (-) for the dash."),
    (r"[\u00a0\u202f\u3000\u200b]", "The line holds an invisible special space: type it again."),
    (r"=\s*[-+]?\.\d|=\s*[-+]?\d+\.\s*(#.*)?$", "A decimal point needs a digit on each side."),
    (r"=\s*[-+]?0\d", "Write numbers without leading zeros."),
    (r"=\s*[-+]?[\d.]+\s*[^\d\s.#,\]}]", "Give the number alone: its unit is named in the key."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"=\s*(#.*)?$", "Give the key a value, or delete the line."),
    (r"=\s*[A-Za-z/\\]", 'Text needs quotes, as in address = "COM3".'),
)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The tables of a TOML text. A syntax error is reported with its line and a likely cure."""
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep(source) from None
    except ValueError as error:
        message = f"{source} is not valid TOML: {error}."
        if where := re.search(r"at line (\d+)|at end of document", str(error)):
            line = text.split("\n")[int(where[1] or 0) - 1]
            hints = (hint for pattern, hint in _TOML_HINTS if re.search(pattern, line[:500]))
            message += f" The line is: {shorten(line, 80)}\n{next(hints, '')}"
        raise InputError(message.strip()) from None
    for location, value in _leaves(document, source):
        # "C:\temp\new" is valid TOML, with a tab and a line break in it.
        if isinstance(value, str) and re.match(r"[^\n]*[\t\b\f]|([A-Za-z]:|\.\.?)[\r\n]", value):
            raise InputError(
                f"{source}: {_key_path(document, location)} holds a control character. "
                f"{_TOML_HINTS[1][1]}"
            )
    return document


def read_toml(path: FilePath) -> dict[str, Any]:
    """The tables of a TOML file of up to 1 MB, in any usual encoding."""
    raw = read_bytes(path, MEGABYTE)
    text = decode(raw, str(path))
    try:
        return parse_toml(text, str(path))
    except InputError:
        if not _fails_by_its_code_page(raw):
            raise
    raise InputError(
        f"{path} has letters in a code page that is not this computer's, such as a Japanese or "
        "Chinese one. Save it again as UTF-8."
    )


def _fails_by_its_code_page(raw: bytes) -> bool:
    """The second byte of such a letter may be that of a backslash."""
    if raw.decode(errors="ignore").encode() == raw:
        return False
    try:
        tomllib.loads(re.sub(rb"[\x80-\xff]\\?", b"x", raw).decode())
    except (ValueError, RecursionError):
        return False
    return re.search(rb"[\x80-\xff]\\", raw) is not None


def parse_json(text: str, source: str) -> Any:
    """The value of a JSON text. A key that is given twice is refused."""

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise ValueError(f"the key '{shorten(key)}' is given twice")
            found[key] = value
        return found

    try:
        document = json.loads(text, object_pairs_hook=distinct)
    except RecursionError:
        raise too_deep(source) from None
    except ValueError as error:
        raise InputError(f"{source} is not valid JSON: {error}.") from None
    check_nesting(document, source)
    return document


def check_nesting(value: object, source: str) -> None:
    """Refuse tables and lists that lie more than `DEEPEST_NESTING` deep."""
    level = [value]
    for _ in range(DEEPEST_NESTING):
        tables = [item.values() for item in level if isinstance(item, dict)]
        lists = [item for item in level if isinstance(item, list)]
        level = [child for children in (*tables, *lists) for child in children]
    if any(isinstance(item, dict | list) for item in level):
        raise too_deep(source)


def check_format(found: object, newest: int, source: str) -> None:
    """Refuse a file whose format version is later than `newest`."""
    if isinstance(found, int | float) and found > newest:
        raise InputError(
            f"{source} has format {found}, but this labtomo reads formats up to {newest}. "
            "Upgrade labtomo to read it."
        )


def validate(model: type[Model], document: object, source: str) -> Model:
    """`document` as an instance of `model`, or one message that names `source` and each bad key."""
    check_nesting(document, source)
    try:
        return model.model_validate(document)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the suggestion is the more useful message.
        errors = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    problems = [_explain(model, document, item) for item in errors[:_MOST_PROBLEMS_SHOWN]]
    if len(errors) == 1:
        raise InputError(f"{source}: {problems[0]}")
    more = ["..."] if len(errors) > len(problems) else []
    raise InputError("\n  ".join([f"{source} has {len(errors)} problems:", *problems, *more]))


def _explain(model: type[BaseModel], document: object, error: ErrorDetails) -> str:
    location, given, kind = error["loc"], error["input"], error["type"]
    where = _key_path(document, location) or "the top level"
    if kind == "extra_forbidden":
        keys = _keys_at(model, location[:-1])
        return f"{where} is not a known key. {suggestion(str(location[-1]), keys) if keys else ''}"
    if kind == "missing":
        return f"{where} is missing. Add it."
    if kind == "value_error":
        return f"{where}: {error['msg'].removeprefix('Value error, ')}."
    if kind in ("model_type", "dict_type"):
        return f"{where} must be a table of keys, not {_describe(given)}."
    if kind == "list_type" and isinstance(given, Mapping):
        heading = ".".join(part for part in location if isinstance(part, str))
        return f"{where} must be a list. In TOML, head each entry [[{heading}]]."
    if kind == "string_pattern_mismatch":
        return f"{where} may hold up to 40 letters, digits, - and _, but is {_describe(given)}."
    rule = re.sub(r"^(Input|List|String) should", "must", error["msg"]).replace("a valid ", "a ")
    rule = rule.replace("a integer", "a whole number").replace(" after validation", "")
    message = f"{where} {rule}" + ("." if ", not " in rule else f", not {_describe(given)}.")
    if isinstance(given, str) and kind in ("float_type", "int_type"):
        message += " Write the number without quotes or unit, and with a decimal point."
    return message


def _describe(value: object) -> str:
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "a table"
    return shorten(repr(value) if isinstance(value, str) else str(value))


def _key_path(document: object, location: tuple[int | str, ...]) -> str:
    """Such as `arms[1].elements[0].zero_deg (in B.hwp)`."""
    path, names, value = "", [], document
    for part in location:
        path += f"[{part}]" if isinstance(part, int) else f".{shorten(part)}"
        if isinstance(value, list) and isinstance(part, int) and part < len(value):
            value = value[part]
        else:
            value = value.get(part) if isinstance(value, Mapping) else None
        if isinstance(value, Mapping) and isinstance(value.get("name"), str):
            names.append(shorten(value["name"]))
    return path.lstrip(".") + (f" (in {'.'.join(names)})" if names else "")


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _leaves(
    value: object, source: str, location: tuple[int | str, ...] = ()
) -> Iterator[tuple[tuple[int | str, ...], object]]:
    if len(location) > DEEPEST_NESTING:
        raise too_deep(source)
    if isinstance(value, dict | list):
        for key, child in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(child, source, (*location, key))
    else:
        yield location, value


def too_deep(source: str) -> InputError:
    return InputError(
        f"{source} is nested deeper than the limit of {DEEPEST_NESTING} levels. "
        "Check that it is the right file."
    )
