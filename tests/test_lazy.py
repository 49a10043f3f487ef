import builtins
import sys
from importlib import import_module

import pytest

from labtomo._lazy import deferring

SOURCES = {
    "trial_heavy": "class Table: pass\nANSWER = 42\n",
    "trial_library": "import trial_heavy as th\ndef new() -> th.Table: return th.Table()\n",
    "trial_eager": "import trial_heavy\nANSWER = trial_heavy.ANSWER\n",
    "trial_parts": "from xml import sax\n",
    "trial_bystander": "import trial_heavy\n",
}


@pytest.fixture(autouse=True)
def modules(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    usual = builtins.__import__
    yield
    assert builtins.__import__ is usual
    for name in SOURCES:
        sys.modules.pop(name, None)


def test_the_import_waits_for_the_first_use():
    with deferring("trial_library", ["trial_heavy"], ["Table"]):
        library = import_module("trial_library")
    assert "trial_heavy" not in sys.modules
    assert type(library.new()) is sys.modules["trial_heavy"].Table


def test_a_use_during_the_import_gets_the_real_thing():
    with deferring("trial_eager", ["trial_heavy"], ["Table"]):
        assert import_module("trial_eager").ANSWER == 42


def test_other_importers_get_the_module_itself():
    with deferring("trial_library", ["trial_heavy"]):
        assert import_module("trial_bystander").trial_heavy is sys.modules["trial_heavy"]


def test_a_part_of_a_package_waits_too(monkeypatch):
    monkeypatch.delitem(sys.modules, "xml.sax", raising=False)
    with deferring("trial_parts", ["xml.sax"]):
        parts = import_module("trial_parts")
    assert "xml.sax" not in sys.modules
    assert parts.sax.parse is sys.modules["xml.sax"].parse
