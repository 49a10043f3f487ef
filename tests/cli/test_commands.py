import re
import shutil
import signal
import tomllib

import numpy as np
import pytest
from runs import STATE, command, matrix, python
from samples import EXAMPLES

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.procedures.check import check_bench
from labtomo.store.writer import RunWriter

QUICK = ("--method", "mle", "--resamples", 20, "--no-report")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_run_then_replay_print_the_same_object(capsys, tmp_path):
    np.save("state.npy", labtomo.physics.density_matrix(STATE))
    (inline,) = command(
        capsys, "run", "two-qubit", "--mock", "--state", "state.npy", "--json", *QUICK
    ).objects
    (tmp_path / "state.npy").unlink()
    assert {"method", "simulated", "run", "settings", "live_time_s", "rho", "fit"} <= inline.keys()
    assert (inline["simulated"], inline["settings"], inline["live_time_s"]) == (True, 36, 36)
    assert inline["metrics"]["fidelity"]["value"] > 0.99
    assert command(capsys, "replay", inline["run"], "--json").objects == [inline]
    (other,) = command(capsys, "replay", inline["run"], "--method", "linear", "--json").objects
    assert other["method"] == "linear"
    assert len(list((tmp_path / inline["run"] / "analyses").iterdir())) == 3


@pytest.mark.parametrize(
    ("words", "settings"),
    [
        (["--mock", "two-qubit"], 36),
        (["--mock", "kinesis", "two-qubit"], 9),
        (["two-qubit", "--mock=kinesis"], 9),
        (["self-consistent", "--mock"], 10),
    ],
)
def test_mock_takes_a_name_or_none(capsys, words, settings):
    (plan,) = command(capsys, "run", *words, "--dry-run", "--json").objects
    assert len(plan["steps"]) == settings


def test_handedness_applies_to_the_state_and_to_the_target(capsys):
    words = ("run", "one-qubit", "--mock", "--state", "R", "--handedness", "minus", "--json")
    (result,) = command(capsys, *words, *QUICK).objects
    assert result["handedness"] == "minus"
    assert matrix(result["rho"])[0, 1] == pytest.approx(0.5j, abs=0.02)
    (again,) = command(capsys, "replay", result["run"], "--target", "R", "--json").objects
    assert again["metrics"]["fidelity"]["value"] > 0.99


@pytest.mark.parametrize(
    ("file", "words", "fidelity", "element"),
    [
        ("williams-2017.csv", ["--target", "psi+"], 0.96722, (1, 2, 0.4824 - 0.0261j)),
        (
            "james-2001.csv",
            ["--target", "phi+", "--handedness", "minus"],
            0.95974,
            (0, 3, 0.4659 + 0.0227j),
        ),
    ],
)
def test_published_counts_replay_to_their_values(capsys, file, words, fidelity, element):
    (result,) = command(
        capsys, "replay", EXAMPLES / file, "--method", "mle", "--json", *words
    ).objects
    assert result["metrics"]["fidelity"]["value"] == pytest.approx(fidelity, abs=2e-4)
    assert matrix(result["rho"])[element[:2]] == pytest.approx(element[2], abs=2e-4)
    assert any("counting noise" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run two-qbit --mock", "Did you mean 'two-qubit'"),
        ("run two-qubit", "--bench FILE"),
        ("run two-qubit --mock kineses", "kinesis"),
        ("run two-qubit --mock --state H", "dimension 2"),
        ("run two-qubit --mock --state 0,0,0,0", "not all zero"),
        ("run two-qubit --mock --seed -1", "seed"),
        ("run two-qubit --mock --scan x=1:2:0", "Cannot read the scan"),
        ("run two-qubit --mock --interval 3", "needs --repeat"),
        ("run self-consistent --mock kinesis", "compensator"),
        ("run two-qubit --bench absent.toml", "absent.toml"),
        ("run two-qubit --mock --calibration absent", "absent"),
        ("replay empty.csv", "empty"),
        ("replay absent", "absent"),
        ("replay zeros.csv", "no counts"),
        ("replay zeros.csv --delays-ps 3", "Cannot read the delays"),
        ("resume absent", "does not exist"),
        ("export zeros.csv empty.csv", "exists"),
        ("export zeros.csv run.zip", "not a run"),
        ("export zeros.csv out.csv --method mle", "--result"),
        ("init empty.csv", "never overwritten"),
    ],
)
def test_bad_input_gives_one_message_and_exit_code_2(capsys, tmp_path, words, cause):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "zeros.csv").write_text("basis,c0,c1\nZ,0,0\nX,0,0\nY,0,0\n")
    done = command(capsys, *words.split())
    assert (done.code, done.out) == (2, "")
    assert done.err.startswith("Error: ")
    assert cause in done.err
    assert len(list(tmp_path.iterdir())) == 2


def test_ctrl_c_exits_with_130_and_the_printed_command_continues(capsys, monkeypatch):
    commit = RunWriter.commit

    def commit_and_interrupt(writer, row):
        commit(writer, row)
        if len(writer.rows) == 20:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(RunWriter, "commit", commit_and_interrupt)
    done = command(capsys, "run", "two-qubit", "--mock", "--out", "first", *QUICK)
    assert done.code == 130
    assert "PARTIAL" in command(capsys, "replay", "first").out
    (result,) = command(capsys, *done.err.splitlines()[-1].split()[1:], "--json").objects
    assert (result["settings"], result["partial"]) == (36, False)


