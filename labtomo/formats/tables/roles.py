"""The names that a column of a counts table may have, and what each one means."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import degrees

from labtomo.errors import InputError
from labtomo.formats.tables.cells import tidy

ARMS = "ABCDEF"

#: Columns that say one thing about the whole file. Exports write them.
FACTS = ("simulated", "partial", "handedness", "experiment", "prepared", "corrections", "warnings")
#: The same, but other tables may have anything under these names.
ABOUT = ("sample", "started", "scanned", "scannedvalue")
#: Kinds of column that hold counts, or else rates.
COUNTED = ("counts", "singles", "heralds", "background", "clicks")
#: Kinds of column that hold the angle of an element.
ANGLES = ("qwp", "hwp", "polarizer")
#: Kinds whose names, such as alpha, P1, NA or Err, may as well stand above labels or in a cell.
VAGUE = ("angle", "polarizer", "side", "frequency", "expectation", "error", "shots")

_RATES = {"hz": 1.0, "cps": 1.0, "/s": 1.0, "1/s": 1.0, "s-1": 1.0, "s^-1": 1.0, "/sec": 1.0}
_RATES |= {"counts/s": 1.0, "khz": 1e3, "kcps": 1e3, "mhz": 1e6, "mcps": 1e6}
_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6}
_SECONDS |= {"\u03bcs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0, "minutes": 60.0, "h": 3600.0}
_DEGREES = {"deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": degrees(1), "radians": degrees(1)}
_UNITS = {"time": _SECONDS, "elapsed": _SECONDS} | dict.fromkeys((*ANGLES, "angle"), _DEGREES)
_UNITS |= dict.fromkeys((*COUNTED, "side"), _RATES)

_ARM_ORDER = {name: str(n) for n, name in enumerate(ARMS.lower(), start=1)}
_ARM_ORDER |= {"alice": "1", "signal": "1", "s": "1", "first": "1", "bob": "2", "idler": "2"}
_ARM_ORDER |= {"i": "2", "second": "2", "charlie": "3"}
_ARM = rf"(?:qubit|q|arm|photon|side)?(?P<arm>\d|{'|'.join(_ARM_ORDER)})"
_COUNTS = r"(?:raw|measured|photon)?(?:coinc(?:idences?|s)?(?:counts?)?|counts?|cnts?|cts|cc|c|n)"
_OUTCOME = r"(?P<outcome>[01]{1,6}|[-+]{1,6}|[hv]{2,6}|[tr]{2,6}|(?:[a-f][01]){2,6})"
_LABEL = r"(?:projections?|projectors?|proj|bas[ie]s|labels?|settings?|measurement(?:basis)?|meas"
_LABEL += r"|pol(?:ari[sz](?:ation|er))?|analy[sz]er|paulis?|observables?)"
_QUARTER = r"(?:qwp|quarter(?:wave)?(?:plate)?|(?:lambda|\u03bb|l)4)(?:angle)?"
_HALF = r"(?:hwp|half(?:wave)?(?:plate)?|(?:lambda|\u03bb|l)2)(?:angle)?"
_POLARIZER = r"(?:pol(?:ari[sz]er)?|lp)(?:angle)?"
_ANGLE = r"(?:angle|theta|\u03b8|analy[sz]er(?:angle)?)"
_GREEK_ARMS = {"alpha": "1", "\u03b1": "1", "beta": "2", "\u03b2": "2", "gamma": "3", "\u03b3": "3"}
# The cells and the other columns settle what an "arm", a "side" and an "angle" are.
_NAMES = [
    (kind, re.compile(pattern))
    for kind, pattern in (
        ("clicks", r"n(?P<outcome>\d{1,4})"),
        ("counts", rf"{_COUNTS}{_OUTCOME}?|countsraw|clicks|events|pairs|ab"),
        ("counts", _OUTCOME),
        ("counts", r"(?P<outcome>transmitted|reflected)(?:counts?)?"),
        ("time", r"(?:integration|int|acquisition|acq|live|dwell|exposure|gate|count(?:ing)?)time"),
        ("time", r"(?:measurement|collection)time|time|t|duration|dwell|exposure|integration|gate"),
        ("time", r"seconds|secs?|meastime|t(?:meas|int|acq|gate)"),
        ("singles", r"(?:singles?|s|n)?(?P<arm>[a-f])(?P<port>[012])"),
        ("singles", rf"(?:singles?(?:counts?)?|s){_ARM}"),
        ("singles", rf"{_ARM}singles?"),
        ("side", r"(?:counts?|cnts?|cts|n)(?P<arm>a|b|alice|bob|signal|idler)"),
        ("counts", rf"{_COUNTS}ab"),
        ("heralds", r"heralds?"),
        ("background", rf"(?:background|accidentals?|acc|darks?)(?:counts?)?{_OUTCOME}?"),
        ("weight", rf"(?:weight|relativeintensity){_OUTCOME}?"),
        ("label", rf"{_LABEL}(?:{_ARM})?"),
        ("label", rf"{_ARM}{_LABEL}"),
        ("input", r"input(?:state)?|preparation|prep"),
        ("outcome", r"outcome"),
        ("qwp", rf"(?:angle|theta)?{_QUARTER}(?:{_ARM})?(?:angle)?"),
        ("qwp", rf"{_ARM}{_QUARTER}"),
        ("hwp", rf"(?:angle|theta)?{_HALF}(?:{_ARM})?(?:angle)?"),
        ("hwp", rf"{_ARM}{_HALF}"),
        ("polarizer", rf"(?:angle|theta)?{_POLARIZER}(?:{_ARM})?(?:angle)?"),
        ("polarizer", rf"{_ARM}{_POLARIZER}"),
        ("arm", _ARM),
        ("angle", rf"{_ANGLE}?(?:{_ARM})?(?<=.)"),
        ("angle", rf"{_ARM}{_ANGLE}"),
        ("angle", rf"(?:angle)?(?P<arm>{'|'.join(_GREEK_ARMS)})"),
        ("operator", r"(?P<arm>[a-f])(?P<port>\d{1,2})(?P<outcome>[ixyz])"),
        ("frequency", rf"(?:prob(?:abilit(?:y|ies)|s)?|freq(?:uenc(?:y|ies)|s)?){_OUTCOME}?"),
        ("frequency", rf"[pf]{_OUTCOME}"),
        ("expectation", r"exp(?:ect(?:ation)?)?(?:val(?:ue)?)?s?|evs?|e|correlat(?:ion|or)s?"),
        ("error", r"(?:std|standard)?err(?:or)?s?|stds?|stdev|sem|sigma|uncertaint(?:y|ies)"),
        ("shots", r"(?:n|num|total)?(?:shots|trials)|totalcounts|ntot(?:al)?"),
        ("mean_photons", r"meanphotons?(?:number)?"),
        ("elapsed", r"elapsed"),
        ("pass", r"pass"),
        *((fact, fact) for fact in (*FACTS, *ABOUT)),
        ("ignore", r"ignore|notes?|comments?|remarks?|date(?:time)?|timestamp|index|idx|no|nr"),
        ("ignore", r"row|number|step|id|repeat|trial|total|sum|unnamed\d*"),
    )
]
_BITS = str.maketrans("+ht-vr", "000111", "abcdef")


@dataclass(frozen=True)
class Role:
    """What a column holds.

    `arm` and `port` only sort the columns of a kind. `outcome` has a digit per qubit. `scale`
    turns the values into seconds, degrees or hertz, and is None if the name gives no unit.
    """

    kind: str
    arm: str = ""
    port: str = ""
    outcome: str = ""
    scale: float | None = None

    @property
    def slot(self) -> tuple[str, str, str, str]:
        """What no two columns may share."""
        return self.kind, self.arm, self.port, self.outcome

    @property
    def meaning(self) -> str:
        """Such as `counts of outcome 01` or `hwp of arm 2`, for people."""
        parts = {"outcome": self.outcome, "port": self.port, "arm": self.arm}
        words = [f"{name} {value}" for name, value in parts.items() if value]
        meaning = " of ".join([self.kind.replace("_", " "), *words])
        return f"{meaning}, as a rate" if self.kind in COUNTED and self.scale else meaning


def key(name: str) -> str:
    """A column's name without letter case, blanks and punctuation."""
    name = re.sub(r"(?<=\w)-(?=\w)", "", tidy(name[:200]).casefold())
    return re.sub(r"[^\w+-]|_", "", name)


