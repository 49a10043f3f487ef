"""The compiled likelihood against plain numpy, finite differences and PyMC."""

from dataclasses import replace

import numpy as np
import pytest
from analysed_optics import bench_data, paired_data
from samples import poisson_data, random_state
from scipy.special import softmax
from scipy.stats import poisson

from labtomo.bench.dead_time import with_dead_time
from labtomo.bench.spec import ArmSpec
from labtomo.data.apparatus import Retarder
from labtomo.data.build import from_analysers, from_operators
from labtomo.estimators.bayes import mub_operators, pymc_model
from labtomo.inference.posterior.density import Density, predict
from labtomo.inference.posterior.layout import LostQubits, poisson_model
from labtomo.inference.posterior.nuisance import constrain
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import build_pseudo
from labtomo.inference.posterior.whitening import Whitening
from labtomo.model.counts import CountModel
from labtomo.model.flux import flux_groups
from labtomo.model.parameters import draw_shifts, tolerances


def awkward_qudits(rng):
    """A qubit and a qutrit with every correction, an empty basis, and rows without own flux."""
    weights = rng.uniform(0.5, 1.5, (12, 6))
    counts = rng.poisson(20, (12, 6))
    counts[3] = counts[5, 1] = counts[9, 2] = weights[5, 1] = weights[9, 2] = 0
    data = from_operators(
        mub_operators(2, 3), counts, live_time_s=rng.uniform(1, 2, 12), background=0.7
    )
    return replace(data, weights=weights, crosstalk=np.eye(6) + rng.uniform(0, 0.05, (6, 6)))


def pairs(rng):
    data = paired_data(rng, random_state(rng, 4), 3000, path=0.4)
    return replace(data, background=np.full((9, 4), 1.5))


def with_blind_detectors(data):
    detectors = [
        {"channel": n, "port": port, "dead_time_ns": 4e4 + 1e4 * n}
        for n, port in enumerate(["transmitted", "reflected"])
    ]
    arms = [ArmSpec(name=name, detectors=detectors) for name in "AB"]
    return with_dead_time(data, arms, None, data.singles)


def ending_in_a_polarizer(data):
    """The same with a turning polarizer in place of the first arm's half-wave plate."""
    first, *others = data.analysers
    quarter, half = first.retarders
    first = replace(first, retarders=(quarter, Retarder.polarizer("pol", 2 * half.angle, 0.02)))
    return replace(data, analysers=(first, *others))


LIKELIHOODS = {
    "dead time": lambda rng: poisson_model(with_blind_detectors(pairs(rng))),
    "lost, dead time": lambda rng: poisson_model(
        with_blind_detectors(pairs(rng)), lost=LostQubits()
    ),
    "qudits": lambda rng: poisson_model(awkward_qudits(rng)),
    "one port": lambda rng: poisson_model(bench_data(rng, random_state(rng, 4), 1, 300)),
    "three arms": lambda rng: poisson_model(bench_data(rng, random_state(rng, 8), 2, 300)),
    "lost": lambda rng: poisson_model(pairs(rng), lost=LostQubits()),
    "lost, per basis": lambda rng: poisson_model(pairs(rng), lost=LostQubits("per-basis")),
    "lost, ideal": lambda rng: poisson_model(pairs(rng), lost=LostQubits(), apparatus=False),
}


