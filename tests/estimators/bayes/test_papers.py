"""The published examples, against values recomputed apart from this project."""

from dataclasses import replace

import numpy as np
import pytest
from samples import EXAMPLES

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.build import from_analysers, from_labels
from labtomo.errors import InputError
from labtomo.estimators.bayes import exact_qubit_mean, fit_one_basis, lost_qubit_maximum
from labtomo.estimators.dispatch import estimate
from labtomo.formats.counts import read_counts
from labtomo.inference.samplers import pcn
from labtomo.physics.metrics import fidelity, stokes
from labtomo.physics.states import density_matrix

approx = pytest.approx
AS_PUBLISHED = {"prior": "hilbert-schmidt", "noise": "counting"}


def williams(**options):
    data = read_counts(EXAMPLES / "williams-2017.csv")
    return estimate(data, "bayes", target="psi+", seed=1, chains=2, **AS_PUBLISHED, **options)


def test_williams_with_efficiencies_per_basis():
    result = williams(efficiencies="per-basis", stray_light=False)
    root = result.metrics["root_fidelity"]
    assert (root.value, root.std) == approx((0.98379, 0.00051), abs=8e-5)
    assert result.metrics["fidelity"].value == approx(0.9678, abs=2e-4)
    assert result.rho.diagonal().real == approx([0.0126, 0.4791, 0.4910, 0.0173], abs=6e-4)
    assert result.rho[1, 2:] == approx([0.4828 - 0.0205j, 0.0099 - 0.0449j], abs=6e-4)
    assert result.details["trace_distance_deviation"] == approx(0.0085, abs=5e-4)


def test_williams_with_shared_efficiencies():
    result = williams(stray_light=False)
    metric = result.metrics["fidelity"]
    assert (metric.value, metric.std) == approx((0.9679, 0.0010), abs=1.5e-4)
    paths = [entry["value"] for entry in result.details["parameters"].values()]
    assert paths == approx([0.166, 0.181, 0.164, 0.162], abs=6e-4)
    assert result.details["trace_distance_deviation"] == approx(0.0063, abs=3e-4)


def test_williams_uses_the_singles_by_default_and_does_not_fit():
    result = williams()
    assert result.details["likelihood"] == "lost-qubits"
    assert result.metrics["fidelity"].value == approx(0.9679, abs=0.001)
    assert result.fit.p_value < 1e-12
    assert result.fit.inflation > 7
    assert any("too narrow" in warning for warning in result.warnings)


@pytest.mark.parametrize("sampler", ["nuts", "slice"])
def test_williams_coincidences(sampler):
    result = williams(likelihood="full", sampler=sampler, draws=350)
    metric = result.metrics["fidelity"]
    assert (metric.value, metric.std) == approx((0.9670, 0.0010), abs=2e-4)
    assert result.fit.deviance == approx(929, abs=1)


def test_peak_of_the_lost_qubit_likelihood():
    peak = lost_qubit_maximum(read_counts(EXAMPLES / "williams-2017.csv"))
    assert fidelity(peak.rho, density_matrix("psi+")) == approx(0.9679, abs=5e-4)
    assert list(peak.efficiencies.values()) == approx([0.166, 0.181, 0.164, 0.162], abs=6e-4)


def test_exact_mean_of_one_qubit():
    data = read_counts(EXAMPLES / "williams-2017-one-qubit.csv", handedness="minus")
    wanted = [1, 0.224586, -0.730730, 0.224586]
    assert stokes(exact_qubit_mean(data)) == approx(wanted, abs=1e-6)
    assert stokes(estimate(data, "bayes", seed=1, **AS_PUBLISHED).rho) == approx(wanted, abs=0.025)
    # One click in H weighs the ball with 1 + z, and the mean of z**2 there is 1/5.
    assert stokes(exact_qubit_mean(from_labels(["Z"], [[1, 0]]))) == approx([1, 0, 0, 0.2])
    for unsuitable in from_labels("HDR", [3, 2, 1]), from_labels(["Z"], [[900, 1]]):
        with pytest.raises(InputError, match="exact mean"):
            exact_qubit_mean(unsuitable)


