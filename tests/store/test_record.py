import json
import os
import shutil
import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
import xarray
import zarr
from runs import matrix, stored
from samples import ROOT

import labtomo
from labtomo import InputError
from labtomo.store import zarr_record
from labtomo.store.reader import read_run
from labtomo.store.records import Contents, Per, Row
from labtomo.store.zarr_record import read_record, write_record


def test_plain_zarr_and_xarray_open_the_record(run):
    rows = stored(run).rows
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        group = zarr.open_group(run / "counts.zarr", mode="r")
        arrays = dict(group.arrays())
        opened = xarray.open_zarr(run / "counts.zarr", consolidated=False, chunks=None)
    assert arrays["coincidences"][:].tolist() == [list(row.coincidences) for row in rows]
    assert opened.singles.dims == ("setting", "channel")
    assert opened.singles.values.tolist() == [list(row.singles) for row in rows]
    assert opened.requested.dims == ("setting", "axis")
    assert opened.dwell_s.values.tolist() == [0.05] * 9
    assert opened.attrs["goals"] == [list(row.label) for row in rows]
    assert opened.singles.dtype == np.int64
    assert opened.attrs["labels"] == [row.label for row in rows]
    assert (group.attrs["format"], group.attrs["simulated"]) == (2, True)
    assert group.attrs["ending"]["outcome"] == "finished"
    assert group.attrs["devices"]["A.qwp.rotator"]["serial"]


def test_the_record_alone_replays_to_the_inline_result(run, tmp_path):
    (inline,) = (json.loads(path.read_text()) for path in (run / "analyses").iterdir())
    alone = shutil.move(run / "counts.zarr", tmp_path / "mailed.zarr")
    shutil.rmtree(run)
    replayed = labtomo.estimate(alone).to_dict()
    assert all(replayed[key] == inline[key] for key in ("rho", "metrics", "fit", "warnings"))


def test_a_run_of_format_1_still_opens_whole():
    folder = ROOT / "tests" / "fixtures" / "run-format-1"
    run = read_run(folder)
    assert not run.damage
    assert run.contents == read_record(folder / "counts.zarr")
    assert run.contents.finished
    assert [note.kind for note in run.contents.notes] == ["resume"]
    (then,) = (json.loads(path.read_text()) for path in (folder / "analyses").iterdir())
    for recount in ({}, {"half_window_ps": run.contents.header.layout.half_window_ps}):
        now = labtomo.estimate(folder, **recount)
        assert now.data.settings == 9
        np.testing.assert_allclose(now.rho, matrix(then["rho"]), atol=1e-5)


def test_a_newer_format_is_refused(run):
    metadata = run / "counts.zarr" / "zarr.json"
    document = json.loads(metadata.read_text())
    document["attributes"]["format"] = 3
    metadata.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"format version 3.*Upgrade"):
        labtomo.load(run)


def test_a_scanner_that_holds_every_new_file_only_delays_the_record(run, monkeypatch):
    contents, refused = stored(run), set()

    def refusing_once(call):
        def attempt(*arguments, **options):
            if options.get("mode") != "rb" and (call, *map(str, arguments)) not in refused:
                refused.add((call, *map(str, arguments)))
                raise PermissionError(13, "Access is denied")
            return call(*arguments, **options)

        return attempt

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "link"):
            patch.setattr(os, name, refusing_once(getattr(os, name)))
        patch.setattr(Path, "open", refusing_once(Path.open))
        write_record(run / "counts.zarr", contents)
    assert len(refused) > 30
    assert read_record(run / "counts.zarr") == contents


def test_no_name_in_a_run_is_forbidden_on_windows(run):
    assert not [path for path in run.rglob("*") if set(path.name) & set('<>:"|?*')]


def test_rows_of_format_1_get_their_steps_from_the_plan():
    run = read_run(ROOT / "tests" / "fixtures" / "run-format-1").contents
    assert [row.step(run.header.layout) for row in run.rows] == list(run.header.plan.steps)
    np.testing.assert_allclose(
        [row.requested for row in run.rows], [row.positions for row in run.rows], atol=0.1
    )


def test_a_field_that_is_added_to_a_row_is_stored_and_older_code_still_reads(run, monkeypatch):
    class Later(Row):
        temperature_c: float | None = None
        overflows: int | None = None
        remark: str = ""
        currents_a: Annotated[tuple[float, ...] | None, Per("channel")] = None

    class LaterContents(Contents):
        rows: list[Later]

    before, added = stored(run), {"temperature_c": -1.0, "overflows": -1, "remark": "warm"}
    rows = [Later(**row.model_dump()) for row in before.rows]
    with monkeypatch.context() as patch:
        patch.setattr(zarr_record, "Row", Later)
        patch.setattr(zarr_record, "Contents", LaterContents)
        assert read_record(run / "counts.zarr").rows == rows
        rows[1] = rows[1].model_copy(update=added | {"currents_a": (0.5, -1.0, 0.0, 2.0)})
        write_record(run / "counts.zarr", before.model_copy(update={"rows": rows}))
        assert read_record(run / "counts.zarr").rows == rows
    assert zarr.open_array(run / "counts.zarr" / "temperature_c")[1] == -1
    assert read_run(run).damage == ()
    assert stored(run) == before
