import errno
import os
import threading
from contextlib import closing
from pathlib import Path

import pytest
from disk import DiskLog, needs_folder_fsync, on_windows
from matplotlib.figure import Figure
from runs import command, sweep
from samples import EXAMPLES

import labtomo
from labtomo import HardwareError, InputError, files
from labtomo.mock_hardware import SimulatedTable


@pytest.fixture
def disk(monkeypatch):
    with closing(DiskLog(monkeypatch)) as log:
        yield log


@pytest.fixture
def waits(monkeypatch):
    slept = []
    monkeypatch.setattr(files, "time", type("Time", (), {"sleep": slept.append}))
    return slept


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@needs_folder_fsync
def test_a_run_is_durable_whenever_anyone_hears_of_it(disk, tmp_path, monkeypatch):
    from labtomo.procedures.announcer import Announcer
    from labtomo.store.journal import JournalWriter

    folder, heard, faults = tmp_path / "new" / "run", [], []
    announce, commit = Announcer.__call__, JournalWriter.commit

    def checked_announce(announcer, event):
        heard.append(event)
        faults.extend(disk.unsafe(folder.parent))
        announce(announcer, event)

    def checked_commit(journal, record):
        # A row names its tags, and an ending vouches for the record.
        if heard:
            faults.extend(disk.unsafe(folder.parent))
        commit(journal, record)

    monkeypatch.setattr(Announcer, "__call__", checked_announce)
    monkeypatch.setattr(JournalWriter, "commit", checked_commit)
    sweep(None, folder, "one-qubit", mock="kinesis", dwell=0.01, keep_tags=True)
    assert len(heard) >= 5
    assert {"analyses", "counts.zarr", "journal.jsonl", "tags"} <= set(names(folder))
    assert faults + disk.unsafe(folder.parent) == []


@needs_folder_fsync
def test_all_that_the_commands_write_is_durable(disk, tmp_path, capsys):
    out, counts = tmp_path / "new", EXAMPLES / "lu-2018.csv"
    quick = ("--method", "linear")
    for words in (
        ("init", out / "bench.toml"),
        ("export", counts, out / "a" / "counts.npz"),
        ("report", counts, *quick, "--out", out / "page.html", "--figures", "svg"),
        ("replay", counts, counts, *quick, "--workers", 1, "--table", out / "table.csv"),
        ("calibrate", "darks", "--mock", "--out", out / "calibration"),
        ("export", EXAMPLES.parent / "tests" / "fixtures" / "run-format-1", out / "run.zip"),
    ):
        outcome = command(capsys, *words)
        assert outcome.code == 0, outcome.err
        assert disk.unsafe(out) == []


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    files.write_file(tmp_path / "a", "first")
    with pytest.raises(InputError, match="exists already"), files.new_file(tmp_path / "b"):
        (tmp_path / "b").write_text("theirs")
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == ["first", "theirs"]


def test_a_failure_midway_leaves_the_old_file_and_no_draft(tmp_path):
    files.write_file(tmp_path / "a.odd", "old")
    with pytest.raises(ValueError, match="not supported"):
        files.write_figure(tmp_path / "a.odd", Figure(), replace=True)
    assert names(tmp_path) == ["a.odd"]
    assert (tmp_path / "a.odd").read_text() == "old"


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links and named pipes")
def test_replacing_writes_through_links_and_pipes(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "page")
    files.write_file(tmp_path / "link", "new", replace=True)
    assert (tmp_path / "page").read_text() == "new"
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        files.write_file(tmp_path / "pipe", "new", replace=True)
        assert pipe.read() == "new"


@pytest.mark.parametrize("replace", [False, True])
def test_a_draft_that_is_held_for_twenty_seconds_arrives(tmp_path, monkeypatch, waits, replace):
    def held(call):
        return lambda *paths: (call if sum(waits) > 20 else failing(errno.EACCES))(*paths)

    monkeypatch.setattr(files, "_WINDOWS", True)
    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, held(getattr(os, name)))
    files.write_file(tmp_path / "a", "text", replace=replace)
    assert names(tmp_path) == ["a"]


def test_a_draft_that_cannot_be_removed_does_not_fail_a_good_file(tmp_path, monkeypatch, waits):
    monkeypatch.setattr(os, "unlink", failing(errno.EACCES))
    files.write_file(tmp_path / "a", "text")
    assert (tmp_path / "a").read_text() == "text"


