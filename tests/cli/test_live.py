import io
import re
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console
from samples import poisson_data

import labtomo
from labtomo.cli import live
from labtomo.estimators.kalman.states import StateFilter
from labtomo.inference.result import Target
from labtomo.physics.states import density_matrix
from labtomo.procedures.events import Counted, Ended, Notice, Started

PURE = density_matrix("0.6,0,0.1,0.8j")
TARGET = Target("[bold]mine", PURE)
RATES = {"A": 52310.0, "B": 48102.0, "A & B": 4321.0}


def events(target=TARGET, experiment="state"):
    """A sweep of a state whose fidelity is 0.85 and whose purity is 0.73."""
    data = poisson_data(np.random.default_rng(3), 0.8 * PURE + 0.05 * np.eye(4), letters="HVDARL")
    data = replace(data, experiment=experiment)
    yield Started(Path("runs/one"), "two-qubit", True, 0, 36, target)
    for n, label in enumerate(data.labels):
        yield Counted(label, n + 1, 36, 4.0 * (35 - n), RATES, data.select([n]))


def console_on(encoding="utf-8", **options):
    file = io.TextIOWrapper(io.BytesIO(), encoding, newline="", write_through=True)
    console = Console(file=file, width=80, color_system=None, _environ={}, **options)
    return console, lambda: file.buffer.getvalue().decode(encoding)


def piped(sequence):
    console, text = console_on("ascii")
    with live.LiveView(console) as view:
        for event in sequence:
            view(event)
    return text().splitlines()


def figure_in(line):
    return map(float, re.search(r"([\d.]+) (?:\+/-|±) ([\d.]+)", line).groups())


@pytest.mark.parametrize(
    ("target", "label", "truth"), [(TARGET, "Fidelity to [bold]mine", 0.85), (None, "Purity", 0.73)]
)
def test_a_pipe_sees_the_estimate_converge_on_the_truth(monkeypatch, target, label, truth):
    seconds = iter(range(1000))
    monkeypatch.setattr(live, "monotonic", lambda: next(seconds))
    first, *lines = piped([*events(target), Ended("finished")])
    assert first.startswith("two-qubit [SIMULATED]: 36 settings")
    assert len(lines) == 36
    assert lines[0].startswith("1/36 HH | A 52,310   B 48,102 /s | A & B 4,321 /s")
    assert lines[0].endswith("(too few settings so far) | 2 min 20 s left")
    assert all(abs(value - truth) < 3.5 * std for value, std in map(figure_in, lines))
    value, std = figure_in(lines[-1])
    assert label in lines[-1]
    assert abs(value - truth) < 3 * std < 0.03


def test_a_burst_of_events_costs_two_estimates_and_loses_no_notice(monkeypatch):
    calls, running = [], StateFilter.running
    monkeypatch.setattr(live, "monotonic", lambda: 0.0)
    monkeypatch.setattr(StateFilter, "running", lambda *a: calls.append(1) or running(*a))
    lines = piped([*events(), Notice("Retrying \x1b[2J[red]ψ"), Ended("finished")])
    assert [line.split()[0] for line in lines] == ["two-qubit", "1/36", "Retrying", "36/36"]
    assert lines[2] == "Retrying  [2J[red]\\u03c8"
    assert len(calls) == 2


def test_a_failing_estimate_leaves_the_progress_and_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(StateFilter, "running", lambda *_: 1 / 0)
    assert piped([*events(), Ended("finished")])[-1].startswith("36/36")
    assert caplog.text.count("The running estimate is off") == 1


def test_a_detector_has_no_running_state():
    assert "+/-" not in "".join(piped([*events(None, "detector"), Ended("finished")]))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_terminal_shows_progress_and_steps_aside_for_a_prompt(encoding):
    console, text = console_on(encoding, force_terminal=True)
    with live.LiveView(console) as view:
        for event in events():
            view(event)
        with view.paused():
            frame = text()
            late = threading.Thread(target=view, args=[Notice("late")])
            late.start()
            late.join(0.3)
            assert text() == frame
        late.join()
    for words in ("36/36", "SIMULATED", "0 s left", "A & B 4,321", "Fidelity to [bold]mine"):
        assert words in frame
    assert frame.count("\x1b[?25l") == frame.count("\x1b[?25h")  # the cursor is back
    assert "late" in text()


def test_a_resumed_run_starts_from_the_counts_on_disk(tmp_path):
    options = {"mock": "kinesis", "state": "0.6,0,0,0.8j", "method": "linear", "report": False}
    result = labtomo.run("two-qubit", out=tmp_path / "run", dwell=0.1, **options)
    last = Counted("YY", 9, 9, 0.0, RATES, result.data.select([8]))
    lines = piped([Started(tmp_path / "run", "two-qubit", True, 8, 9, result.target), last])
    value, std = figure_in(lines[-1])
    assert "counting noise only" in lines[-1]
    assert abs(value - result.metrics["fidelity"].value) < 3 * std < 0.03
