"""Compiled code is kept on disk, and is never used once its source has changed."""

import importlib
import logging
import os
import subprocess
import sys

import numba
import pytest

import labtomo
from labtomo import _jit

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

SOURCES = {
    "trial_constant": "SCALE = 2.0\n",
    "trial_offset": "OFFSET = 0.5\n",
    "trial_types": "from typing import NamedTuple\nclass Point(NamedTuple):\n    x: float\n",
    "trial_helper": """
import labtomo.trial_offset as offsets
from labtomo._jit import subroutine
from labtomo.trial_constant import (
    SCALE,
)

@subroutine
def helper(x):
    return SCALE * x + offsets.OFFSET
""",
    "trial_kernel": """
from labtomo import trial_helper
from labtomo._jit import compiled
from labtomo.trial_types import Point

@compiled
def kernel(point):
    return 1 * trial_helper.helper(point.x)
""",
}


def forget():
    for name in [name for name in sys.modules if name.startswith("labtomo.trial_")]:
        del sys.modules[name]
        vars(labtomo).pop(name.removeprefix("labtomo."), None)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Some more modules of labtomo, with a cache of their own."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.setattr(labtomo, "__path__", [*labtomo.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield tmp_path
    forget()


def run_afresh():
    """The kernel's value after a new import, and whether its code came from the disk."""
    forget()
    importlib.invalidate_caches()
    module = importlib.import_module("labtomo.trial_kernel")
    return module.kernel(module.Point(10.0)), bool(module.kernel.stats.cache_hits)


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "value"),
    [
        ("trial_kernel", "1 * ", "2 * ", 41.0),
        ("trial_helper", "x + ", "x - ", 19.5),
        ("trial_constant", "2.0", "3.0", 30.5),
        ("trial_offset", "0.5", "1.5", 21.5),
    ],
)
def test_an_edit_is_seen_under_a_warm_cache(folder, name, old, new, value):
    assert [run_afresh(), run_afresh()] == [(20.5, False), (20.5, True)]
    edit(folder / f"{name}.py", old, new)
    assert [run_afresh(), run_afresh()] == [(value, False), (value, True)]


def test_a_cache_that_names_a_module_since_renamed_is_passed_over(folder):
    run_afresh()
    (folder / "trial_types.py").rename(folder / "trial_renamed.py")
    edit(folder / "trial_kernel.py", "trial_types", "trial_renamed")
    assert run_afresh() == (20.5, False)


def test_with_no_folder_to_write_to_a_kernel_runs_and_says_so_once(folder, monkeypatch, caplog):
    # A file where a folder should be stops an administrator too, as permissions would not.
    (folder / "__pycache__").touch()
    monkeypatch.setattr(
        "numba.misc.appdirs.user_cache_dir", lambda *_, **__: str(folder / "__pycache__")
    )
    _jit._say_uncached.cache_clear()
    with caplog.at_level(logging.WARNING):
        assert [run_afresh(), run_afresh()] == [(20.5, False), (20.5, False)]
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


@pytest.mark.slow
def test_the_first_default_fit_has_its_posterior_compiled_by_a_second_process(tmp_path):
    script = """
import labtomo
from labtomo.estimators.bayes.choice import COMPILER
from labtomo.inference.posterior.density import log_posterior
from labtomo.data.build import from_labels
import os; os.cpu_count = lambda: 2
labtomo.estimate(from_labels("ZXY", [[90, 10], [40, 60], [30, 70]]))
print(bool(COMPILER._process), *map(len, (log_posterior.stats.cache_hits, log_posterior.overloads)))
"""
    (tmp_path / "numpy.py").write_text("raise SystemExit('The working folder is not code.')")
    (tmp_path / "scripts").mkdir()
    (file := tmp_path / "scripts" / "fit.py").write_text(script)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = [
        subprocess.check_output([sys.executable, file], env=environment, cwd=tmp_path, text=True)
        for _ in range(2)
    ]
    assert [line.split() for line in printed] == [["True", "1", "1"], ["False", "1", "1"]]


@pytest.mark.slow
def test_the_kernels_run_from_the_cache_without_the_compiler_being_imported():
    script = """
import sys
import numpy as np
import labtomo
from labtomo.data.build import from_labels
from labtomo.drivers.roles import CountingRule
from labtomo.drivers.tags import TagCounter
data = from_labels("ZXY", [[99, 1], [40, 60], [50, 50]])
for options in {"method": "kalman"}, {}, {"sampler": "pcn"}, {"likelihood": "pseudo"}:
    print(labtomo.estimate(data, **options).metrics["purity"].std)
rule = CountingRule(channels=(1, 2), groups=((1, 2),), delays_ps=(0, 0), half_window_ps=5)
counter = TagCounter(rule)
counter.feed(np.array([0, 3, 50]), np.array([1, 2, 1]))
print(counter.gate(1.0).coincidences[0])
print("numba.np.polynomial" in sys.modules)
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(2)
    )
    assert second == [*first[:-1], "False"]
