"""What other shells do for a program, and Windows's leave to it."""

import io
import shutil
import sys

import pytest
from runs import command
from samples import EXAMPLES, ROOT

QUICK = ("--method", "linear")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for name in ("b.csv", "a.csv", "c.txt"):
        (tmp_path / "day [1]").mkdir(exist_ok=True)
        shutil.copy(EXAMPLES / "lu-2018.csv", tmp_path / "day [1]" / name)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path / "day [1]")


def test_wildcards_and_the_home_folder_are_expanded(capsys, tmp_path):
    done = command(capsys, "replay", "~/day [1]/*.csv", "--table=~/all.csv", "--json", *QUICK)
    assert [result["source"][-5:] for result in done.objects] == ["a.csv", "b.csv"]
    assert (tmp_path / "all.csv").exists()
    assert command(capsys, "export", "?.txt", "~/c.json").code == 0
    assert (tmp_path / "c.json").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [("replay *.xlsx", "Nothing matches *.xlsx"), ("report *.csv", "matches a.csv, b.csv. Name")],
)
def test_a_pattern_that_matches_too_few_or_too_many_says_so(capsys, words, cause):
    done = command(capsys, *words.split())
    assert done.code == 2
    assert cause in done.err


def test_output_redirected_in_a_legacy_code_page_is_ascii(capsys, monkeypatch):
    redirected = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", redirected)
    assert command(capsys, "replay", "a.csv", "b.csv", *QUICK).code == 0
    assert redirected.buffer.getvalue().decode("ascii").count("+/-") >= 2


def test_resume_is_offered_only_for_a_run_that_is_unfinished(capsys, tmp_path):
    run = shutil.copytree(ROOT / "tests" / "fixtures" / "run-format-1", tmp_path / "run")
    words = ("run", "one-qubit", "--mock", "--out", run)
    assert command(capsys, *words).err.endswith("Choose another --out.\n")
    journal = run / "journal.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:3]))
    assert "labtomo resume" in command(capsys, *words).err
