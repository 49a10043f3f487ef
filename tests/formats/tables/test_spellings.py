"""An ordinary file gives the same data as a clean one."""

import io
import json
from itertools import product

import numpy as np
import pytest
from counts_files import CLEAN, COUNTS, LABELS, ROWS, assert_same_model, lines, read, refusal
from openpyxl import Workbook
from samples import EXAMPLES

from labtomo.data.build import from_labels
from labtomo.formats.counts import read_counts

PLAIN = lines("{label},{n}", "projection,counts")
GRID = [[a, *map(str, COUNTS[6 * n : 6 * n + 6])] for n, a in enumerate("HVDARL")]
SAME = {
    "no header": lines("{label},{n}"),
    "no header, numbered": lines("{i} {a} {b} {n}"),
    "semicolons": lines("{label};{n},0", "Projection;Coincidences"),
    "tabs, reversed": lines("{n}\t{label}", "CC\tSETTING"),
    "aligned": lines("  {label}   {n:8d}", "# projection counts"),
    "blanks in names": lines("{label} {n} 2", "projection  raw counts  integration time (s)"),
    "colons": lines("{label}: {n}"),
    "kets": lines('"|{a},{b}>", {n}', "label, N"),
    "small letters": PLAIN.lower(),
    "signs": PLAIN.replace("D", "+").replace("A", "-"),
    "markdown": lines("| {label} | {n} |", "| basis | counts |\n|---|---|"),
    "whole lines quoted": lines('"{label},{n}"', '"projection,counts"'),
    "title and gaps": "sep=,\nCounts, run 5\nPower,5\n\n" + PLAIN.replace("\n", ",,\n,,\n"),
    "total and comment": PLAIN + f"Total,{sum(COUNTS)}\n# end of run\n",
    "index and notes": lines('{i},{label},{n},"fine, 5 mW"', ",projection,counts,notes"),
    "a note in the first row": lines("{label},{n}", "label,counts,notes").replace(
        "\nHV", ",repeat\nHV"
    ),
    "numbers in notes": lines("{label},{n},at 12:03:11 with 810 nm 100 mW", "label,counts,notes"),
    "units row": lines("{label},{n},1000", "projection,counts,time\n-,-,ms"),
    "label per qubit": lines("{b},{n},{a}", "Bob,counts,Alice"),
    "qubits from zero": lines("{b},{a},{n}", "q1,q0,counts"),
    "exponents": lines("{label},{n:.6e}", "projection,counts"),
    "grouped with a decimal": lines("{label}\t{n:,.1f}", "projection\tcounts"),
    "grouped by blanks": lines("{label};{n:_}", "projection;counts").replace("_", "\u202f"),
    "one row": ",".join(LABELS) + "\n" + ",".join(map(str, COUNTS)),
    "json": json.dumps(dict(ROWS)),
    "json records": json.dumps([{"counts": n, "projection": label} for label, n in ROWS]),
}


@pytest.mark.parametrize("name", SAME)
def test_same_data_without_a_warning(tmp_path, name):
    data = read(tmp_path, SAME[name])
    assert_same_model(data, CLEAN)
    assert data.origin.warnings == ()


@pytest.mark.parametrize(
    "rows",
    [
        [["", *"HVDARL"], *GRID],
        [[*"HVDARL"], *GRID],
        [["A\\B", *"HVDARL", "Total"], *([*row, "99"] for row in GRID)],
        [[*"LRADVH", ""], *(row[::-1] for row in GRID)],
    ],
)
def test_grid_says_which_qubit_is_which(tmp_path, rows):
    data = read(tmp_path, "\n".join(map(",".join, rows)))
    assert_same_model(data, CLEAN)
    (warning,) = data.origin.warnings
    assert "rows of the grid were taken for the first qubit" in warning


@pytest.mark.parametrize(
    "header",
    [
        "basis,c00,c01,c10,c11",
        "Basis,00,01,10,11",
        "basis,0,1,10,11",
        "basis,N++,N+-,N-+,N--",
        "basis,HH,HV,VH,VV",
        "",
    ],
)
def test_names_of_outcomes(tmp_path, header):
    body = (EXAMPLES / "lu-2018.csv").read_text(encoding="utf-8").split("\n", 1)[1]
    assert_same_model(read(tmp_path, f"{header}\n{body}"), read_counts(EXAMPLES / "lu-2018.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "basis,transmitted,reflected\nZ,9,1\nX,6,4\nY,2,8",
        "basis,R,T\nH/V,1,9\nD/A,4,6\nR/L,8,2",
        "basis,A0,A1\nH,9,1\nA,4,6\nR,2,8",
        "basis,outcome,counts\nZ,0,9\nZ,1,1\nX,0,6\nX,1,4\nY,0,2\nY,1,8",
    ],
)
def test_one_qubit_with_two_detectors(tmp_path, text):
    assert_same_model(read(tmp_path, text), from_labels("ZXY", [[9, 1], [6, 4], [2, 8]]))


@pytest.mark.parametrize("qubits", [1, 2, 3, 4])
def test_both_layouts_for_one_to_four_qubits(tmp_path, qubits):
    rng = np.random.default_rng(qubits)
    bases = ["".join(letters) for letters in product("ZXY", repeat=qubits)][:30]
    counts, singles = rng.integers(0, 999, (len(bases), 2**qubits)), np.arange(2 * qubits) + 5000
    names = [f"c{n:0{qubits}b}" for n in range(2**qubits)]
    names += [arm + port for arm in "ABCD"[:qubits] for port in "01"]
    rows = [["basis", *names], *([b, *c, *singles] for b, c in zip(bases, counts, strict=True))]
    data = read(tmp_path, "\n".join(",".join(map(str, row)) for row in rows))
    assert_same_model(data, from_labels(bases, counts))
    assert np.hstack(data.singles)[0].tolist() == singles.tolist()

    labels = ["".join(letters) for letters in product("HVDR", repeat=qubits)]
    counts = rng.integers(0, 999, len(labels))
    data = read(
        tmp_path, lines("{label},{n}", "projection,counts", zip(labels, counts, strict=True))
    )
    assert_same_model(data, from_labels(labels, counts))


def workbook(**sheets):
    book = Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def test_workbook(tmp_path):
    table = [["Run 7"], [], [None, "projection", "counts", "time"]]
    table += [[None, label, n if n % 2 else str(n), 1.125] for label, n in ROWS]
    data = read(tmp_path, workbook(Notes=[["Pump", 5]], Data=table), "run.xlsx")
    assert_same_model(data, CLEAN)
    assert set(data.live_time_s) == {1.125}
    assert data.origin.warnings == ("The sheet 'Data' was read, and not 'Notes'.",)


def test_workbook_with_several_tables(tmp_path):
    raw = workbook(Monday=ROWS[:16], Tuesday=[[line] for line in PLAIN.split()])
    assert "'Monday', 'Tuesday'. Choose one with --sheet" in refusal(tmp_path, raw)
    assert "Choose from" in refusal(tmp_path, raw, sheet="Friday")
    assert_same_model(read(tmp_path, raw, sheet="tuesday"), CLEAN)


def test_a_formula_without_a_value_is_not_zero(tmp_path):
    message = refusal(tmp_path, workbook(Data=[*ROWS[:4], ["HR", "=1+2"], *ROWS[5:]]))
    assert "sheet 'Data', row 5, column 2: the cell is blank" in message
