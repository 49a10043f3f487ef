import logging
import time

import numpy as np
import pytest
from runs import STATE, command
from samples import EXAMPLES, poisson_data

import labtomo
from labtomo._jit import compiled
from labtomo.activity import Activity, activity, watching
from labtomo.physics import density_matrix
from labtomo.report import waiting


class Diary(Activity):
    """Keeps the state in which each step ended."""

    def __init__(self):
        super().__init__()
        self.ended = []

    def begin(self, *step):
        self.ended.append((self.step, self.done, self.total, self.advice))
        super().begin(*step)


@pytest.fixture
def impatient(monkeypatch):
    for name in ("_SPINNER_AFTER_S", "_LONG_S", "_LINE_EVERY_S"):
        monkeypatch.setattr(waiting, name, 0.01)


def test_the_draws_are_counted_and_the_advice_is_true():
    data, diary = poisson_data(np.random.default_rng(0), density_matrix(STATE)), Diary()
    with watching(diary):
        usual = labtomo.estimate(data, resamples=40)
    steps = {step: rest for step, *rest in diary.ended}
    (done, total, _), advice = steps["Sampling the posterior"], steps["Tuning the sampler"][-1]
    assert done == total >= 4 * 500
    assert advice.startswith("--method mle --correct is faster, and gives the same values")
    assert labtomo.estimate(data, "mle", correct=True, resamples=40).metrics == usual.metrics


def test_large_refits_are_counted():
    data, diary = poisson_data(np.random.default_rng(0), density_matrix("ghz3")), Diary()
    with watching(diary):
        labtomo.estimate(data, "mle", resamples=20)
    assert ("Fitting simulated repeats", 20, 20, "") in diary.ended


def test_compiling_is_told_only_while_it_lasts(monkeypatch):
    from numba.core import dispatcher

    seen, compile_ = [], dispatcher._FunctionCompiler.compile
    monkeypatch.setattr(
        dispatcher._FunctionCompiler,
        "compile",
        lambda *a: seen.append(str(Activity())) or compile_(*a),
    )
    namespace = {"__name__": __name__}
    exec("def double(x): return 2 * x", namespace)  # Without a file it is never cached.
    assert compiled(namespace["double"])(2) == 4
    assert seen[0].startswith("Compiling")
    assert str(Activity()) == "Analysing"


def test_a_pipe_gets_the_step_and_once_the_advice(impatient, capsys, monkeypatch):
    def slow(*arguments, **options):
        activity().advice = "Try another."
        for step in ("First", "Second"):
            activity().begin(step, 1200)
            time.sleep(0.3)
        return estimate(*arguments, **options)

    estimate = labtomo.estimators.dispatch.estimate
    monkeypatch.setattr(labtomo.estimators.dispatch, "estimate", slow)
    done = command(capsys, "replay", EXAMPLES / "lu-2018.csv", "--method", "linear", "--json")
    assert len(done.objects) == 1
    assert "Second: 0 of 1,200 (" in done.err
    assert done.err.count("Try another.") == 1


def test_a_terminal_gets_a_display_that_goes_away(impatient, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with waiting.shown_activity():
        activity().begin("Sampling")
        time.sleep(0.5)
    shown = capsys.readouterr().err
    assert "Sampling (0 s)" in shown
    assert shown.endswith("\x1b[2K")


def test_a_quick_analysis_says_nothing(capsys, caplog):
    with caplog.at_level(logging.INFO), waiting.shown_activity():
        activity().begin("Sampling")
    assert capsys.readouterr().err + caplog.text == ""
