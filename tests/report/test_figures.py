import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from results import HOSTILE, made_up
from scipy.stats import poisson

from labtomo.errors import InputError
from labtomo.physics.states import density_matrix
from labtomo.report import bloch, charts
from labtomo.report.figures import figure, figure_names, scan_figure
from labtomo.report.sheet import as_svg


def words(drawn):
    return " ".join(text.get_text() for text in drawn.findobj(Text))


def place(axes, label):
    return np.array(next(text for text in axes.texts if text.get_text() == label).get_position())


def test_the_bar_of_minus_i_over_two_hangs_in_row_h_and_column_v():
    drawn = figure(replace(made_up("R"), target=None, draws=None))
    axes = next(axes for axes in drawn.axes if axes.get_label() == "Imaginary part")
    bars = axes.collections[-1]
    red = [
        path.vertices
        for path, colour in zip(bars.get_paths(), bars.get_facecolors(), strict=True)
        if colour[0] > 2 * colour[2]
    ]
    top = red[-1][:4].mean(axis=0)
    column_h, row_h, column_v, row_v = (place(axes, at) for at in ("|H⟩", "⟨H|", "|V⟩", "⟨V|"))
    # Follow the row's label and the column's label inwards to where they meet.
    along_row, along_column = column_v - column_h, row_v - row_h
    steps = np.linalg.solve(np.array([along_row, -along_column]).T, column_v - row_h)
    assert top == pytest.approx(row_h + steps[0] * along_row)
    assert np.vstack(red)[:, 1].min() < red[-1][:, 1].min() - 0.3


def test_the_map_of_a_large_matrix_is_not_transposed():
    drawn = figure(made_up("HHHR"))
    axes = next(axes for axes in drawn.axes if axes.get_label() == "Imaginary part")
    assert axes.collections[0].get_array()[0, 1] == pytest.approx(-0.49)
    assert axes.yaxis_inverted()


@pytest.mark.parametrize(("handedness", "pole"), [("plus", "R"), ("minus", "L")])
def test_each_arm_points_at_its_own_pole(handedness, pole):
    drawn = figure(made_up("DR", handedness=handedness), "bloch")
    for axes, letter in zip(drawn.axes, ("D", pole), strict=True):
        tip = next(line for line in axes.lines if line.get_gid() == "state").get_xydata()[0]
        assert min("HVDARL", key=lambda c: np.linalg.norm(place(axes, c) - tip)) == letter


def test_a_qubit_is_found_beside_a_qutrit():
    rho = np.kron(np.diag([0.2, 0.3, 0.5]), density_matrix("R"))
    assert bloch.reduced_vector(rho, (3, 2), 1) == pytest.approx([0, 1, 0])


def test_residuals_are_the_likelihood_ratio():
    counts, expected = np.array([0.0, 3.0, 120.0]), np.array([2.0, 0.5, 100.0])
    ratio = poisson.logpmf(counts, counts) - poisson.logpmf(counts, expected)
    assert charts.residuals(counts, expected) == pytest.approx([-1, 1, 1] * np.sqrt(2 * ratio))


@pytest.mark.filterwarnings("error")
def test_every_figure_is_stamped_and_takes_users_text_literally():
    result = made_up(
        "R", "$\\frac{$", simulated=True, partial=True, corrections=("darks",),
        record={"sample": "$\\x$ 結晶" + HOSTILE},
    )  # fmt: skip
    result = replace(result, data=replace(result.data, labels=("$\\x$", "$", "<b>")))
    assert figure_names(result) == ["matrix", "bloch", "histograms", "counts"]
    scan = scan_figure([0, 1], "$\\x$", [result, result])
    for drawn in [scan, *(figure(result, name) for name in figure_names(result))]:
        for text in ("SIMULATED, PARTIAL RUN", "$\\x$", "R = (H + iV)/√2", "darks"):
            assert text in words(drawn)
        pdf = io.BytesIO()
        drawn.savefig(pdf, format="pdf")
        assert pdf.getvalue().startswith(b"%PDF")


def test_a_bare_figure_keeps_only_its_stamp_and_states_have_their_symbols():
    result = made_up("psi-", simulated=True, record={"sample": "sqrt2 to phi+"})
    assert "to \u03a8\u207b: 0.9" in words(figure(result))
    assert "sqrt2 to phi+" in words(figure(result))
    assert [text.get_text() for text in figure(result, bare=True).texts] == ["SIMULATED"]
    assert figure(result, width=100).get_figwidth() == pytest.approx(100 / 25.4)
    assert figure(result).get_figwidth() == 9


def test_threads_draw_at_once_and_leave_the_style_alone():
    result, before = made_up("R"), dict(matplotlib.rcParams.copy())
    with ThreadPoolExecutor(3) as pool:
        pages = list(pool.map(lambda _: as_svg(figure(result)), range(3)))
    assert len({len(page) for page in pages}) == 1
    assert dict(matplotlib.rcParams.copy()) == before


def test_the_terminal_needs_no_matplotlib_and_the_page_no_pyplot():
    code = (
        "import sys, labtomo.report.terminal; assert 'matplotlib' not in sys.modules;"
        "import labtomo.report.html as page; page.warm_up();"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_scan_plots_each_value_with_its_error_bar():
    results = [made_up("HR"), made_up("phi+")]
    drawn = scan_figure([10, 25], "Angle (degrees)", results)
    points, _, (whiskers,) = drawn.axes[2].containers[0]
    metric = results[1].metrics["concurrence"]
    assert points.get_xydata()[1] == pytest.approx([25, metric.value])
    assert np.ptp(whiskers.get_segments()[1][:, 1]) == pytest.approx(2 * metric.std)
    assert "Fidelity (squared) to each point's target" in words(drawn)


def test_bad_requests_are_explained():
    result = made_up("R")
    with pytest.raises(InputError, match="Did you mean 'bloch'"):
        figure(result, "block")
    with pytest.raises(InputError, match=r"from 60 to 400 millimetres, not 3\.4"):
        figure(result, width=3.4)
    with pytest.raises(InputError, match="2 values and 1 results"):
        scan_figure([1, 2], "x", [result])
    with pytest.raises(InputError, match="must be numbers"):
        scan_figure(["a"], "x", [result])