def role_of(name: str, photon_numbers: bool = False, *, is_numeric: bool = False) -> Role | None:
    """The meaning of a header such as `HWP 2 (deg)`.

    `photon_numbers` decides what `n1` is. A column that `is_numeric` holds no labels, so `pol_a`
    is then the angle of a polarizer.
    """
    text = re.sub(r"[(\[](-|1|counts)[)\]]$", "", tidy(name[:200]).casefold()).strip()
    stem, unit = _split_unit(text)
    for candidate, given in ((stem, unit), (text, "")):
        bare = re.sub(r"rates?|persec(ond)?|^cps$", "", key(candidate))
        if bare != key(candidate):
            bare, given = bare or "counts", given or "hz"
        for kind, pattern in _NAMES:
            if (kind == "clicks" and not photon_numbers) or (kind == "label" and is_numeric):
                continue
            if found := pattern.fullmatch(bare):
                scale = _scale(kind, given)
                if scale or not given:
                    return _role(kind, found.groupdict(), scale)
    return None


def scale_of(name: str, kind: str) -> float | None:
    """The factor to seconds, degrees or hertz that the unit in a column's name calls for."""
    return _scale(kind, _split_unit(tidy(name[:200]).casefold())[1])


def is_unit(cell: str) -> bool:
    text = cell.casefold().strip("()[] ")
    return text in ("counts", "1", "-") or any(text in units for units in _UNITS.values())


