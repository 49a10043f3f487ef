"""The options of `read_counts`, as its readers get them."""

from labtomo.bench.spec import BenchSpec
from labtomo.errors import InputError
from labtomo.options.analysis import CountsOptions
from labtomo.options.declaration import flag


class ReadOptions(CountsOptions, total=False):
    """Every option is present, with its default where it was not given."""

    bench: BenchSpec | None


def is_given(value: object) -> bool:
    """Whether an option is in use. Labels may be an array, which is neither true nor false."""
    return bool(value) if isinstance(value, str | int | float) else value is not None


def refuse(options: ReadOptions, source: str, kind: str, *names: str) -> None:
    """Refuse options that were given but that this kind of file has no use for."""
    if given := [name for name in names if is_given(options.get(name))]:
        raise InputError(f"{source} is {kind}, so {flag(given[0])} does not apply. Leave it out.")
