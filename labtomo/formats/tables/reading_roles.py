"""The names that the columns of a table of analogue readings may have."""

import re

from labtomo.formats.tables.cells import tidy
from labtomo.formats.tables.roles import Role, key

#: Kinds of column that only such a table has.
READING_KINDS = ("reading", "scatter", "samples", "dark_error")

_PORTS = {"t": "0", "transmitted": "0", "r": "1", "reflected": "1"}
_OUTCOME = rf"(?P<outcome>[01]{{1,6}}|{'|'.join(_PORTS)})"
_QUANTITY = r"(?:reading|power|voltage|(?:photo)?current|signal|intensity)s?"
_NAMES = [
    (kind, re.compile(pattern))
    for kind, pattern in (
        ("reading", rf"(?:mean|{_QUANTITY}|mean{_QUANTITY}){_OUTCOME}?"),
        ("reading", rf"{_OUTCOME}(?:{_QUANTITY})?"),
        ("scatter", rf"(?:{_QUANTITY})?(?:scatter|std|stde?v|stddev|sd|sigma){_OUTCOME}?"),
        ("error", rf"(?:{_QUANTITY})?(?:(?:std|standard)?err(?:or)?|sem|uncertainty){_OUTCOME}?"),
        ("samples", rf"(?:n|num)?samples{_OUTCOME}?"),
        ("background", rf"(?:dark|background|offset)(?:{_QUANTITY})?{_OUTCOME}?"),
        ("dark_error", rf"darkerr(?:or)?{_OUTCOME}?"),
    )
]
_METERS_UNIT = r"(?:[pnu\u03bcm]?[WVA]|dBm|a\.u\.)"
# A lone V or A after an underscore is a polarization or an arm.
_UNIT = re.compile(
    rf"\s*[(\[](?:in )?([^()\[\]]*)[)\]]$|(?: in | ?/ ?|[_ ](?![VA]$))({_METERS_UNIT})$"
)


def reading_role(name: str) -> Role | None:
    """The meaning of a header such as `transmitted (mV)` or `scatter_0`."""
    stem = key(_UNIT.sub("", tidy(name[:200])))
    for kind, pattern in _NAMES:
        if found := pattern.fullmatch(stem):
            outcome = found["outcome"] or ""
            return Role(kind, outcome=_PORTS.get(outcome, outcome))
    return None


def unit_of(name: str) -> str:
    """The unit in a header, as it is written there; empty if there is none."""
    found = _UNIT.search(tidy(name[:200]))
    return (found[1] or found[2] or "").strip() if found else ""


def is_meters_unit(unit: str) -> bool:
    return re.fullmatch(_METERS_UNIT, unit, re.IGNORECASE) is not None
