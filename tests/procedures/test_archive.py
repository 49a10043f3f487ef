import csv
import os
import shutil
import signal

import pandas
import pytest
from runs import command, sweep

import labtomo
from labtomo import InputError
from labtomo.analysis.archive import find_sources, replay_each


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    root = tmp_path_factory.mktemp("archive")
    for seed in range(3):
        sweep(None, root / "monday" / f"run-{seed}", mock=True, seed=seed)
    labtomo.export(root / "monday" / "run-0", root / "zipped.zip")
    broken = root / "monday" / "run-1-broken"
    broken.mkdir()
    (broken / "journal.jsonl").write_text("nothing of use\n")
    return root


@pytest.fixture(scope="module")
def one_by_one(archive):
    return labtomo.replay(archive, workers=1)


def test_a_bad_run_becomes_a_row_and_the_rest_go_on(archive, one_by_one):
    names = [os.path.relpath(source, archive).replace(os.sep, "/") for source in one_by_one.source]
    assert names == [*(f"monday/run-{n}" for n in (0, 1, "1-broken", 2)), "zipped.zip"]
    assert one_by_one.error.notna().tolist() == [False, False, True, False, False]
    assert "journal.jsonl" in one_by_one.error[2]
    alone = labtomo.estimate(archive / "monday" / "run-2")
    assert one_by_one.fidelity[3] == alone.metrics["fidelity"].value
    assert one_by_one.fidelity[0] == one_by_one.fidelity[4]


def test_results_do_not_depend_on_the_number_of_workers(archive, one_by_one):
    pandas.testing.assert_frame_equal(
        labtomo.replay(archive, workers=2), one_by_one, check_exact=True
    )


def test_the_command_writes_one_table(archive, one_by_one, tmp_path, capsys):
    done = command(capsys, "replay", archive, "--table", tmp_path / "all.csv", "--json")
    assert (done.code, len(done.objects)) == (2, 5)
    assert "1 of 5 sources failed" in done.err
    with (tmp_path / "all.csv").open(encoding="utf-8-sig") as file:
        written = [row["fidelity"] for row in csv.DictReader(file)]
    assert written == [str(value).removesuffix("nan") for value in one_by_one.fidelity]


def test_a_cluster_that_loses_a_worker_gives_the_same_table(archive, one_by_one, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    sources, rows = find_sources([archive]) * 8, []
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        for replayed in replay_each(sources, {}, scheduler=cluster.scheduler_address):
            if not rows:
                assert any(worker.processing for worker in cluster.scheduler.workers.values())
                os.kill(cluster.workers[0].pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            rows.append(replayed.row)
    expected = pandas.concat([one_by_one] * 8, ignore_index=True)
    pandas.testing.assert_frame_equal(pandas.DataFrame(rows), expected, check_exact=True)


def test_a_folder_without_runs_is_named(tmp_path, archive):
    with pytest.raises(InputError, match="not a run folder"):
        labtomo.load(tmp_path)
    shutil.copytree(archive / "monday" / "run-0", tmp_path / "calibration" / "scan")
    (tmp_path / "calibration" / "calibration.json").write_text("{}")
    assert find_sources([tmp_path]) == [str(tmp_path)]
