"""The options of `read_counts`, checked once."""

from dataclasses import dataclass
from numbers import Real

from labtomo.bench.spec import BenchSpec
from labtomo.errors import InputError
from labtomo.formats.text import FilePath
from labtomo.physics.states import Handedness

_CHOICES = {
    "handedness": ("plus", "minus"),
    "decimal": (None, "point", "comma"),
    "plates": (None, "qwp,hwp", "hwp,qwp"),
}


@dataclass(frozen=True)
class ReadOptions:
    """See `read_counts`."""

    handedness: Handedness
    bench: BenchSpec | None
    columns: str | None
    sheet: str | None
    rates: bool
    live_time_s: float | None
    half_window_ps: float | None
    plates: str | None
    decimal: str | None
    encoding: str | None
    settings_file: FilePath | None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                allowed = " or ".join(filter(None, choices))
                raise InputError(f"{flag(name)} must be {allowed}, not '{getattr(self, name)}'.")
        for name in ("live_time_s", "half_window_ps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1e15):
                raise InputError(f"{flag(name)} must be a number above zero, not {value!r}.")

    def refuse(self, source: str, kind: str, *names: str) -> None:
        """Refuse options that were given but that this kind of file has no use for."""
        for name in names:
            if getattr(self, name) not in (None, False):
                raise InputError(
                    f"{source} is {kind}, so {flag(name)} does not apply. Leave it out."
                )


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
