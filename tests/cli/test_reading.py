"""`replay` of a folder of counts files, and its dry run."""

import json

import pandas as pd
import pytest
from counts_files import BY_BASIS, COUNTS, lines
from runs import command

import labtomo
from labtomo.analysis.sources import find_sources

TABLE = lines("{label},{n},2", "Setting,CC,Gate (ms)")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day 2").mkdir()
    others = ("README.txt", "~$a.xlsx", "run_conf.txt", "photo.png")
    for name in ("a.csv", "day 2/b.TXT", *others):
        (tmp_path / name).write_text(TABLE, encoding="utf-8")
    return tmp_path


def test_a_folder_of_counts_files_is_an_archive(folder, capsys):
    for table in ("first.csv", "second.csv"):
        done = command(capsys, "replay", ".", "--method", "Linear", "--table", table)
        assert done.code == 0
        assert [name[-5:] for name in pd.read_csv(table).source] == ["a.csv", "b.TXT"]
    assert [
        url[-5:] for url in find_sources([(folder / "day 2").as_uri().replace("%20", " ")])
    ] == ["b.TXT"]
    with pytest.raises(labtomo.InputError, match="replay also takes a folder"):
        labtomo.load(folder)
    with pytest.raises(labtomo.InputError, match="Give counts themselves to estimate"):
        labtomo.replay(pd.read_csv("a.csv"))


def test_a_dry_run_shows_the_reading_and_writes_nothing(folder, capsys):
    before = sorted(folder.rglob("*"))
    done = command(capsys, "replay", ".", "--dry-run", "--handedness", "Minus")
    shown = [line.split() for line in done.out.splitlines()]
    assert done.code == 0
    assert ["column", "2", "('CC')", "counts"] in shown
    assert ["HV", "0.002", str(COUNTS[1])] in shown
    assert "(H - iV)" in done.out
    assert sorted(folder.rglob("*")) == before


def test_a_dry_run_says_what_it_understood_of_a_file_that_it_refuses(folder, capsys):
    (folder / "p.txt").write_text(str(BY_BASIS / 500), encoding="utf-8")
    done = command(capsys, "replay", "p.txt", "--dry-run", "--labels", "XYZ")
    assert done.code == 2
    assert "column 2: counts of outcome 01" in " ".join(done.out.split())
    assert "--shots N" in done.out
    done = command(capsys, "replay", "p.txt", "--dry-run", "--labels=XYZ", "--shots=500", "--json")
    row = json.loads(done.out)["first_rows"][1]
    assert (row["label"], row["counts"]) == ("XY", BY_BASIS[1].tolist())
