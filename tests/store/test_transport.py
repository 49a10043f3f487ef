import shutil
import zipfile

import fsspec
import numpy as np
import pytest

import labtomo
from labtomo import InputError


@pytest.mark.slow
def test_a_zipped_run_replays_with_its_tags(run, tmp_path):
    labtomo.export(run, tmp_path / "run.zip")
    for options in ({}, {"half_window_ps": 200}):
        zipped, plain = (labtomo.estimate(path, **options) for path in (tmp_path / "run.zip", run))
        assert zipped.metrics == plain.metrics
    assert zipped.data.origin.simulated
    with pytest.raises(InputError, match="exists"):
        labtomo.export(run, tmp_path / "run.zip")
    assert labtomo.load(tmp_path / "run.zip").settings == 9


def test_a_folder_zipped_by_hand_replays(run, tmp_path):
    archive = shutil.make_archive(tmp_path / "by-hand", "zip", tmp_path, run.name)
    np.testing.assert_array_equal(labtomo.load(archive).counts, labtomo.load(run).counts)


def test_a_run_is_read_from_a_url(run, tmp_path):
    root = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(str(run), f"{root}/first", recursive=True)
    data = labtomo.load(f"{root}/first")
    np.testing.assert_array_equal(data.counts, labtomo.load(run).counts)
    assert labtomo.replay(root).source.tolist() == [f"{root}/first"]
    with pytest.raises(InputError, match="Cannot read memory://"):
        labtomo.load(f"{root}/absent")


def test_a_zip_cannot_write_outside_its_scratch_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "odd.zip", "w") as archive:
        archive.writestr(str(tmp_path / "outside.txt"), "text")
    with pytest.raises(InputError, match="leads out"):
        labtomo.load(tmp_path / "odd.zip")
    assert not (tmp_path / "outside.txt").exists()


def test_a_cut_zip_is_refused(run, tmp_path):
    labtomo.export(run, tmp_path / "run.zip")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "run.zip").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"Cannot read .*cut\.zip"):
        labtomo.load(tmp_path / "cut.zip")
