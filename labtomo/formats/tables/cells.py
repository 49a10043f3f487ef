"""What one cell of a table holds: a number, a label or neither."""

import re
import unicodedata
from functools import lru_cache

MARKS = ("point", "comma")
LARGEST_NUMBER = 1e15
#: What joins several corrections or warnings in one cell.
JOINT = " | "


class Stored(str):
    """A number that the file holds as a number, so that its decimal mark is not in doubt."""


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} '_]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(
        rf"(?P<whole>[-+]?(?=[{mark}]?\d)(?:{whole})?)(?:[{mark}](?P<fraction>\d*))?"
        r"(?P<exponent>[eE][-+]?\d{1,3})? ?(?P<unit>s|sec|deg|°)?",
        re.ASCII,
    )


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_LONGEST_NUMBER = 60
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u2018": "'", "\u201c": '"', "\u201d": '"'}
    | dict.fromkeys("\u200b\u200e\u200f\u00ad\u2060")
)
_DECORATION = re.compile(r"""[\s|<>⟨⟩(){}\[\],;_/⊗'"]""")
_DIAGONAL_SYNONYMS = str.maketrans("P+M-", "DDAA")
_FORMULA = r"(?=[\s\"]{0,200}[-=+@\uff1d\uff0b\uff0d\uff20])"
_COMPLEX = re.compile(
    r"\(?(?:[-+]?[\d.]+(?:[eE][-+]?\d+)?)? ?\+?[-+] ?[\d.]+(?:[eE][-+]?\d+)?[ij]\)?"
)
_DARK = re.compile(r"(darks?|background|bg|blocked)[ _]?(counts?)?", re.IGNORECASE)


def tidy(text: str) -> str:
    """A cell without padding, typography and the quotes that mark text in a spreadsheet."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_PLAIN)
    text = text.strip()
    if text.startswith(('="', '"', "'")):
        text = text.removeprefix("=").strip("\"'").strip()
    return re.sub(rf"(?<=[;\t\n])'{_FORMULA}", "", text) if "'" in text else text


def number(cell: str, mark: str, units: tuple[str, ...] = ()) -> float | None:
    """The value of a cell under a decimal mark from `MARKS`. It may end with one of `units`."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    if isinstance(cell, Stored) or (cell.isascii() and cell.isdigit()):
        return float(cell)
    found = _NUMBER[mark].fullmatch(cell)
    if not found or (found["unit"] and found["unit"] not in units):
        return None
    whole = re.sub(r"[^-\d]", "", found["whole"])
    return float(f"{whole}.{found['fraction'] or 0}{found['exponent'] or ''}")


def is_number(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and any(_NUMBER[mark].fullmatch(cell) for mark in MARKS)


def repeats(cell: str) -> list[str] | None:
    """The numbers in a cell that lists several, such as `211;201;247` or `[211, 201, 247]`."""
    if cell.startswith("[") and cell.endswith("]"):
        parts = re.split(r"\s*[,;]\s*|\s+", cell[1:-1].strip())
    elif ";" in cell:
        parts = [part.strip() for part in cell.split(";")]
    else:
        return None
    return parts if all(map(is_number, parts)) else None


def has_numbers(cell: str) -> bool:
    return is_number(cell) or repeats(cell) is not None


def is_complex(cell: str) -> bool:
    """Whether a cell is like `0.7-0.7i` or `(1+0j)`, as MATLAB and NumPy write them."""
    return len(cell) <= 2 * _LONGEST_NUMBER and _COMPLEX.fullmatch(cell) is not None


def is_dark(cell: str) -> bool:
    """Whether a cell marks the row that was counted with the source blocked."""
    return _DARK.fullmatch(cell) is not None


@lru_cache(maxsize=4096)
def letters(cell: str) -> str | None:
    """A projection (HVDARL) or a Pauli product (IZXY) as capitals, from such as `|h,v>`."""
    # P stands for D, but P(HV) and P_HV are probabilities.
    if len(cell) > 30 or re.match(r"[Pp](\(|_[^\W_]{2})", cell):
        return None
    text = _DECORATION.sub("", cell.upper())
    if re.fullmatch(r"[A-Z](-[A-Z])+", text):
        text = text.replace("-", "")
    text = text.translate(_DIAGONAL_SYNONYMS)
    return text if re.fullmatch(r"[HVDARL]{1,12}|(?!I*$)[IZXY]{1,12}", text) else None


def pauli_or_letters(cell: str) -> str | None:
    """As `letters`, and also the identity, which alone would not mark a cell as a label."""
    text = _DECORATION.sub("", cell[:30].upper())
    return text if re.fullmatch("I{1,12}", text) else letters(cell)


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet shows and does not evaluate. `tidy` undoes the protection."""
    # A semicolon or a tab starts a new cell where it is the list separator.
    return re.sub(rf"(^|[;\t\r\n]){_FORMULA}", r"\1'", text)
