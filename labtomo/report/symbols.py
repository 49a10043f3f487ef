"""The symbols of print, for what a terminal must spell in ASCII."""

import re

_STATES = {
    "phi+": "\u03a6\u207a", "phi-": "\u03a6\u207b", "psi+": "\u03a8\u207a", "psi-": "\u03a8\u207b",
    "ghz": "GHZ", **{f"ghz{n}": f"GHZ{chr(0x2080 + n)}" for n in range(2, 7)},
}  # fmt: skip
_TARGET = re.compile(r"(?<= to )(p[hs]i[+-]|ghz[2-6]?)(?=:|$)", re.IGNORECASE)
_MINUS = re.compile(r"(?<=[ (])-(?=[ \d])|^-(?=\d)")

RHO, CHI = "\N{GREEK SMALL LETTER RHO}", "\N{GREEK SMALL LETTER CHI}"


def typeset(text: str) -> str:
    """One of labtomo's own phrases with Greek letters, roots and minus signs."""
    text = _TARGET.sub(lambda found: _STATES[found[0].lower()], text)
    return _MINUS.sub("\N{MINUS SIGN}", text.replace("sqrt2", "\N{SQUARE ROOT}2"))


def bra(label: str) -> str:
    return f"\N{MATHEMATICAL LEFT ANGLE BRACKET}{label}|"


def ket(label: str) -> str:
    return f"|{label}\N{MATHEMATICAL RIGHT ANGLE BRACKET}"
