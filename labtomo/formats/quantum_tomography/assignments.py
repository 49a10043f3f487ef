"""The text format: assignments of numbers and lists, in Python's or the website's spelling."""

import json
import re
from typing import Any

from labtomo.errors import InputError
from labtomo.formats.tables.cells import LARGEST_NUMBER, tidy
from labtomo.formats.tables.sheet import check_table_size
from labtomo.formats.text import shorten

#: Assignments that only labtomo reads begin with this. Quantum-Tomography passes over them.
OWN_PREFIX = "labtomo_"

_DEEPEST_NESTING = 3
_TARGET = r"""(?:\w+\.)?conf[ \t]*(?:\[\s*['"](\w+)['"]\s*\]|\.(\w+))|(?:\w+\.)?(\w+)"""
_ASSIGNMENT = re.compile(rf"(?:{_TARGET})[ \t]*=(?!=)[ \t]*", re.IGNORECASE)
_DATA_NAMES = re.compile(r"\b(tomo_input|intensity|intensities|conf)\b", re.IGNORECASE)
_SKIPPED = re.compile(r"(?:[\s;]+|[#%][^\n]*|(?:import|from) [^\n;]*)*")
_ARRAY_CALL = r"(?:(?:np|numpy)\.)?(?:as)?array\s*\(|,\s*dtype\s*=\s*[\w.'\"]+"
_TOKEN = re.compile(
    rf"(?P<skip>[ \t]+|\\\n|[#%][^\n]*|{_ARRAY_CALL}|\))|(?P<sign>[\[\],;\n])"
    r"|(?P<word>\([^()\[\],\n]*\)|[^\s\[\](),;#%]+(?:[ \t]+[-+][ \t]+[^\s\[\](),;#%]+)?|\()"
)


def complex_number(text: str) -> complex | None:
    """A number such as `0.7071j`, `(55+0j)`, `0-0.7071i` or `-i0.707`, or else None."""
    if len(text) > 100 or not re.search(r"\d|^[-+]?[ij]$", text):
        return None
    text = re.sub(r"\s*([-+*])\s*", r"\1", text.lower()).replace("i", "j").strip("()")
    text = re.sub(r"(?<![\d.])1?j\*?([\d.]+(?:e[-+]?\d+)?)", r"\1j", text)
    try:
        value = complex(re.sub(r"\*1?j", "j", text).replace("+-", "-"))
    except ValueError:
        return None
    return value if max(abs(value.real), abs(value.imag)) <= LARGEST_NUMBER else None


def parse_assignments(text: str, source: str) -> tuple[dict[str, Any], list[str]]:
    """Values by lower-case name (`conf.window` for a setting), and warnings about other lines.

    A value is a complex number, a word or a nested list of numbers.
    """
    check_table_size(0, 0, sum(map(text.count, ",; \t\n")) // 2, source)
    text = text if text.isascii() else "\n".join(map(tidy, text.split("\n")))
    values: dict[str, Any] = {}
    skipped = []
    at = 0
    while (at := _end(_SKIPPED, text, at)) < len(text):
        found = _ASSIGNMENT.match(text, at)
        setting = found and (found[1] or found[2])
        name = (f"conf.{setting}" if setting else found[3] if found else "").lower()
        line_end = text.find("\n", at) % (len(text) + 1)
        if found and name.startswith(OWN_PREFIX):
            values[name], at = _own_value(text, found.end(), line_end, source), line_end
        elif found and (setting or name in ("tomo_input", "intensity", "intensities")):
            name = name.replace("intensities", "intensity")
            if name in values and not setting:
                raise _error(text, at, source, f"{name} is given twice. Keep one measurement.")
            values[name], at = _value(text, found.end(), name, source)
        elif _DATA_NAMES.search(line := text[at:line_end]) and not _is_harmless(line):
            raise _error(text, at, source, _not_executed(line))
        else:
            skipped.append(at)
            at = line_end
    warning = f"Line {_line(text, skipped[0])} of {source} was skipped" if skipped else ""
    more = f", as were {len(skipped) - 1} more" if skipped[1:] else ""
    return values, [f"{warning}{more}: only data and settings are read."] if skipped else []


def _is_harmless(line: str) -> bool:
    """A title, or the line that makes the empty table of settings."""
    empty = re.fullmatch(r"conf\s*=\s*(\{\s*\}|dict\(\s*\))\s*;?\s*", line)
    return bool(empty or not re.search(r"[=\[(]", line))


def _own_value(text: str, start: int, end: int, source: str) -> Any:
    try:
        return json.loads(text[start:end])
    except (ValueError, RecursionError):
        raise _error(text, start, source, "the value is damaged. Export the file again.") from None


def _value(text: str, at: int, name: str, source: str) -> tuple[Any, int]:
    """The value that starts at `at`, and where it ends."""
    if name == "conf.rhostart" and text.startswith("]", at):  # The website writes this.
        return [], at + 1
    stack: list[list[Any]] = [[]]
    previous = ""
    while token := _TOKEN.match(text, at):
        start, at, sign = at, token.end(), token["sign"]
        if len(stack) == 1 and (sign == ";" or (sign == "\n" and stack[0])):
            break
        if token["skip"] or sign == "\n":
            continue
        if sign == "," and previous in ("", "[", ","):
            raise _blank(text, start, name, stack, source)
        if sign == "[" and len(stack) <= _DEEPEST_NESTING:
            stack.append([])
        elif sign == "]" and len(stack) > 1:
            closed = stack.pop()
            stack[-1].append(closed)
        elif token["word"] and (number := complex_number(token["word"])) is not None:
            stack[-1].append(number)
        elif token["word"] and len(stack) == 1 and re.fullmatch(r"""['"]?[\w.]*['"]?""", token[0]):
            stack[0].append(token[0].strip("'\"").lower())
        elif sign != ",":
            raise _error(text, start, source, _not_executed(f"{name} = ... {token[0]}"))
        if len(stack[0]) > 1:
            raise _error(text, start, source, _not_executed(f"{name} = ... {token[0]}"))
        previous = sign or "word"
    if len(stack) > 1 or not stack[0]:
        raise _error(text, at - 1, source, f"{name} is cut short, or lacks a closing bracket.")
    return stack[0][0], at


def _blank(text: str, at: int, name: str, stack: list[list[Any]], source: str) -> InputError:
    row = f"row {len(stack[-2]) + 1}, " if len(stack) > 2 else ""
    cause = "is blank, and a blank is never read as zero. Fill it in."
    return _error(text, at, source, f"{row}column {len(stack[-1]) + 1} of {name} {cause}")


def _not_executed(code: str) -> str:
    return (
        f"cannot read '{shorten(code, 60)}'. The file is parsed and never executed, so write "
        "each value as a plain number or a list of numbers, such as 0.7071j or [[1,0],[0,1]]."
    )


def _end(pattern: re.Pattern[str], text: str, at: int) -> int:
    found = pattern.match(text, at)
    return found.end() if found else at


def _line(text: str, at: int) -> int:
    return text.count("\n", 0, at) + 1


def _error(text: str, at: int, source: str, cause: str) -> InputError:
    return InputError(f"{source}, line {_line(text, at)}: {cause}")
