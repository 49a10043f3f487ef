"""Tables that do not have one whole setting, and one count, in each row."""

import re

import numpy as np
import pytest
from counts_files import CLEAN, COUNTS, LABELS, ROWS, assert_same_model, lines, read, refusal, saved
from openpyxl import Workbook

from labtomo.data.build import from_labels


def in_blocks(rows):
    """Each first letter only where it changes."""
    firsts = ["", *(label[0] for label, _ in rows)]
    return [(a * (a != before), b, n) for ((a, b), n), before in zip(rows, firsts, strict=False)]


def csv(rows, header="a,b,counts"):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize("rows", [ROWS, ROWS[:4] + ROWS[6:20]])
def test_a_label_written_once_for_a_block(tmp_path, rows):
    data = read(tmp_path, csv(in_blocks(rows)))
    assert_same_model(data, from_labels(*zip(*rows, strict=True)))
    (warning,) = data.origin.warnings
    assert "Each blank in column 1 ('a')" in warning


def test_blocks_in_the_last_column(tmp_path):
    data = read(tmp_path, csv([(n, b, a) for a, b, n in in_blocks(ROWS)], header=""))
    assert_same_model(data, from_labels([label[::-1] for label in LABELS], COUNTS))


def test_merged_cells(tmp_path):
    book = Workbook()
    for (a, b), count in ROWS:
        book.active.append([a, b, count])
    for first in range(1, 37, 6):
        book.active.merge_cells(f"A{first}:A{first + 5}")
    assert_same_model(read(tmp_path, saved(book.save), "run.xlsx"), CLEAN)


def test_repeats_below_one_label(tmp_path):
    data = read(tmp_path, "label,counts\nH,5\n,6\nV,1\n,2\nDark,0")
    assert data.labels == ("H", "H", "V", "V")


@pytest.mark.parametrize(
    ("rows", "row", "column"),
    [
        *(([(*label, n) for label, n in ROWS], r, c) for r in (0, 6, 7, 35) for c in (0, 1)),
        *((in_blocks(ROWS), r, 0) for r in (0, 6, 30)),
    ],
)
def test_a_forgotten_label_is_no_block(tmp_path, rows, row, column):
    rows = [list(cells) for cells in rows]
    rows[row][column] = ""
    assert "the label is blank" in refusal(tmp_path, csv(rows))


def test_two_states_side_by_side(tmp_path):
    rows = [(label, 7, n if at < 16 else "") for at, (label, n) in enumerate(ROWS)]
    text = csv(rows, "projection,CC,CC")
    assert '--columns "counts=NUMBER"' in refusal(tmp_path, text)
    data = read(tmp_path, text, columns="counts=3")
    assert_same_model(data, from_labels(LABELS[:16], COUNTS[:16]))
    assert "end at row 17" in data.origin.warnings[-1]
    gap = text.replace(f"HV,7,{COUNTS[1]}", "HV,7,")
    assert "row 3, column 3 ('CC'): the cell is blank" in refusal(tmp_path, gap, columns="counts=3")


def test_two_tables_side_by_side_are_not_four_qubits(tmp_path):
    text = lines("HH,7,,{label},{n}", "label,counts,,label,counts")
    assert "tables side by side" in refusal(tmp_path, text, columns="counts=5")
    assert_same_model(read(tmp_path, text, columns="label=4,counts=5"), CLEAN)


@pytest.mark.parametrize(
    "template", ["{label},2,{n};5;6,81;82;83", '{label},2,"[{n}, 5, 6]",[81 82 83]']
)
def test_repeats_in_one_cell(tmp_path, template):
    data = read(tmp_path, lines(template, "label,time,counts,heralds"))
    counts = np.column_stack([COUNTS, [5] * 36, [6] * 36]).ravel()
    assert_same_model(data, from_labels(np.repeat(LABELS, 3), counts))
    assert (set(data.live_time_s), data.heralds[:4].tolist()) == ({2}, [81, 82, 83, 81])


def test_a_mean_beside_repeats_is_refused(tmp_path):
    text = lines("{label},{n};5;6,82", "label,counts,heralds")
    assert "has 3 repeats in this row, but this cell has 1" in refusal(tmp_path, text)


@pytest.mark.parametrize("separator", [",", "comma", "Comma"])
def test_the_separator_can_be_given(tmp_path, separator):
    text = lines("{label},{n},x;1111111;2222222;3333333", "label,counts,notes")
    assert "counts.csv" in refusal(tmp_path, text)
    assert_same_model(read(tmp_path, text, separator=separator), CLEAN)


def test_one_pair_of_ports_counts_the_projection(tmp_path):
    assert_same_model(read(tmp_path, lines('"{a},{b}",{n}', "basis,TT")), CLEAN)
    assert "needs exactly c00" in refusal(tmp_path, lines("{label},{n}", "basis,TR"))
    assert "needs exactly c00" in refusal(tmp_path, "basis,TT\nZZ,5\nXX,6")


@pytest.mark.parametrize("form", ["{0.real:g}{0.imag:+g}i", " ({0.real:.6e}{0.imag:+.6e}j)"])
def test_a_matrix_with_every_cell_complex(tmp_path, form):
    rows = [(1, 0, 90, 1, 0), (1, 0, 10, 0, 1), (1, 0, 80, 0.707107, -0.707107j)]
    text = "\n".join(",".join(form.format(complex(cell)) for cell in row) for row in rows)
    assert_same_model(read(tmp_path, text), from_labels("HVL", [90, 10, 80]))


def test_the_index_of_a_sorted_dataframe(tmp_path):
    assert read(tmp_path, ",label,counts\n7,H,5\n2,V,6").origin.warnings == ()


def test_lists_of_columns_hold_whole_names(tmp_path):
    names = ",".join(f"sensor {n}" for n in range(30))
    (warning,) = read(tmp_path, f"label,counts,{names}\nH,5" + ",1" * 30).origin.warnings
    assert re.search(r"\('sensor \d+'\) and \d+ more\.", warning)
    assert "31 ('sensor 29')" in refusal(tmp_path, f"label,{names}\nH" + ",1" * 30)


def test_labels_that_were_passed_over_are_named(tmp_path):
    data = read(tmp_path, "label,qwp,hwp,counts\nH,0,0,5\nV,0,45,6", plates="qwp,hwp")
    assert "not the labels in column 1" in data.origin.warnings[0]
