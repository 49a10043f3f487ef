import csv
import os
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pandas
import pytest
from runs import command, sweep

import labtomo
from labtomo import InputError
from labtomo.analysis.archive import replay_each
from labtomo.analysis.sources import find_sources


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


@pytest.mark.slow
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


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as started:
        yield started


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_table(archive, one_by_one, cluster):
    sources, rows = find_sources([archive]) * 8, []
    for replayed in replay_each(sources, {}, scheduler=cluster.scheduler_address):
        if not rows:
            assert any(worker.processing for worker in cluster.scheduler.workers.values())
            os.kill(cluster.workers[0].pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        rows.append(replayed.row)
    expected = pandas.concat([one_by_one] * 8, ignore_index=True)
    pandas.testing.assert_frame_equal(pandas.DataFrame(rows), expected, check_exact=True)


def everything(sources, options, **pool):
    return [(each.row, each.summary) for each in replay_each(sources, options, **pool)]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["cores", "cluster"])
def test_files_that_options_name_are_the_callers(archive, where, request, tmp_path, monkeypatch):
    pool = {"workers": 2}
    if where == "cluster":
        pool = {"scheduler": request.getfixturevalue("cluster").scheduler_address}
    sweep(None, tmp_path / "process", "process", mock="kinesis", inputs="entangled", method=None)
    tables = []
    for name, gate, pair in (
        ("a", np.eye(2), [1, 0, 0, 1]),
        ("b", [[0, 1], [1, 0]], [1, 0, 0, 1j]),
    ):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        np.save("gate.npy", gate)
        np.save("pair.npy", pair)
        options = {"target": Path("gate.npy"), "input_state": "pair.npy", "resamples": 20}
        sources = [os.path.join("..", "process"), "absent"]  # noqa: PTH118
        tables.append(everything(sources, options, **pool))
        assert tables[-1] == everything(sources, options, workers=1)
        assert tables[-1][0][1] == labtomo.estimate(sources[0], **options).to_dict()
    assert tables[0][0][0]["process_fidelity"] > 0.9 > 0.1 > tables[1][0][0]["process_fidelity"]


def deadly(victim, flag):
    """An estimator whose process ends at the source `victim`, as long as `flag` is there."""

    def coincidences(data):
        if data.origin.source.endswith(victim) and os.path.exists(flag):  # noqa: PTH110
            if flag.endswith("once"):
                os.remove(flag)  # noqa: PTH107
            os._exit(1)
        return {"total": float(data.counts.sum()), "process": float(os.getpid())}

    return coincidences


@pytest.mark.slow
@pytest.mark.parametrize("how_often", ["once", "always"])
def test_a_lost_worker_costs_at_most_the_run_that_killed_it(archive, how_often, tmp_path):
    (flag := tmp_path / how_often).touch()
    runs = [archive / "monday" / f"run-{n}" for n in range(3)]
    table = labtomo.replay(runs, workers=2, method=deadly("run-2", str(flag)), resamples=20)
    totals = [labtomo.load(run).counts.sum() for run in runs]
    assert os.getpid() not in table.process.tolist()
    if how_often == "once":
        assert not flag.exists()
        assert table.total.tolist() == totals
    else:
        assert table.total.tolist()[:2] == totals[:2]
        assert "died" in table.error[2]


@pytest.mark.slow
def test_a_scheduler_is_used_with_one_worker_too_and_gets_a_function(archive, cluster):
    run, method = archive / "monday" / "run-0", deadly("nothing", "")
    table = labtomo.replay(run, workers=1, scheduler=cluster.scheduler_address, method=method)
    assert table.process[0] in [worker.pid for worker in cluster.workers.values()]


@pytest.mark.slow
def test_a_lost_scheduler_leaves_the_rows_so_far(archive, cluster):
    runs = [str(archive / "monday" / "run-0")] * 3
    each = replay_each(runs, {}, workers=1, scheduler=cluster.scheduler_address)
    assert "error" not in next(each).row
    cluster.close()
    assert ["The workers failed" in replayed.row["error"] for replayed in each] == [True, True]


def test_a_function_that_cannot_be_sent_is_explained(archive):
    lock = threading.Lock()
    table = labtomo.replay(archive / "zipped.zip", workers=2, method=lambda _: {"a": lock.locked()})
    assert "Try one worker" in table.error[0]


@pytest.mark.parametrize(
    "url",
    [
        "zip://monday::all.zip",
        "zip://monday/::file://{here}/all.zip",
        "zip://::all.zip",
        "zip::all.zip",
        "simplecache::zip://monday::all.zip",
        "zip://monday::simplecache::file://{here}/all.zip",
        "tar://monday::all.tar",
        "simplecache::file://{here}/monday",
    ],
)
def test_runs_are_found_and_read_through_any_chain(archive, one_by_one, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("run-0", "run-2"):
        shutil.copytree(archive / "monday" / name, tmp_path / "monday" / name)
    shutil.make_archive("all", "tar" if "tar" in url else "zip", ".", "monday")
    table = labtomo.replay(url.format(here=tmp_path.as_posix()))
    assert table.fidelity.tolist() == one_by_one.fidelity[[0, 3]].tolist()


def test_a_folder_without_runs_is_named(tmp_path, archive):
    with pytest.raises(InputError, match="not a run folder"):
        labtomo.load(tmp_path)
    shutil.copytree(archive / "monday" / "run-0", tmp_path / "calibration" / "scan")
    (tmp_path / "calibration" / "calibration.json").write_text("{}")
    assert find_sources([tmp_path]) == [str(tmp_path)]
