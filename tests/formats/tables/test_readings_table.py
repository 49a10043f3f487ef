import json

import numpy as np
import pytest
from readings import QUBIT, metered
from runs import command

import labtomo
from labtomo import InputError
from labtomo.formats import to_dataframe, to_xarray
from labtomo.physics import density_matrix

POWERS = [0.64, 0.36, 0.788, 0.212, 0.884, -0.016]


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, labels="HVDARL", **options):
        rows = [",".join(map(str, row)) for row in zip(labels, *columns, strict=True)]
        (path := tmp_path / "table.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return labtomo.load(path, **options)

    return read


@pytest.mark.parametrize(
    ("name", "options", "unit"),
    [
        ("power (mW)", {}, "mW"),
        ("Power [\u00b5W]", {}, "\u03bcW"),
        ("POWER (MW)", {}, "MW"),
        ("voltage / V", {}, "V"),
        ("current_nA", {}, "nA"),
        ("Intensity (a.u.)", {}, "a.u."),
        ("reading (ADC)", {}, "ADC"),
        ("signal", {"readings_in": "V"}, "V"),
        ("counts", {"readings_in": "V"}, "V"),
        ("PD7", {"readings_in": "V"}, "V"),
        ("PD7 (mV)", {"columns": "reading=PD7"}, "mV"),
    ],
)
def test_the_names_of_readings(read, name, options, unit):
    data = read(f"projection,{name}", POWERS, **options)
    assert (data.unit, data.readings.ravel().tolist()) == (unit, POWERS)
    assert not data.has_known_noise


@pytest.mark.parametrize("name", ["counts", "CC"])
@pytest.mark.parametrize("beside", ["power (mW)", "Voltage (V)", "sigma", "samples"])
def test_a_pump_power_beside_counts_is_no_reading(read, name, beside):
    data = read(f"projection,{beside},{name}", [20.5] * 6, [5, 9, 3, 8, 4, 7])
    assert data.readings is None
    assert data.counts.sum() == 36


def test_a_power_beside_unnamed_numbers_is_not_guessed(read):
    with pytest.raises(InputError, match="which column"):
        read("projection,power (mW),X12", [20.5] * 6, [5, 9, 3, 8, 4, 7])


def test_the_scatter_and_the_dark_row(read):
    columns = [*POWERS, -0.02], [0.01] * 6 + [0.002], [102] * 7
    data = read("label,power (mW),std (mW),samples", *columns, labels=[*"HVDARL", "Dark"])
    assert data.analogue.errors == pytest.approx(0.001, rel=0.01)
    assert data.analogue.dark_error == pytest.approx(0.0002, rel=0.01)
    assert data.background == pytest.approx(-0.02)
    assert data.origin.corrections == ("dark reading",)


def test_a_stated_error_is_taken_as_it_is_and_a_time_is_no_factor(read):
    data = read("label,power (mW),error,time", POWERS, [0.01] * 6, [1, 5, 2, 1, 1, 3])
    assert data.analogue.errors == pytest.approx(0.01)
    assert (data.exposure == 1).all()


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        ("label,power (dBm),std", {}, "not proportional"),
        ("label,power (mW),std (uW)", {}, "one unit"),
        ("label,power (mW),std", {"readings_in": "W"}, "one unit"),
        ("label,power (mW),std", {"rates": True}, "--rates does not apply"),
        ("label,power (mW),std_1", {}, "does not match"),
        ("label,P,Q", {"columns": "reading=P,scatter=Q"}, "does not name the unit"),
        ("label,counts,Q", {"columns": "scatter=Q"}, "--readings-in"),
        ("label,power,std", {"readings_in": "=1+1"}, "cannot be the unit"),
    ],
)
def test_what_is_refused(read, header, options, cause):
    with pytest.raises(InputError, match=cause):
        read(header, POWERS, [0.01] * 6, **options)


def test_a_mapping_and_an_array_are_read_alike():
    mapping = labtomo.load(dict(zip("HVDARL", POWERS, strict=True)), readings_in="mW")
    array = labtomo.load(np.array(POWERS), labels="H,V,D,A,R,L", readings_in="mW")
    assert mapping.readings.ravel().tolist() == array.readings.ravel().tolist() == POWERS


@pytest.mark.parametrize("with_scatter", [True, False])
@pytest.mark.parametrize("layout", ["3 bases, 3 times", "6 projections"])
@pytest.mark.parametrize("ending", ["csv", "json", "npz", "frame"])
def test_an_export_reads_back_to_the_same_result(ending, layout, with_scatter, tmp_path):
    rng, rho = np.random.default_rng(0), density_matrix(QUBIT)
    data = metered(rng, layout, rho, with_scatter=with_scatter, scale=1e-6, unit="W")
    exported = to_dataframe(data) if ending == "frame" else tmp_path / f"readings.{ending}"
    if ending != "frame":
        labtomo.export(data, exported)
    again = labtomo.load(exported)
    assert (again.unit, again.readings.tolist()) == ("W", data.readings.tolist())
    before, after = (labtomo.estimate(d, "mle", resamples=20) for d in (data, again))
    assert before.metrics == after.metrics


def test_no_export_calls_them_counts(tmp_path, capsys):
    data = metered(np.random.default_rng(0), "3 bases", density_matrix(QUBIT))
    for ending in ("json", "npz", "csv"):
        labtomo.export(data, tmp_path / f"a.{ending}")
    stored = json.loads((tmp_path / "a.json").read_text())["data"]
    with np.load(tmp_path / "a.npz") as arrays:
        for names in (stored, arrays, to_xarray(data)):
            assert "readings" in names
            assert "counts" not in names
    shown = command(capsys, "replay", tmp_path / "a.csv", "--dry-run").out
    assert "readings in V" in shown
    assert "count" not in shown.replace(str(tmp_path), "")
    with pytest.raises(InputError, match="analogue readings"):
        labtomo.export(data, tmp_path / "a.txt")
