import csv
import errno
import json
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from counts_files import CLEAN, assert_same_model, lines, read, refusal
from samples import EXAMPLES

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.build import from_analysers, from_labels, from_operators
from labtomo.data.dataset import Origin
from labtomo.errors import HardwareError, InputError
from labtomo.estimators.dispatch import estimate
from labtomo.formats import to_dataframe, to_xarray
from labtomo.formats.counts import read_counts
from labtomo.formats.export import export
from labtomo.formats.results_table import result_row, write_rows

ENDINGS = ["csv", "json", "npz", "txt"]


def run_like(*ports):
    """Imperfect optics at odd angles, with every field that a run has."""
    rng = np.random.default_rng(sum(ports))
    settings, outcomes = 20, np.prod(ports)
    arms = [
        Analyser(
            name,
            tuple(
                Retarder(plate, rng.uniform(0, 3, settings), np.full(settings, eta), 0.01, 0.03)
                for plate, eta in (("qwp", 1.5), ("hwp", 3.0))
            ),
            np.array([[0.97, 0.02], [0.01, 0.99]])[:count],
            0.002,
            np.array([1.0, 0.8])[:count],
            np.array([0.05, 0.04])[:count],
        )
        for name, count in zip("ABC", ports, strict=False)
    ]
    data = from_analysers(
        arms,
        rng.integers(100, 900, (settings, outcomes)),
        live_time_s=rng.uniform(1, 2, settings),
        background=rng.uniform(0, 3, (settings, outcomes)),
        labels=["=1+1", "-x", *(f"λ, {n}" for n in range(2, settings))],
    )
    return replace(
        data,
        singles=tuple(rng.integers(9000, 20_000, (settings, n)).astype(float) for n in ports),
        dark_rates_hz=tuple(rng.uniform(10, 99, n) for n in ports),
        heralds=rng.integers(9000, 20_000, settings).astype(float),
        herald_dark_rate_hz=12.5,
        times_s=np.arange(settings) * 2.5,
        passes=np.arange(settings) // 10,
        origin=Origin(
            simulated=True,
            partial=True,
            corrections=("accidentals",),
            warnings=('Said "=cmd"; @x\'s',),
            analysis={"seed": 3},
            record={"devices": {"A": {"serial": "1"}}},
        ),
    )