def replace_folder(folder, text):
    with files.new_folder(folder) as draft:
        (draft / "inside").write_text(text)


@pytest.mark.parametrize("refused", ["record", "record.partial"])
def test_the_old_folder_stays_if_the_new_cannot_take_its_place(
    tmp_path, monkeypatch, waits, refused
):
    replace_folder(tmp_path / "record", "old")
    rename = os.rename
    monkeypatch.setattr(
        os,
        "rename",
        lambda a, b: (failing(errno.EACCES) if Path(a).name == refused else rename)(a, b),
    )
    with pytest.raises(PermissionError):
        replace_folder(tmp_path / "record", "new")
    assert names(tmp_path) == ["record"]
    assert (tmp_path / "record" / "inside").read_text() == "old"


@needs_folder_fsync
def test_the_old_folder_goes_only_when_the_new_is_durable(disk, tmp_path, monkeypatch):
    replace_folder(tmp_path / "record", "old")
    (tmp_path / "record.partial").mkdir()  # As a crash leaves it.
    at_deletion, unlink = [], os.unlink

    def checked_unlink(*arguments, **options):
        inside = tmp_path / "record" / "inside"
        at_deletion.append((inside.read_text(), disk.unsafe(inside.parent)))
        unlink(*arguments, **options)

    monkeypatch.setattr(os, "unlink", checked_unlink)
    replace_folder(tmp_path / "record", "new")
    assert at_deletion == [("new", [])]
    assert names(tmp_path) == ["record"]


@pytest.mark.parametrize(
    ("code", "kind", "remedy"),
    [
        (errno.ENOSPC, HardwareError, "Free some space"),
        (errno.EIO, HardwareError, "Check that disk"),
        (errno.EACCES, InputError, "Close it in other programs"),
        (errno.EROFS, InputError, "Choose another disk"),
        (errno.ENAMETOOLONG, InputError, "shorter name"),
    ],
)
def test_each_failure_gets_its_own_remedy(tmp_path, monkeypatch, code, kind, remedy):
    monkeypatch.setattr(os, "fsync", failing(code))
    with pytest.raises(kind, match=f"Cannot write .*a: {os.strerror(code)}. .*{remedy}"):
        files.write_file(tmp_path / "a", "text")
    assert names(tmp_path) == []
    with pytest.raises(HardwareError, match=remedy), files.explained(tmp_path, measuring=True):
        failing(code)()


def test_a_share_that_cannot_fsync_folders_still_takes_files(tmp_path, monkeypatch):
    fsync, refuse = os.fsync, failing(errno.EINVAL)
    monkeypatch.setattr(os, "fsync", lambda d: (refuse if os.path.isdir(d) else fsync)(d))  # noqa: PTH112
    files.write_file(tmp_path / "new" / "a", "text")
    assert names(tmp_path / "new") == ["a"]


@pytest.mark.parametrize("name", ["12:30.csv", "12:30/a.csv", "why?.csv", "aux.csv", "COM3/a.csv"])
def test_names_that_windows_would_misread_are_refused_there(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "_WINDOWS", True)
    with pytest.raises(InputError, match="Windows cannot store the name"):
        labtomo.export(EXAMPLES / "lu-2018.csv", tmp_path / name)
    assert names(tmp_path) == []


def test_a_folder_too_deep_for_windows_is_refused_before_anything_moves(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_WINDOWS", True)
    monkeypatch.setattr(files, "_has_long_paths", lambda: False)
    deepest = tmp_path / ("x" * (188 - len(str(tmp_path))))
    with SimulatedTable(arms=1) as table:
        with pytest.raises(InputError, match=r"too long .* shorter by 1,"):
            sweep(table, deepest.with_name(deepest.name + "x"), "one-qubit")
        assert (table.gates, names(tmp_path)) == (0, [])
    sweep(None, deepest, "one-qubit", mock="kinesis", dwell=0.01, keep_tags=True)
    longest_name = (
        len("self-consistent") - len("mle") + max(len(str(p)) for p in deepest.rglob("*"))
    )
    assert longest_name <= 259


@on_windows
def test_a_draft_that_a_scanner_really_holds_arrives(tmp_path):
    with files.new_file(tmp_path / "a") as file:
        file.write(b"text")
        scanner = Path(file.name).open("rb")  # noqa: SIM115
        threading.Timer(0.3, scanner.close).start()
    assert scanner.closed
    assert names(tmp_path) == ["a"]