def test_init_writes_a_bench_that_plans_and_whose_missing_ports_exit_with_3(capsys, tmp_path):
    assert command(capsys, "init").code == 0
    assert (
        "36 settings"
        in command(capsys, "run", "two-qubit", "--bench", "bench.toml", "--dry-run").out
    )
    bench = tmp_path / "bench.toml"
    bench.write_text(re.sub(r"COM(\d)", r"sim://unplugged-\1", bench.read_text()))
    done = command(capsys, "check", "--bench", bench)
    assert done.code == 3
    assert done.out.count("fault ") == 5
    assert command(capsys, "run", "two-qubit", "--bench", bench, "--out", "run").code == 3
    assert not (tmp_path / "run").exists()


def test_what_the_first_bench_file_offers_in_comments_is_valid(capsys, tmp_path):
    command(capsys, "init")
    text = (tmp_path / "bench.toml").read_text()
    everything = tomllib.loads(re.sub(r"(?m)^# (?=\[|\w+ = )", "", text))
    assert len(labtomo.Bench(everything, calibration=False).rig.axes) == 8
    for line in re.findall(r"#   (rotator = .*)", text):
        labtomo.Bench(tomllib.loads(re.sub(r"(?m)^rotator = .*", line, text, count=1)))


@pytest.mark.parametrize(
    "name", ["elliptec", "compensator", "kinesis", "newport", "liquid-crystal"]
)
def test_check_moves_nothing_and_names_a_silent_device(name):
    with SimulatedTable(name) as table, labtomo.Bench(table) as bench:
        assert {finding.verdict for finding in check_bench(bench)} == {"ok"}
        parts = [*table.stages.values(), *table.cells.values()]
        assert not any(part.moves_between(0, table.clock.now()) for part in parts)
        table.inject("silence", lasting=True)
        assert [f.part for f in check_bench(bench) if f.verdict == "fault"] == ["counter"]


def test_rates_shows_singles_and_coincidences(capsys):
    done = command(capsys, "rates", "--mock", "--realtime", "--gates", 2, "--dwell", 0.01)
    assert "SIMULATED" in done.out
    assert done.out.count("A0 & B0") == 2


def test_scan_prints_a_result_per_point(capsys):
    words = ("run", "one-qubit", "--mock", "--scan", "oven_c=20:21:0.5", "--json")
    points = [result["point"]["oven_c"] for result in command(capsys, *words, *QUICK).objects]
    assert points == [20, 20.5, 21]


def test_a_run_ends_with_its_report(capsys, tmp_path):
    done = command(capsys, "run", "one-qubit", "--mock", "--method", "linear", "--out", "run")
    assert "SIMULATED" in done.out
    assert "SIMULATED" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_report_and_export_never_overwrite(capsys, tmp_path):
    shutil.copy(EXAMPLES / "williams-2017-one-qubit.csv", "counts.csv")
    words = ("report", "counts.csv", "--method", "linear")
    assert command(capsys, *words).out.split() == ["counts.html"]
    written = command(capsys, *words, "--figures", "svg").out.split()
    assert written[:2] == ["counts-2.html", "counts-2-matrix.svg"]
    assert command(capsys, *words, "--out", "counts.html").code == 2
    assert (
        command(capsys, "export", "counts.csv", "fit.json", "--result", "--method", "mle").code == 0
    )
    assert labtomo.load("fit.json").counts.sum() == 30


@pytest.mark.parametrize(
    ("words", "unwanted"),
    [
        (["--help"], {"numpy", "pydantic", "pymeasure", "matplotlib"}),
        (["run", "--help"], {"numpy", "pymeasure", "matplotlib"}),
        (
            ["replay", EXAMPLES / "james-2001.csv", "--method", "mle"],
            {"nutpie", "arviz", "pymc", "pymeasure", "matplotlib", "labtomo.estimators.bayes"},
        ),
        (["run", "one-qubit", "--mock", "--no-report"], {"arviz", "pandas", "scipy.spatial"}),
    ],
)
@pytest.mark.slow
def test_a_short_job_imports_only_what_it_needs(words, unwanted):
    code = """
import atexit, sys
from labtomo.cli import main
atexit.register(lambda: print(*sys.modules))
main()
"""
    imported = set(python(code, *words).splitlines()[-1].split())
    assert "labtomo.cli" in imported
    assert not imported & unwanted


@pytest.mark.slow
def test_report_saves_figures_for_a_journal(capsys, tmp_path):
    words = ("report", EXAMPLES / "lu-2018.csv", "--method", "linear", "--out", "a.html", "--bare")
    assert "add --figures" in command(capsys, *words).err
    assert command(capsys, *words, "--figures", "pdf", "--width", "127mm").code == 0
    picture = (tmp_path / "a-matrix.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 360 ", picture)
    assert b"/Type3" not in picture


def test_a_seed_chooses_the_simulated_table_of_check_and_move(capsys):
    def checked(*seed):
        return command(capsys, "check", "--mock", "--json", *seed).objects

    assert checked() == checked("--seed", "0") != checked("--seed", "1")
    one, other = (command(capsys, "move", "--mock", "fibre", "--seed", n).out for n in "12")
    assert one != other
    refused = command(capsys, "check", "--bench", "bench.toml", "--seed", "1")
    assert (refused.code, "needs --mock" in refused.err) == (2, True)


def test_check_explains_a_missing_bus_once(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("labtomo.drivers.ports.comports", list)
    command(capsys, "init")
    file = tmp_path / "bench.toml"
    text = file.read_text(encoding="utf-8")
    file.write_text(text.replace('"COM', f'"{tmp_path.as_posix()}/absent'), encoding="utf-8")
    done = command(capsys, "check", "--bench", file)
    assert done.code == 3
    assert done.out.count("cannot open") == 2
    assert done.out.count("as for A.qwp.rotator.") == 3
