"""What release 0.1.0 stored opens whole and gives the same state, and `--json` only gains keys.

Error bars and p-values are not held fixed, since a correction of theirs is no break.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from released import json_keys, sections
from runs import command, matrix

import labtomo

pytestmark = pytest.mark.usefixtures("in_stored")

KEYS = sections("json-keys.txt")
COMMON_KEYS = KEYS.pop("every result")
SLOW = ("four-qubit", "self-consistent-two-qubit", "eight-bin", "--prior", "pseudo", "ports")
# The self-consistent fit stops in a valley that is almost flat.
TOLERANCES = {"self-consistent": 1e-3}
SAME = ("method", "simulated", "run", "partial", "settings", "live_time_s", "handedness", "target")


def cases(commands):
    slow = pytest.mark.slow
    return [
        pytest.param(c, id=c, marks=[slow] if any(s in c for s in SLOW) else []) for c in commands
    ]


def read(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def lost_keys(words, printed):
    now = json_keys(printed)
    lines = KEYS[words] + (COMMON_KEYS if any(".rho: " in line for line in KEYS[words]) else [])
    then = [
        (path, key)
        for line in lines
        for path, keys in [line.split(": ", 1)]
        for key in json.loads(keys)
    ]
    return [(path, key) for path, key in then if key not in now[path]]


def columns(name):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return set(next(csv.reader(file)))


def test_every_source_gives_the_same_raw_numbers():
    for source, then in read("raw.json").items():
        data = labtomo.load(source)
        for name, numbers in then.items():
            assert np.asarray(getattr(data, name)).tolist() == numbers, (source, name)
        assert not [warning for warning in data.origin.warnings if "amage" in warning], source


@pytest.mark.parametrize(
    "words", cases(w for w in KEYS if w.startswith("replay") and "--table" not in w)
)
def test_a_replay_gives_the_same_state(words, capsys):
    then = read("results.json")[words.removeprefix("replay ")]
    if then["method"] == "bayes":
        now = same_posterior_mean(words, then)
    else:
        (now,) = command(capsys, *words.split(), "--json").objects
        tolerance = TOLERANCES.get(then["method"], 1e-6)
        for name in {"rho", "povm", "povm_A", "povm_B", "pauli_transfer"}:
            if old := (then | then["matrices"]).get(name):
                new = (now | now["matrices"])[name]
                np.testing.assert_allclose(matrix(new), matrix(old), rtol=0, atol=tolerance)
    assert {key: now[key] for key in SAME} == {key: then[key] for key in SAME}
    assert lost_keys(words, now) == []


def same_posterior_mean(words, then):
    _, source, *flags = words.split()
    pairs = zip(flags[::2], flags[1::2], strict=True)
    result = labtomo.estimate(
        source, noise="counting", correct=False, **{flag[2:]: value for flag, value in pairs}
    )
    now = result.to_dict()
    # Five standard errors of the difference between two chains' means.
    error = 5 * np.sqrt(sum(1 / each["details"]["effective_samples"] for each in (now, then)))
    difference, spread = result.draws.mean(axis=0) - matrix(then["rho"]), matrix(then["rho_std"])
    for part in (np.real, np.imag):
        np.testing.assert_array_less(abs(part(difference)), error * part(spread) + 1e-12)
    return now


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", cases(w for w in KEYS if not w.startswith("replay") or "--table" in w)
)
def test_other_commands_print_the_keys_that_they_did(words, capsys):
    assert lost_keys(words, command(capsys, *words.split(), "--json").objects) == []


def test_tables_of_results_keep_their_columns(tmp_path, capsys):
    command(capsys, "export", "two-qubit", tmp_path / "result.csv", "--result")
    command(capsys, "replay", "series", "absent.csv", "--table", tmp_path / "table.csv")
    scan = ("--scan", "input.hwp.angle_deg=10", "--method", "linear", "--no-report")
    command(capsys, "run", "one-qubit", "--mock", *scan, "--out", tmp_path / "series")
    for name in ("result.csv", "table.csv", "series/series.csv"):
        assert columns(name) <= columns(tmp_path / name), name


@pytest.mark.parametrize(
    ("name", "settings"),
    [("killed", 18), ("stopped", 9), pytest.param("killed-precision", 18, marks=pytest.mark.slow)],
)
def test_a_run_that_was_cut_short_resumes(name, settings, tmp_path):
    folder = shutil.copytree(name, tmp_path / name)
    journal, then = (folder / "journal.jsonl").read_bytes(), read("raw.json")[name]
    result = labtomo.resume(folder)
    assert (folder / "journal.jsonl").read_bytes().startswith(journal)
    for data in (labtomo.load(folder), labtomo.load(folder / "counts.zarr")):
        for key, numbers in then.items():
            if key != "singles" and numbers is not None:
                assert np.asarray(getattr(data, key)).tolist()[: len(numbers)] == numbers, key
        # The precision decides how many passes there are.
        assert data.settings == settings or ("precision" in name and data.settings % 9 == 0)
        assert not data.origin.partial
    fidelity = result.metrics["fidelity"]
    assert fidelity.value > 0.9
    assert fidelity.std < 0.045


def test_a_calibration_serves_a_new_run_and_a_new_calibration(tmp_path):
    from labtomo.mock_hardware import SimulatedTable

    stored = read("calibration/calibration.json")["values"]
    table = SimulatedTable("elliptec", miscalibrated=True, seed=1)
    with table, labtomo.Bench(table, calibration="calibration") as bench:
        quick = {"method": "mle", "resamples": 20, "report": False, "target": table.truth.state}
        result = labtomo.run("two-qubit", bench, out=tmp_path / "run", **quick)
        built = labtomo.calibrate("darks", bench, out=tmp_path / "darks", report=False)
    assert result.metrics["fidelity"].value > 0.99
    assert built.calibration.values["A.hwp"] == stored["A.hwp"]
