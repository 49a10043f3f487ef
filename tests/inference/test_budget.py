from dataclasses import replace

import numpy as np
import pytest
from samples import EXAMPLES
from sources import pure, swept
from sweeps import counted, plate_sweep

import labtomo
from labtomo.data import from_labels
from labtomo.report import figure

KET = np.array([0.8, 0.25j, -0.2 + 0.1j, 0.35 - 0.36j])
RHO = 0.9 * pure(KET) + 0.1 * np.eye(4) / 4


def budget_of(data, method="mle", target="phi+"):
    return labtomo.estimate(data, method, target=target).details["budget"]


def test_counting_is_the_binomial_error():
    budget = budget_of(from_labels("ZXY", [[7000, 3000], [4500, 5500], [6200, 3800]]), target="H")
    assert budget["counting"] == pytest.approx(np.sqrt(0.7 * 0.3 / 10_000), rel=0.45)
    assert (budget["excess_noise"], budget["apparatus"], budget["parts"]) == (0, 0, {})


@pytest.mark.parametrize("method", ["mle", "linear", "kalman"])
def test_a_part_has_the_error_that_it_causes(method):
    rng, stated = np.random.default_rng(0), plate_sweep()
    first, second = stated.analysers
    plates = (first.retarders[0], replace(first.retarders[1], angle_sd=np.radians(0.5)))
    tolerant = replace(stated, analysers=(replace(first, retarders=plates), second))
    budget = budget_of(counted(rng, tolerant, RHO, 1e7), method)

    off = counted(rng, stated, RHO, 1e9, plate_sweep(first={"offsets": (0, 0.5)}))
    error = labtomo.estimate(off, "linear").rho - RHO
    (size,) = budget["parts"].values()
    assert size == pytest.approx(abs(error[np.ix_([0, 3], [0, 3])].sum()) / 2, rel=0.45)
    assert budget["next"].startswith("Calibrate the zero of arm.HWP,")


@pytest.mark.parametrize(
    ("counts", "table", "largest", "advice"),
    [
        (100, {}, "counting", "Count for longer"),
        (1e6, {}, "apparatus", "Calibrate the"),
        (1e6, {"plates": "known", "flicker": 0.03}, "excess_noise", "passes"),
    ],
)
def test_the_next_step_follows_the_largest_entry(counts, table, largest, advice):
    budget = budget_of(swept(np.random.default_rng(1), RHO, counts, **table))
    assert max(("counting", "apparatus", "excess_noise"), key=budget.get) == largest
    assert advice in budget["next"]


def test_a_file_without_a_bench_says_what_ordinary_plates_would_add():
    result = labtomo.estimate(EXAMPLES / "james-2001.csv", "mle", target="phi+")
    assert "taken to be perfect" in result.warnings[-1]

    stated = swept(np.random.default_rng(2), RHO, 1e4, plates="perfect")
    bare = budget_of(from_labels(stated.labels, stated.counts))
    assert 0.4 < bare["ordinary_plates"] / budget_of(stated)["apparatus"] < 2.5


def test_the_budget_and_every_warning_travel_with_the_numbers(tmp_path):
    result = labtomo.estimate(EXAMPLES / "williams-2017.csv", "mle", target="psi+", resamples=20)
    labtomo.export(result, tmp_path / "result.csv")
    table = (tmp_path / "result.csv").read_text(encoding="utf-8-sig")
    drawn = " ".join(text.get_text() for text in figure(result).texts)
    for output in (table, drawn, repr(result)):
        assert all(
            " ".join(warning.split()[:8]) in " ".join(output.split()) for warning in result.warnings
        )
    assert result.details["budget"]["next"] in table
    assert "excess noise" in repr(result)
