import json
import shutil

import numpy as np
import pytest
import zarr
from runs import stored

import labtomo
from labtomo import HardwareError, InputError
from labtomo.store.journal import read_journal
from labtomo.store.reader import read_run
from labtomo.store.writer import RunWriter


def flip_bit(path, rng):
    content = bytearray(path.read_bytes())
    content[rng.integers(len(content))] ^= 1 << int(rng.integers(8))
    path.write_bytes(content)


def test_no_flipped_bit_in_the_record_is_read_as_counts(run):
    truth, rng = stored(run), np.random.default_rng(0)
    (run / "journal.jsonl").unlink()
    refused = 0
    for path in sorted(path for path in (run / "counts.zarr").rglob("*") if path.is_file()) * 2:
        intact = path.read_bytes()
        flip_bit(path, rng)
        try:
            assert stored(run) == truth
        except InputError as error:
            refused += "counts.zarr is damaged" in str(error)
        path.write_bytes(intact)
    assert refused > 20


def test_no_flipped_bit_in_the_journal_is_read_as_counts(run):
    truth, rng, journal = stored(run), np.random.default_rng(1), run / "journal.jsonl"
    shutil.rmtree(run / "counts.zarr")
    intact = journal.read_bytes()
    for _ in range(200):
        flip_bit(journal, rng)
        try:
            found = read_run(run)
        except InputError as error:
            assert "journal.jsonl" in str(error)  # noqa: PT017
        else:
            assert found.contents.rows == truth.rows[: len(found.contents.rows)]
            assert not found.contents.finished
        journal.write_bytes(intact)


def lose_chunk(run):
    (run / "counts.zarr" / "coincidences" / "c" / "0" / "0").unlink()


def edit_count(run):
    zarr.open_array(run / "counts.zarr" / "coincidences", mode="r+")[0, 0] += 1


def edit_zero(run):
    metadata = run / "counts.zarr" / "zarr.json"
    document = json.loads(metadata.read_text())
    document["attributes"]["bench"]["arms"][0]["elements"][0]["zero_deg"] += 5
    metadata.write_text(json.dumps(document))


def edit_journal(change):
    def edit(run):
        lines = (run / "journal.jsonl").read_bytes().splitlines(keepends=True)
        (run / "journal.jsonl").write_bytes(b"".join(change(lines)))

    return edit


@pytest.mark.parametrize(
    ("harm", "named"),
    [
        (lose_chunk, "counts.zarr is damaged"),
        (edit_count, "counts.zarr is damaged"),
        (edit_zero, "counts.zarr is damaged"),
        (lambda run: shutil.rmtree(run / "counts.zarr"), "counts.zarr is missing"),
        (edit_journal(lambda lines: lines[:4]), "journal.jsonl is cut short"),
        (edit_journal(lambda lines: lines[:4] + lines[5:]), "line 5 of journal.jsonl is missing"),
        (edit_journal(lambda lines: lines[:4] + lines[3:]), "line 5 of journal.jsonl is missing"),
        (edit_journal(lambda lines: [lines[0], b"\0" * 9 + b"\n", *lines[2:]]), "line 2 of"),
    ],
)
def test_damage_to_one_copy_is_named_and_the_other_is_used(run, harm, named):
    truth = labtomo.load(run)
    harm(run)
    data = labtomo.load(run)
    assert named in data.origin.warnings[0]
    np.testing.assert_array_equal(data.counts, truth.counts)
    np.testing.assert_array_equal(data.operators, truth.operators)


def test_damage_to_both_copies_is_refused(run):
    lose_chunk(run)
    edit_journal(lambda lines: lines[:4] + lines[5:])(run)
    with pytest.raises(InputError, match=r"line 5 of journal.jsonl.*counts.zarr is damaged"):
        labtomo.load(run)


def test_resume_mends_the_record_of_a_finished_run(run):
    truth = stored(run)
    lose_chunk(run)
    labtomo.resume(run)
    assert read_run(run).damage == ()
    assert stored(run) == truth


def test_a_journal_damaged_before_its_end_is_never_cut(run):
    edit_journal(lambda lines: [lines[0], b"x" + lines[1], *lines[2:5]])(run)
    before = (run / "journal.jsonl").read_bytes()
    with pytest.raises(InputError, match="cannot be continued: line 2"):
        labtomo.resume(run)
    assert (run / "journal.jsonl").read_bytes() == before


def test_a_journal_cut_at_any_byte_holds_only_whole_settings(run):
    rows, journal = stored(run).rows, run / "journal.jsonl"
    whole = journal.read_bytes()
    for size in range(whole.index(b"\n") + 1, len(whole), 7):
        journal.write_bytes(whole[:size])
        assert read_journal(journal).contents.rows == rows[: whole[:size].count(b"\n") - 1]


@pytest.mark.parametrize("name", ["time_ps", "channel"])
def test_lost_tags_are_named(run, name):
    tags = stored(run).rows[3].tags.name
    (run / "tags" / tags / name / "c" / "0").unlink()
    with pytest.raises(InputError, match=tags):
        labtomo.load(run, half_window_ps=500)


def test_a_row_of_the_wrong_shape_is_refused(run):
    with RunWriter.reopen(run) as writer:
        short = writer.rows[0].model_copy(update={"singles": (1, 2)})
        with pytest.raises(HardwareError, match="do not fit"):
            writer.commit(short)
    assert len(stored(run).rows) == 9
