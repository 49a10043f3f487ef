import numpy as np
import pytest
from openpyxl import Workbook

from labtomo.errors import InputError
from labtomo.formats.cell_table import read_cell_table

VOLTS = np.array([0, 1.5, 2.0, 2.25, 3.0, 4.0, 5.0, 10.0, 19.5])
NM = np.array([900, 898, 825, 707, 461, 284, 204, 88, 37])


def read(tmp_path, head, *values, separator=",", encoding="utf-8", **options):
    rows = [separator.join(f"{x:.8g}" for x in row) for row in zip(*values, strict=True)]
    body = "\n".join(rows).replace(".", "," if separator == ";" else ".")
    (path := tmp_path / "cell.csv").write_text(f"{head}\n{body}\n", encoding=encoding)
    return read_cell_table(path, 630.0, **options)


@pytest.mark.parametrize(
    ("head", "values", "options"),
    [
        ("Voltage (V),Retardance (nm)", (VOLTS, NM), {}),
        ("Cell 7\n\nRetardance [waves];mV", (NM / 630, 1000 * VOLTS), {"separator": ";"}),
        ("U\tphase\nV\t°", (VOLTS, NM * 360 / 630), {"separator": "\t", "encoding": "utf-16"}),
        ("V,rad at 490 nm,V,rad at 630 nm", (VOLTS + 1, NM, VOLTS, NM * 2 * np.pi / 630), {}),
        ("", (1000 * VOLTS, NM), {"unit": "nm"}),
        ("a,b,c", (NM + 5, NM, VOLTS), {"unit": "nm", "columns": "voltage=c,retardance=2"}),
    ],
)
def test_units_and_layouts(tmp_path, head, values, options):
    table = read(tmp_path, head, *values, **options)
    assert table.voltage_v == pytest.approx(VOLTS)
    assert table.retardance_deg == pytest.approx(NM * 360 / 630)


def test_a_workbook_for_another_wavelength_is_scaled_with_a_warning(tmp_path):
    book = Workbook()
    book.active.append(["Item 1234", None, "Retardance at 1260 nm"])
    book.active.append([None, None, "Voltage (V)", "Retardance (waves)"])
    for volts, nm in zip(VOLTS, NM, strict=True):
        book.active.append(["typical" if nm == 825 else None, None, volts, nm / 1260])
    book.save(tmp_path / "cell.xlsx")
    table = read_cell_table(tmp_path / "cell.xlsx", 630.0)
    assert table.retardance_deg == pytest.approx(NM * 360 / 630)
    assert "dispersion" in table.assumptions[0]


@pytest.mark.parametrize(
    ("head", "values", "cause"),
    [
        ("Voltage,Retardance", (VOLTS, NM), "--unit"),
        ("V,first (nm),second (nm)", (VOLTS, NM, NM), "--columns"),
        ("V,nm", (VOLTS[:5], NM[:5]), "different voltages"),
        ("V,waves", (VOLTS, NM), "as no cell does"),
        ("V,nm", (VOLTS, np.where(NM == 284, np.nan, NM)), "row 7"),
        ("V,nm", (VOLTS, np.where(NM == 898, np.nan, NM)), "row 3"),
        ("nothing here", ([], []), "no columns"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, head, values, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, head, *values)