def parse_columns(
    option: str | None, further: Callable[[str], Role | None]
) -> list[tuple[str, str]]:
    """The pairs of `counts=CC12,time (ms)=Gate`: a usual name, and the file's name or number.

    `further` gives the roles of usual names that `role_of` does not know.
    """
    pairs = []
    for item in filter(str.strip, re.split("[,;]", option or "")):
        usual, _, own = (part.strip() for part in item.partition("="))
        if not own or not (role_of(usual) or role_of(usual, photon_numbers=True) or further(usual)):
            raise InputError(
                f"--columns cannot use '{item.strip()}'. Write a usual name, an equals sign and "
                "the file's own name or number for that column, as in "
                '"counts=CC12,time=Gate,ignore=Temp". Usual names are label, label_a, counts, '
                "c00, time, singles_a, A0, qwp_a, hwp_a, polarizer_a, background, weight, "
                "shots, expectation, error, reading, scatter, samples and ignore."
            )
        pairs.append((usual, own))
    return pairs


def _split_unit(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*?)\s*[(\[](?:in )?([^()\[\]]*)[)\]]", text)
    found = found or re.fullmatch(r"(.*?)(?: in |[_ ]|(?=[/°]))(/? ?[^\s_/]+)", text)
    return (found[1], found[2].replace(" ", "")) if found else (text, "")


def _scale(kind: str, unit: str) -> float | None:
    units = _UNITS.get(kind, {})
    return units.get(unit) or units.get(unit.removeprefix("/"))


def _role(kind: str, parts: dict[str, str | None], scale: float | None) -> Role:
    arm, port, outcome = (parts.get(name) or "" for name in ("arm", "port", "outcome"))
    if kind not in ("clicks", "operator"):
        outcome = {"transmitted": "0", "reflected": "1"}.get(outcome) or outcome.translate(_BITS)
    return Role(kind, (_ARM_ORDER | _GREEK_ARMS).get(arm, arm), port, outcome, scale)
