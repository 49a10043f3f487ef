"""Importing the modules that lie beside a bench file. Nothing else in labtomo runs users' files."""

import hashlib
import importlib
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from labtomo.errors import InputError

# The modules that came from beside a bench file: that folder, and what their file then held.
_imported: dict[str, tuple[Path, str]] = {}


class LabModules:
    """The modules that one bench names. Naming one imports nothing; `load` does."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = (folder or Path()).resolve()
        self.named: set[str] = set()
        #: Those that must be called from one thread only.
        self.without_threads: set[str] = set()

    def load(self, name: str) -> ModuleType:
        """The module `name`, imported once. Its own exceptions pass through."""
        top = name.partition(".")[0]
        importlib.invalidate_caches()
        if PathFinder.find_spec(top, [str(self.folder)]) is None:
            raise InputError(
                f"there is no {top}.py in {self.folder}. Put it beside the bench file. To use an "
                "installed package, import its functions in such a file."
            )
        self._forget_outdated()
        if top in sys.builtin_module_names or (top in sys.modules and not self._holds(top)):
            raise InputError(
                f"the name {top} belongs to another module already. Rename {top} in {self.folder}."
            )
        before, folder = set(sys.modules), str(self.folder)
        sys.path.insert(0, folder)
        try:
            return importlib.import_module(name)
        finally:
            # From now on the folder comes last, so that its files cannot hide a library of ours.
            sys.path.remove(folder)
            if folder not in sys.path:
                sys.path.append(folder)
            for new in filter(self._holds, set(sys.modules) - before):
                _imported[new] = self.folder, source_digest(sys.modules[new])

    def _holds(self, name: str) -> bool:
        """Whether the imported module `name` is from this folder."""
        top = sys.modules.get(name.partition(".")[0])
        known = vars(top) if isinstance(top, ModuleType) else {}
        places = known.get("__path__") or filter(None, [known.get("__file__")])
        return any(Path(place).parent.resolve() == self.folder for place in places)

    def _forget_outdated(self) -> None:
        """A window or a notebook outlives an edit, and may go on to another table's `mylab`."""
        if all(
            known == (self.folder, source_digest(sys.modules.get(name)))
            for name, known in _imported.items()
        ):
            return
        for name, (folder, _) in _imported.items():
            sys.modules.pop(name, None)
            if folder != self.folder and sys.path[-1] == str(folder):
                sys.path.pop()
        _imported.clear()


def source_digest(module: ModuleType | None) -> str:
    """The SHA-256 of a module's file as it is now; empty if it has none."""
    try:
        return hashlib.sha256(Path(getattr(module, "__file__", "") or "").read_bytes()).hexdigest()
    except OSError:
        return ""
