"""Imports that wait for their first use, so that a short job pays only for what it needs."""

import builtins
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from threading import RLock
from types import SimpleNamespace
from typing import Any

_deferring = RLock()


def lazy_exports(
    package: str, names_by_module: Mapping[str, Sequence[str]], subpackages: Sequence[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A `__getattr__` and a `__dir__` for `package`; modules are named relative to it."""
    homes = {name: module for module, names in names_by_module.items() for name in names}

    def get(name: str) -> Any:
        if name in subpackages:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return get, lambda: sorted([*sys.modules[package].__all__, *subpackages])


@contextmanager
def deferring(
    package: str, modules: Collection[str], hints: Collection[str] = ()
) -> Iterator[None]:
    """While another project's `package` is imported, let its `import pandas` wait for a first use.

    Only that package gets stand-ins for `modules`, and `sys.modules` never holds one. Until the
    block ends, the attributes named in `hints`, which it uses only in type hints, are `Any`.
    """
    pending = set(hints)

    def importer(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        is_theirs = (globals or {}).get("__name__", "").partition(".")[0] == package
        wanted = ".".join([name, *(fromlist or ())])
        if is_theirs and wanted in modules and not level and wanted not in sys.modules:
            stand_in = _StandIn(wanted, pending)
            if fromlist:  # As in `from scipy import spatial`.
                return SimpleNamespace(**{fromlist[0]: stand_in})
            if "." not in name:
                return stand_in
        return usual(name, globals, locals, fromlist, level)

    with _deferring:
        usual, builtins.__import__ = builtins.__import__, importer
        try:
            yield
        finally:
            builtins.__import__ = usual
            pending.clear()


class _StandIn:
    def __init__(self, module: str, hints: Collection[str]) -> None:
        self._module, self._hints = module, hints

    def __getattr__(self, name: str) -> Any:
        return Any if name in self._hints else getattr(import_module(self._module), name)