def assert_identical(found, expected):
    if is_dataclass(expected):
        for field in fields(expected):
            if field.name != "source":
                assert_identical(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


def round_trip(folder, source, ending):
    losses = export(source, folder / f"out.{ending}")
    return read_counts(folder / f"out.{ending}"), losses


@pytest.fixture(scope="module")
def result():
    data = from_labels("HVDARL", [510, 490, 500, 500, 990, 10])
    return estimate(replace(data, origin=Origin(source="=run", simulated=True)), "mle", target="R")


@pytest.mark.parametrize("ending", ["json", "npz"])
def test_json_and_npz_lose_nothing(tmp_path, ending):
    data = replace(run_like(2, 2), weights=np.full((20, 4), 0.7), crosstalk=np.eye(4) + 0.01)
    back, losses = round_trip(tmp_path, data, ending)
    assert_identical(back, data)
    assert losses == []


@pytest.mark.parametrize("ending", ["csv", "txt"])
@pytest.mark.parametrize("ports", [(1,), (2,), (1, 1), (2, 2), (2, 2, 2)], ids=str)
def test_a_run_keeps_its_model_and_its_marks(tmp_path, ending, ports):
    data = run_like(*ports)
    back, losses = round_trip(tmp_path, data, ending)
    assert_same_model(back, data)
    assert_identical(back.singles, data.singles)
    assert (back.origin.simulated, back.origin.partial) == (True, True)
    assert back.origin.corrections == data.origin.corrections
    assert "tolerances" in losses[0]
    assert back.origin.warnings[:2] == (*data.origin.warnings, losses[0])


def test_csv_keeps_the_rest_of_a_run(tmp_path):
    data = run_like(2, 1)
    back, losses = round_trip(tmp_path, data, "csv")
    assert_same_model(back, data)
    for name in ("labels", "dark_rates_hz", "heralds", "herald_dark_rate_hz", "times_s", "passes"):
        assert_identical(getattr(back, name), getattr(data, name))
    assert len(back.origin.warnings) == 1 + len(losses)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", ["james-2001", "williams-2017"])
def test_a_table_comes_back(tmp_path, ending, name):
    data = read_counts(EXAMPLES / f"{name}.csv", handedness="minus")
    back, _ = round_trip(tmp_path, data, ending)
    assert_same_model(back, data)
    assert (back.origin.handedness, back.origin.simulated) == ("minus", False)


@pytest.mark.parametrize("ending", ENDINGS[:3])
def test_other_experiments_come_back(tmp_path, ending):
    process = read(tmp_path, lines("{a},{b},{n}", "input,projection,counts"))
    for data in (process, read_counts(EXAMPLES / "eight-bin-detector.csv")):
        back, _ = round_trip(tmp_path / data.experiment, data, ending)
        assert_same_model(back, data)
        assert (back.experiment, back.prepared) == (data.experiment, data.prepared)
        assert_identical(back.mean_photons, data.mean_photons)


def test_what_a_format_cannot_hold_is_said(tmp_path):
    assert "changed the operators" in export(run_like(2, 1), tmp_path / "a.txt")[0]
    leaky = replace(from_labels("ZXY", np.ones((3, 2))), crosstalk=np.array([[9, 1], [2, 8.0]]))
    assert "crosstalk" in round_trip(tmp_path, leaky, "csv")[0].origin.warnings[0]
    assert_same_model(round_trip(tmp_path, leaky, "txt")[0], leaky)
    rotated = replace(run_like(2), experiment="self-consistent")
    assert "the rotations" in export(rotated, tmp_path / "a.csv")[1]
    qutrit = from_operators([np.eye(3)], [5])
    assert "not qubits" in export(qutrit, tmp_path / "b.csv")[0]
    with pytest.raises(InputError, match="qubits only"):
        export(qutrit, tmp_path / "b.txt")


def test_exported_kets_have_a_real_h_amplitude(tmp_path):
    export(run_like(1, 1), tmp_path / "run.txt")
    first = (tmp_path / "run.txt").read_text(encoding="ascii").split("\n")[0]
    rows = [row.split(",") for row in first[first.index("[[") + 2 : -3].split("],[")]
    kets = np.array(rows, dtype=complex)[:, -4:]
    assert not kets[:, ::2].imag.any()
    assert kets[:, 1::2].imag.all()


def test_a_result_in_every_format(tmp_path, result):
    for ending in ENDINGS:
        export(result, tmp_path / f"r.{ending}")
    document = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))
    with np.load(tmp_path / "r.npz") as arrays, (tmp_path / "r.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
        elements = [arrays["rho"][0, 1].imag, float(row["rho_imag_0_1"])]
        assert (bool(arrays["simulated"]), row["simulated"]) == (True, "true")
    assert [document["rho"]["imag"][0][1], *elements] == pytest.approx([-0.49] * 3, abs=1e-3)
    assert (document["simulated"], document["labtomo_format"], row["source"]) == (True, 2, "'=run")
    for ending in ENDINGS[1:]:
        again = estimate(read_counts(tmp_path / f"r.{ending}"), "mle", target="R")
        np.testing.assert_allclose(again.rho, result.rho, atol=1e-7)


def test_a_newer_or_damaged_export_is_refused(tmp_path):
    export(CLEAN, tmp_path / "a.json")
    text = (tmp_path / "a.json").read_text(encoding="utf-8")
    assert "Upgrade" in refusal(tmp_path, text.replace('_format": 2', '_format": 3'))
    assert "labels must have the shape" in refusal(tmp_path, text.replace('"HH", ', ""))
    assert "--handedness cannot" in refusal(tmp_path, text, handedness="minus")


def test_nothing_is_overwritten(tmp_path):
    export(CLEAN, tmp_path / "a.csv")
    with pytest.raises(InputError, match="exists already"):
        export(run_like(1), tmp_path / "a.csv")
    assert_same_model(read_counts(tmp_path / "a.csv"), CLEAN)


def test_a_full_disk_leaves_no_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(HardwareError, match="No space"):
        export(CLEAN, tmp_path / "a.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "format", "expected"),
    [("a.dat", None, "does not tell"), ("a", "nzp", "mean 'npz'"), ("a.json", "csv", "should end")],
)
def test_the_format_must_be_clear(tmp_path, name, format, expected):
    with pytest.raises(InputError, match=expected):
        export(CLEAN, tmp_path / name, format)


def test_rows_are_on_disk_as_they_come_and_columns_may_come_late(tmp_path, result):
    path = tmp_path / "archive.csv"

    def rows():
        yield {"source": "@bad", "error": "a;=b\nc"}
        assert "@bad" in path.read_text(encoding="utf-8-sig")
        yield result_row(result) | {"offset": -2.5}

    assert write_rows(rows(), path) == path
    with path.open(encoding="utf-8-sig", newline="") as file:
        failed, fitted = csv.DictReader(file)
    assert (failed["source"], failed["error"], failed["fidelity"]) == ("'@bad", "a;'=b\nc", "")
    assert float(fitted["fidelity_low"]) == result.metrics["fidelity"].interval[0]
    assert (fitted["error"], fitted["offset"]) == ("", "-2.5")


def test_pandas_and_xarray(result):
    data = read_counts(EXAMPLES / "williams-2017.csv")
    assert to_dataframe(data).set_index("basis").loc["ZX", ["c01", "B1"]].tolist() == [3826, 45831]
    assert to_xarray(data).counts.sel(outcome="01")[1] == 3826
    frame, arrays = to_dataframe(result), to_xarray(result)
    assert frame.loc["fidelity", "std"] == result.metrics["fidelity"].std
    assert frame["simulated"].all()
    assert arrays.rho.sel(row="H", column="V") == result.rho[0, 1]
    assert arrays.metrics.sel(metric="purity", figure="value") == result.metrics["purity"].value
    assert arrays.attrs["simulated"]
