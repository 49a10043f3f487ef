"""Every kind of result, from the real estimators, in every output."""

from functools import cache

import numpy as np
import pytest
from marks import slow_but
from results import KINDS, assert_fit_for_print, made_up

from labtomo.report import figure, figure_names, write_report
from labtomo.report.running import RunningEstimate
from labtomo.report.terminal import as_text

EXPECTED = {
    "qutrit": ("matrix eigenvalues histograms counts", "State of dimension 3"),
    "self-consistent": ("matrix povm bloch eigenvalues histograms counts", "Gauge"),
    "self-consistent-two": (
        "matrix povm bloch eigenvalues histograms counts",
        "POVM of arm B, port 1",
    ),
    "process": (
        "matrix chi transfer bloch eigenvalues histograms counts",
        "Process fidelity (squared) to S",
    ),
    "detector": ("povm bloch histograms counts", "POVM, no click"),
    "photon-number": ("povm counts", "for n photons"),
}


@cache
def result_of(kind):
    return KINDS[kind](np.random.default_rng(1))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_its_figures_and_its_words(kind, tmp_path):
    result, (names, words) = result_of(kind), EXPECTED[kind]
    assert figure_names(result) == names.split()
    text = as_text(result)
    assert words in text
    assert max(map(len, text.splitlines())) <= 80
    page = write_report(result, tmp_path / "report.html").read_text(encoding="utf-8")
    assert words in page
    assert page.count("<img") == len(set(names.split()) - {"eigenvalues"})


@pytest.mark.parametrize(("width", "width_mm"), [("single", 86), ("double", 178)])
@pytest.mark.parametrize("kind", slow_but((*KINDS, "R", "DR", "ghz3", "ghz4"), "process"))
def test_every_bare_figure_fits_a_journals_column(kind, width, width_mm):
    result = result_of(kind) if kind in KINDS else made_up(kind)
    for name in figure_names(result):
        assert_fit_for_print(figure(result, name, bare=True, width=width), width_mm, name)


def test_the_chi_matrix_is_that_of_the_kraus_operators():
    # S is ((1 + i) I + (1 - i) Z)/2, and S Z is the same with the two weights swapped.
    weights = np.array([[1 + 1j, 0, 0, 1 - 1j], [1 - 1j, 0, 0, 1 + 1j]]) / 2
    truth = np.einsum("k,km,kn->mn", [0.9, 0.1], weights, weights.conj())
    assert result_of("process").matrices["chi"] == pytest.approx(truth, abs=0.01)


def test_a_detector_shows_its_povm_by_default():
    assert figure(result_of("detector")).texts[0].get_text() == "POVM elements"


def arrow_tips(drawn):
    lines = (line for axes in drawn.axes for line in axes.lines)
    return {line.get_gid(): line.get_xydata()[0] for line in lines if line.get_gid()}


def test_the_phase_gate_takes_d_to_r_and_its_running_fidelity_agrees():
    result = result_of("process")
    tips = arrow_tips(figure(result, "bloch"))
    assert tips["Output D"] == pytest.approx(0.8 * tips["Input R"], abs=0.02)
    assert tips["Output R"] == pytest.approx(-0.8 * tips["Input D"], abs=0.02)
    running = RunningEstimate(result.target)
    for setting in range(result.data.settings):
        running.add(result.data.select([setting]))
    glimpse = running.glimpse()
    assert glimpse.label == "Process fidelity to S"
    assert abs(glimpse.metric.value - 0.9) < 3 * glimpse.metric.std < 0.02


def test_a_self_consistent_run_shows_the_detector_beside_the_state():
    result = result_of("self-consistent")
    assert set(arrow_tips(figure(result, "bloch"))) == {"state", "Detector (port 0)"}
