import inspect
import pydoc

import numpy as np
import pytest
from runs import command
from samples import EXAMPLES

import labtomo
from labtomo import InputError
from labtomo.options.declaration import declared, flag

COUNTS = EXAMPLES / "james-2001.csv"
RUNNING = {"dwell", "target", "method", "mock", "draws", "projections", "listeners"}
READING = {"columns", "bench", "handedness"}
KEYWORDS = {
    "run": RUNNING,
    "repeat": RUNNING | {"times", "interval"},
    "scan": RUNNING | {"parameter", "values"},
    "estimate": READING | {"method", "target", "prior"},
    "load": READING,
    "replay": READING | {"method", "target", "workers"},
    "export": READING | {"format"},
    "calibrate": {"dwell", "arms", "element", "equal_purity", "columns"},
}


@pytest.mark.parametrize("name", KEYWORDS)
def test_help_and_the_signature_show_every_option(name):
    function = getattr(labtomo, name)
    assert KEYWORDS[name] <= inspect.signature(function).parameters.keys()
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert "numpy" not in text
    for keyword, option in declared(function).items():
        assert f"    {keyword}" in text
        assert option.description in " ".join(text.split())


@pytest.mark.parametrize("name", ["run", "replay", "export", "calibrate"])
def test_every_keyword_has_its_flag(name, capsys):
    flags = command(capsys, name, "--help").out.split()
    options = declared(getattr(labtomo, name))
    assert {flag(key) for key, option in options.items() if option.flag == ""} <= set(flags)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: labtomo.estimate(COUNTS, "mle", taget="phi+"), "target"),
        (lambda: labtomo.replay(COUNTS, taget="phi+"), "target"),
        (lambda: labtomo.run("two-qubit", mock=True, taget="phi+"), "target"),
        (lambda: labtomo.repeat("two-qubit", moc=True, times=2), "mock"),
        (lambda: labtomo.load(COUNTS, colums="counts=2"), "columns"),
        (lambda: labtomo.export(COUNTS, "new.csv", fromat="csv"), "format"),
        (lambda: labtomo.calibrate("all", None, dwel=1), "dwell"),
    ],
)
def test_a_mistyped_keyword_is_told_the_right_one(call, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        call()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: labtomo.repeat("one-qubit", mock=True, times=0), "times must be a whole number"),
        (lambda: labtomo.repeat("one-qubit", mock=True, times=2, interval=-1), "interval must"),
        (lambda: labtomo.replay(COUNTS, workers=0), "workers must be a whole number from 1"),
        (lambda: labtomo.load(COUNTS, handedness="left"), "one of plus, minus"),
        (lambda: labtomo.load(COUNTS, rates="no"), "true or false"),
        (lambda: labtomo.estimate(labtomo.load(COUNTS), sheet="A"), "for reading a file"),
    ],
)
def test_a_bad_value_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_numpy_scalars_and_whole_numbers_serve_as_values():
    data = labtomo.load(COUNTS, live_time_s=np.int64(2), rates=np.False_)
    assert labtomo.load(COUNTS, live_time_s=2, rates=1).counts.sum() == 2 * data.counts.sum()


def test_the_command_line_names_the_flag(capsys):
    done = command(capsys, "replay", COUNTS, "--live-time-s", -1)
    assert "--live-time-s must be a number above 0" in done.err


@pytest.mark.parametrize("name", ["run", "resume", "replay", "calibrate", "report", "export"])
def test_a_bare_command_says_what_is_missing(name, capsys):
    done = command(capsys, name)
    assert done.code == 2
    assert "Missing argument" in done.err