def test_one_basis():
    singles = np.array([[1079.0, 4553.0]]), np.array([[4474.0, 2565.0]])
    data = replace(from_labels(["ZZ"], [[829, 89, 1245, 1624]]), singles=singles)
    result = fit_one_basis(data, seed=1)
    for name, mean, sd in [
        ("p00", 0.3000, 0.008), ("p01", 0.0595, 0.007), ("p10", 0.1910, 0.007),
        ("p11", 0.4495, 0.009), ("a0", 0.3029, 0.011), ("a1", 0.7161, 0.014),
        ("b0", 0.9182, 0.018), ("b1", 0.5078, 0.011), ("mean_pairs", 9926, 51),
        # About 840 pairs go unseen, with a negative binomial spread of 30.
        ("pairs", 9926, np.hypot(51, 30)),
    ]:  # fmt: skip
        assert result[name].value == approx(mean, abs=0.1 * sd)
        assert result[name].std == approx(sd, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flux", "prior", "means", "widths"),
    [
        # The width of z is from weighting 10**8 draws of the prior by the likelihood.
        ("high", "lum", (0.013, -0.013, 0.993), (0.057, 0.048, 0.0105)),
        ("low", "lum", (-0.023, -0.024, 0.953), (0.149, 0.145, 0.052)),
        ("high", "hilbert-schmidt", (0.012, -0.033, 0.970), (0.075, 0.061, 0.014)),
        ("low", "hilbert-schmidt", (-0.034, -0.040, 0.860), (0.175, 0.168, 0.082)),
    ],
)
def test_lum_apparatus(flux, prior, means, widths):
    cells = tuple(
        Retarder(name, np.radians([angle] * 3), np.radians(delays), *np.radians([1, 2]))
        for name, angle, delays in [("first", 45, [0, 0, 90]), ("second", 22.5, [0, 180, 0])]
    )
    splitter = np.array([[0.973, 0.027], [0.013, 0.987]])
    arm = Analyser("A", cells, splitter, 0.01, np.array([0.4195, 0.75]), np.full(2, 0.03))
    counts = read_counts(EXAMPLES / f"lum-2022-{flux}-flux.csv").counts.reshape(3, 2)
    # At high flux this prior has a narrow funnel at H, in which nuts takes three times as long.
    sampler = "pcn" if (flux, prior) == ("high", "lum") else "nuts"
    result = estimate(from_analysers([arm], counts), "bayes", seed=1, prior=prior, sampler=sampler)
    bloch = [result.metrics[f"stokes_{axis}"] for axis in "xyz"]
    assert [part.value for part in bloch] == approx(means, abs=0.02)
    assert [part.std for part in bloch] == approx(widths, rel=0.2)
    assert result.details["converged"]


@pytest.mark.slow
def test_lukens_pcn(monkeypatch):
    # The fidelity settles long before the seven components that these data leave open.
    monkeypatch.setattr(pcn, "_MOST_WORK", 256 * 4**2)
    data = read_counts(EXAMPLES / "lu-2018.csv")

    def run(**options):
        result = estimate(data, "bayes", target="psi+", seed=1, prior="alpha", **options)
        assert result.details["sampler"] == "pcn"
        assert result.details["convergence"]["fidelity"]["effective_samples"] > 150
        assert result.details["rank"] == 1 + 8
        return result.metrics["fidelity"]

    full, pseudo, sparse = run(), run(likelihood="pseudo"), run(alpha=0.5)
    # The paper has 0.93 +/- 0.01, and twenty seeds scatter by 0.0005 about 0.9342.
    assert full.value == approx(0.933, abs=0.002 + 3 * 0.0005)
    assert full.std == approx(0.011, abs=0.002)
    assert full.value - 0.03 < pseudo.value < full.value < sparse.value < full.value + 0.02
    assert pseudo.std > full.std
