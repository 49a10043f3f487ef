import io
from dataclasses import replace

import pytest
from results import HOSTILE, made_up
from rich.console import Console

from labtomo.inference.result import Fit, Metric
from labtomo.report.terminal import as_text, render


def test_the_imaginary_part_has_its_sign():
    lines = as_text(made_up("R")).splitlines()
    start = next(n for n, line in enumerate(lines) if line.startswith("Re"))
    assert lines[start].split() == ["Re", "H", "V", "Im", "H", "V"]
    assert lines[start + 1].split()[-1].startswith("-0.490")
    assert lines[start + 2].split()[-2].startswith("0.490")


def test_the_fidelity_names_its_target_and_its_convention():
    result = replace(
        made_up("HR"), metrics={"fidelity": Metric(0.97314, 0.00123, (0.97071, 0.9756))}
    )
    assert "Fidelity (squared) to HR  0.9731 ± 0.0012  0.9707 to 0.9756" in as_text(result)


def test_what_a_reader_must_know_is_stated():
    result = made_up(
        "R", simulated=True, partial=True, handedness="minus", corrections=("darks", "leakage"),
        warnings=("The source faded.",),
    )  # fmt: skip
    text = as_text(replace(result, fit=Fit(90.0, 20, 1e-9, result.fit.expected, 2.12)))
    for words in (
        "SIMULATED", "PARTIAL", "R = (H - iV)/sqrt2", "Stokes y (L - R)", "darks, leakage",
        "The source faded.", "p < 0.0001", "2.1 times too narrow",
    ):  # fmt: skip
        assert words in " ".join(text.split())
    assert "SIMULATED" not in as_text(made_up("R"))


def test_a_large_matrix_lists_its_largest_elements_and_bounds_the_rest():
    text = as_text(made_up("1,0,0,0,0,0,1j,0"))
    row = next(line for line in text.splitlines() if line.startswith("HHH, VVH"))
    assert row.split()[-1].startswith("-0.490")
    assert "no other exceeds" in text


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1252", "utf-8"])
@pytest.mark.parametrize("width", [40, 79, 200])
def test_users_text_stays_text_in_any_encoding_and_width(encoding, width):
    result = made_up("HR", HOSTILE, source="runs/" + "x" * 120, record={"sample": HOSTILE})
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    Console(file=file, width=width, _environ={}).print(render(result))
    file.seek(0)
    text = file.read()
    assert "[bold]" in "".join(text.split())
    assert not {"\x1b", "\u202e", "…"} & set(text)
    assert text.count("x") >= 120
    assert max(map(len, text.splitlines())) <= min(width, 80)
