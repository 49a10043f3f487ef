"""A message names an option by its flag, which is what a terminal takes."""

import ast
import re

from samples import ROOT

from labtomo.options.analysis import ReplayOptions
from labtomo.options.declaration import declared


def sentences(file):
    tree = ast.parse(file.read_text(encoding="utf-8"))
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = [n for n in ast.walk(tree) if isinstance(n, ast.Constant) and id(n) not in docstrings]
    return [node.value for node in texts if isinstance(node.value, str) and " " in node.value]


def test_no_message_of_the_analysis_spells_an_option_with_an_underscore():
    keywords = {name for name in declared(ReplayOptions) if "_" in name}
    assert "input_state" in keywords
    assert not [
        (file.name, text)
        for package in ("analysis", "estimators", "formats", "inference")
        for file in (ROOT / "labtomo" / package).rglob("*.py")
        for text in sentences(file)
        # A bench file has keys of the same names.
        if keywords & set(re.findall(r"\w+", text)) and "bench" not in text
    ]