def assert_gradient(density, x, rng):
    dense = len(x) - density.loose
    matrix = np.eye(dense) + rng.normal(size=(dense, dense)) / dense
    evaluate = density.whitened(Whitening(x, 0.1 * matrix, rng.uniform(0.5, 1, len(x))))
    z = rng.normal(size=len(x)) / 4
    differences = [(evaluate(z + h)[0] - evaluate(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(evaluate(z)[1], differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("tempering", [1.0, 0.1])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_gradient_of_each_likelihood(name, tempering):
    rng = np.random.default_rng(1)
    model = LIKELIHOODS[name](rng)
    density, x = Density.around(
        random_state(rng, model.data.dimension), model.start, model, Prior()
    )
    assert_gradient(density.tempered(tempering), x, rng)


@pytest.mark.parametrize("prior", [Prior("bures"), Prior("alpha", 0.4), Prior("lum")])
@pytest.mark.parametrize("pseudo", [False, True])
def test_gradient_of_each_prior(prior, pseudo):
    rng = np.random.default_rng(2)
    data = poisson_data(rng, random_state(rng, 4), 100, "ZX")
    likelihood = build_pseudo(data) if pseudo else poisson_model(data)
    assert_gradient(*Density.around(random_state(rng, 4), np.zeros(0), likelihood, prior), rng)


def test_corrections_enter_the_expected_counts():
    rng = np.random.default_rng(3)
    data, rho = awkward_qudits(rng), random_state(rng, 6)
    model = poisson_model(data)
    expected = model.by_setting(predict(model, rho[None], model.start[None])[0][0])
    groups = flux_groups(data)
    assert groups[5] == groups[9] != groups[6]
    signal, wanted = expected - data.background, data.signal(rho)
    flux = np.bincount(groups, signal.sum(axis=1)) / np.bincount(groups, wanted.sum(axis=1))
    np.testing.assert_allclose(signal, flux[groups, None] * wanted, atol=1e-10)


def test_apparatus_errors_act_as_in_jones_calculus():
    rng = np.random.default_rng(4)
    rho = random_state(rng, 8)
    data = bench_data(rng, rho, ports=2)
    model = poisson_model(data)
    expected, values = predict(
        model, rho[None], rng.normal(size=(1, len(model.start))) + model.start
    )
    found = {name: value[0] for name, value in model.parameters(values).items()}
    arms = [
        replace(
            arm,
            retarders=tuple(
                replace(
                    plate,
                    angle=plate.angle
                    + np.radians(found[f"{arm.name}.{plate.name}.angle_error_deg"]),
                    retardance=plate.retardance
                    + np.radians(found[f"{arm.name}.{plate.name}.retardance_error_deg"]),
                )
                for plate in arm.retarders
            ),
            splitter=np.array(
                [[found[f"{arm.name}.port{k}.share_{c}"] for c in "hv"] for k in "01"]
            ),
            efficiency=np.array([found[f"{arm.name}.port{k}.efficiency"] for k in "01"]),
        )
        for arm in data.analysers
    ]
    signal = from_analysers(arms, data.counts).signal(rho)
    wanted = signal * (data.counts.sum(axis=1) / signal.sum(axis=1))[:, None]
    np.testing.assert_allclose(model.by_setting(expected[0]), wanted, rtol=1e-10)


@pytest.mark.parametrize("likelihood", ["full", "lost-qubits"])
def test_pymc_model_predicts_the_same_counts(likelihood):
    pytest.importorskip("pymc")
    rng = np.random.default_rng(5)
    lost = LostQubits() if likelihood == "lost-qubits" else None
    data = ending_in_a_polarizer(bench_data(rng, random_state(rng, 4), background=2.0))
    data = with_blind_detectors(pairs(rng)) if lost else data
    model = poisson_model(data, lost=lost)
    theirs = pymc_model(data, likelihood=likelihood)
    u = model.start + rng.normal(size=len(model.start)) / 2
    values = predict(model, np.eye(4, dtype=complex)[None] / 4, u[None])[1]
    point = {name: value[0] for name, value in model.parameters(values).items()}
    for arm in "AB" if lost else ():
        stray = point.pop(f"{arm}.stray_share")
        point[f"{arm}.stray_log_odds"] = np.log(stray / (1 - stray))
    point |= {"log_diagonal": rng.normal(size=3), "below_diagonal": rng.normal(size=(2, 6))}
    point["flux"] = np.zeros(model.fluxes)
    assert set(point) == {variable.name for variable in theirs.free_RVs}

    import pytensor

    outputs = [theirs[name] for name in ("rho_real", "rho_imag", "expected")]
    plain = pytensor.compile.Mode(linker="py", optimizer=None)
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(theirs.free_RVs, outputs, mode=plain)
        real, imaginary, expected = function(*(point[v.name] for v in theirs.free_RVs))
    ours = predict(model, (real + 1j * imaginary)[None], u[None])[0].reshape(model.fluxes, -1)
    background = model.arrays.counts.outcomes[:, 2].reshape(ours.shape)
    ratio = (expected.reshape(ours.shape) - background) / (ours - background)
    np.testing.assert_allclose(ratio / ratio[:, :1], 1, rtol=1e-9)


def test_density_is_the_poisson_likelihood():
    rng = np.random.default_rng(6)
    model = poisson_model(awkward_qudits(rng))
    density, x = Density.around(random_state(rng, 6), model.start, model, Prior())
    evaluate = density.tempered(0.0).whitened(Whitening(x, np.zeros((0, 0)), np.ones(len(x))))
    z = rng.normal(size=(2, len(x))) / 4
    expected = predict(model, density.states(x + z), density.nuisance(x + z))[0]
    wanted = poisson.logpmf(model.counts, expected).sum(axis=1)
    assert evaluate(z[0])[0] - evaluate(z[1])[0] == pytest.approx(wanted[0] - wanted[1])


def test_the_kernel_and_the_count_model_are_one_model_with_one_prior():
    rng = np.random.default_rng(7)
    data, rho = with_blind_detectors(pairs(rng)), random_state(rng, 4)
    model, plain = poisson_model(data), CountModel(data, tolerances(data))
    assert list(model.reported) == [parameter.name for parameter in plain.parameters]

    u = model.start + rng.normal(size=len(model.start))
    expected, values = predict(model, rho[None], u[None])
    found = model.parameters(values)
    shifts = np.array([[found[p.name][0] / p.unit - p.stated for p in plain.parameters]])
    ratio = (model.by_setting(expected[0]) - data.background) / plain.signal(rho, shifts)[0]
    np.testing.assert_allclose(ratio / ratio[:, :1], 1, rtol=1e-9)

    # Each prior by quadrature of the kernel's density, against the draws of the bootstrap.
    table, grid = model.arrays.table, np.linspace(-14, 30, 2000)
    draws = draw_shifts(plain.parameters, 40_000, rng)
    for column, parameter in enumerate(plain.parameters):
        row, weights, shifts = model.reported[parameter.name][0], [], []
        value, scratch = np.zeros((2, len(table.kind)))
        for x in grid:
            u = np.where(np.arange(len(u)) == table.coordinate[row], x, model.start)
            weights.append(constrain(u, table, 1.0, value, scratch, 0 * u))
            shifts.append(value[row] - parameter.stated)
        weights = softmax(weights)
        mean, square = weights @ shifts, weights @ np.square(shifts)
        assert draws[:, column].mean() == pytest.approx(mean, abs=0.025 * parameter.sd)
        assert np.square(draws[:, column]).mean() == pytest.approx(square, rel=0.04)
