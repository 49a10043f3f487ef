"""Arrays that were pasted into a text file from Python or MATLAB. Parsed, never executed."""

import re
from typing import Any

from labtomo.errors import InputError
from labtomo.formats.documents import DEEPEST_NESTING, too_deep
from labtomo.formats.quantum_tomography.assignments import complex_number
from labtomo.formats.tables.sheet import check_table_size
from labtomo.formats.text import shorten

_SKIPPED = re.compile(r"(?:[\s;)]|[#%][^\n]*|(?:import|from) [^\n]*|,\s*dtype\s*=\s*[\w.'\"<]+)*+")
_START = re.compile(r"(?:([\w.]++)\s*+=\s*+)?(?:(?:(?:np|numpy)\.)?(?:as)?array\s*+\(\s*+)?")
_SCALAR = re.compile(r"(\w++)[ \t]*+=[ \t]*+([-+.\deE]++)(?=[ \t]*+(?:[;#%\n]|$))")
_TOKEN = re.compile(
    r"(?P<skip>[ \t]+|[#%][^\n]*|,[ \t]*(?:[#%][^\n]*)?\n|,|\.\.\.[ \t]*\n)"
    r"|(?P<sign>[\[\]{};\n])|(?P<text>'[^'\n]*'|\"[^\"\n]*\")|(?P<word>[^\s\[\]{},;#%]+)"
)
_BLANK = re.compile(r"[\[,]\s*+,")


def parse_arrays(text: str, source: str) -> dict[str, Any] | None:
    """The nested lists of a text such as `counts = np.array([[273, 17], ...])`, by name.

    None if the text is anything else. An array without a name is called "".
    """
    found: dict[str, Any] = {}
    at = 0
    value: object
    while (at := _end(_SKIPPED, text, at)) < len(text):
        start = _START.match(text, at)
        assert start
        if text.startswith(("[", "{"), start.end()):
            name = start[1] or ""
            check_table_size(0, 0, 0 if found else len(re.findall(r"[\w'\"][\s,;]", text)), source)
            value, at = _bracketed(text, start.end(), source, is_named=bool(name))
        elif scalar := _SCALAR.match(text, at):
            name, value, at = scalar[1], _number(scalar[2]), scalar.end()
        else:
            return None
        if value is None or name in found:
            return None
        found[name] = value
    return found if any(isinstance(value, list) for value in found.values()) else None


def _bracketed(
    text: str, start: int, source: str, *, is_named: bool
) -> tuple[list[Any] | None, int]:
    """The value of the brackets that open at `start`, and where they end.

    MATLAB's assignments end a row with the line too, where NumPy's `print` only wraps it.
    """
    stack: list[list[list[Any]]] = []
    numbers = 0
    for token in _TOKEN.finditer(text, start):
        sign = token["sign"]
        if sign in ("[", "{"):
            stack.append([[]])
            if len(stack) > DEEPEST_NESTING:
                raise too_deep(source)
        elif sign in ("]", "}"):
            value = _joined(stack.pop(), is_outermost=not stack)
            if not stack:
                if blank := _BLANK.search(text, start, token.end()):
                    raise _error(text, blank.end(), source, "a blank is never read as zero")
                return value, token.end()
            stack[-1][-1].append(value)
        elif sign == ";" or (sign and is_named):
            stack[-1].append([])
        elif token["text"]:
            stack[-1][-1].append(token["text"][1:-1])
        elif token["word"] and (number := _number(token["word"])) is not None:
            stack[-1][-1].append(number)
            numbers += 1
        elif token["word"] and numbers > 1:
            raise _error(text, token.start(), source, f"'{shorten(token[0])}' is not a number")
        elif token["word"]:
            return None, start
    if numbers > 1:
        raise _error(text, len(text.rstrip()), source, "a closing bracket is missing")
    return None, start


def _joined(lines: list[list[Any]], *, is_outermost: bool) -> list[Any]:
    rows = [line for line in lines if line]
    items = [item for row in rows for item in row]
    is_matrix = is_outermost and len(rows) > 1 and not any(isinstance(i, list) for i in items)
    return rows if is_matrix else items


def _number(word: str) -> float | complex | None:
    value = complex_number(word)
    return value.real if value is not None and not value.imag else value


def _end(pattern: re.Pattern[str], text: str, at: int) -> int:
    found = pattern.match(text, at)
    return found.end() if found else at


def _error(text: str, at: int, source: str, cause: str) -> InputError:
    line = text.count("\n", 0, at) + 1
    return InputError(
        f"{source}, line {line}: {cause}. The file is parsed and never executed, so write out the "
        "whole array in plain numbers."
    )
