"""The failures that labtomo expects. Each message gives the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class LabtomoError(Exception):
    """Base of every expected failure."""


class InputError(LabtomoError, ValueError):
    """A file, option or argument cannot be used. The command line exits with 2."""


class HardwareError(LabtomoError):
    """An instrument or the disk failed. The command line exits with 3."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the name closest to `word`, or else lists all the names."""
    names = {name.lower(): name for name in known}
    if closest := get_close_matches(word.lower(), names, n=1):
        return f"Did you mean '{names[closest[0]]}'?"
    return f"Choose from: {', '.join(names.values())}."


def with_notes(error: BaseException, if_silent: str = "") -> str:
    """A message, and below it what was added on the way up, such as how to go back."""
    return "\n".join([str(error) or if_silent, *getattr(error, "__notes__", ())])
