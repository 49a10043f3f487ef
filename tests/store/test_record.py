import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from runs import matrix, stored
from samples import ROOT

import labtomo
from labtomo import InputError
from labtomo.store.reader import read_run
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
    assert opened.singles.dtype == np.int64
    assert opened.attrs["labels"] == [row.label for row in rows]
    assert (group.attrs["format"], group.attrs["simulated"]) == (1, True)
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
    document["attributes"]["format"] = 2
    metadata.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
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
