"""Gives the API reference the keywords that `labtomo.options.keywords` adds to docstrings."""

from typing import Any

import griffe


class KeywordDocs(griffe.Extension):
    """Takes such a function's docstring from the imported function, and not from its source."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        paths = [decorator.callable_path for decorator in func.decorators]
        if func.docstring and any(path.startswith("labtomo.options.keywords.") for path in paths):
            text = griffe.dynamic_import(func.path).__doc__
            # A keyword's list of choices must stand on one line with its name.
            func.docstring.value = text.replace("\n        ", " ")
