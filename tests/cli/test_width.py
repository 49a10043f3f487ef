import io
import re

import pytest
from rich.console import Console
from runs import command

from labtomo.cli.app import app
from labtomo.cli.output import say

COMMANDS = [entry.callback.__name__ for entry in app.registered_commands]


def widest(text):
    return max(map(len, text.splitlines()))


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_fits_and_is_whole(capsys, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    text = command(capsys, *name.split(), "--help").out
    assert widest(text) < 80
    assert not re.search(r"[a-z,]\.\.\.$|[<{]", text, re.MULTILINE)


def test_help_is_grouped_and_takes_a_wider_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    text = command(capsys, "run", "--help").out
    sections = {part.split(":")[0]: part for part in text.split("\n\n")}
    for heading, flag in [
        ("Measuring", "--dwell"),
        ("A simulated table", "--state"),
        ("Analysis", "--no-correct"),
        ("Particular methods", "--prior"),
    ]:
        assert flag in sections[heading]
    assert 100 < widest(text) < 120


@pytest.mark.parametrize("words", ["two-qubit --mock compensator", "four-qubit --mock"])
def test_a_dry_run_fits_and_has_every_position(capsys, words):
    text = command(capsys, "run", *words.split(), "--dry-run").out
    (plan,) = command(capsys, "run", *words.split(), "--dry-run", "--json").objects
    assert widest(text) < 80
    last = plan["steps"][-1]
    rows = [line.split()[1:] for line in text.splitlines() if line.startswith(f"{last['label']} ")]
    shown = [float(cell) for row in rows for cell in row]
    assert shown == pytest.approx(list(last["positions"].values()), abs=6e-4)


def test_a_terminal_breaks_no_word_path_or_command():
    path, out = "C:\\lab\\" + "x-y" * 30, io.StringIO()
    words = f"{'A well-known cause. ' * 5}See {path} now. To go on:"
    line = 'labtomo resume "C:\\my runs\\first of the day" --bench new.toml'
    say(f"{words} {line}", console=Console(file=out, force_terminal=True, width=80, _environ={}))
    *lines, last = out.getvalue().splitlines()
    assert last == f"  {line}"
    assert " ".join(lines).split() == words.split()
    assert [text for text in lines if len(text) >= 80] == [f"  {path}"]
