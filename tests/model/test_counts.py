"""The model of the counts, against Jones calculus and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from analysed_optics import bench_data
from samples import random_state
from scipy.optimize import minimize_scalar
from scipy.stats import poisson, truncnorm

from labtomo.inference.causes import usual_causes
from labtomo.model.counts import CountModel
from labtomo.model.flux import best_flux
from labtomo.model.parameters import Parameter, draw_shifts, tolerances
from labtomo.physics.optics import in_series, retarder
from labtomo.physics.states import kron


def by_jones_calculus(data, parameters, shifts, rho):
    shift = dict(zip((parameter.name for parameter in parameters), shifts, strict=True))

    def ports(arm, setting):
        unitary = in_series(
            retarder(
                plate.angle[setting] + shift[f"{arm.name}.{plate.name}.angle_error_deg"],
                plate.retardance[setting] + shift[f"{arm.name}.{plate.name}.retardance_error_deg"],
            )
            for plate in arm.retarders
        )
        for port, fractions in enumerate(arm.splitter):
            name = f"{arm.name}.port{port}"
            passed = np.diag(fractions + np.array([shift[f"{name}.share_{hv}"] for hv in "hv"]))
            efficiency = arm.efficiency[port] + shift.get(f"{name}.efficiency", 0)
            yield efficiency * unitary.conj().T @ passed @ unitary

    signal = np.zeros_like(data.counts)
    for setting, outcome in np.ndindex(signal.shape):
        chosen = zip(data.analysers, np.unravel_index(outcome, data.ports), strict=True)
        operator = kron(list(ports(arm, setting))[port] for arm, port in chosen)
        signal[setting, outcome] = np.trace(operator @ rho).real
    return signal


@pytest.mark.parametrize(("qubits", "ports"), [(1, 1), (2, 1), (3, 2)])
def test_the_signal_on_any_apparatus_is_that_of_jones_calculus(qubits, ports):
    rng = np.random.default_rng(qubits)
    rho = random_state(rng, 2**qubits)
    data = bench_data(rng, rho, ports)
    model = CountModel(data, tolerances(data))
    shifts = 5 * draw_shifts(model.parameters, 2, rng)
    for signal, own in zip(model.signal(rho, shifts), shifts, strict=True):
        wanted = by_jones_calculus(data, model.parameters, own, rho)
        assert signal == pytest.approx(wanted, abs=1e-12)
        assert model.at(own).signal(rho) == pytest.approx(wanted, abs=1e-12)


def test_the_jacobian_of_every_kind_of_parameter():
    rng = np.random.default_rng(4)
    rho = random_state(rng, 4)
    data = bench_data(rng, rho, 2)
    mixing, ahead = (np.eye(4) + rng.uniform(0, 0.1, (4, 4)) for _ in range(2))
    data = replace(data, crosstalk=mixing, weights=rng.uniform(1, 2, data.counts.shape))
    model = CountModel(data, tolerances(data), ahead)
    model = model.with_parameters(p for cause in usual_causes(model) for p in cause.parameters)
    model = model.with_parameters(
        Parameter("", action, 0.2, arm=1, index=index, ports=(0, 1))
        for action in ("tilt", "unsharpness")
        for index in (0, 1)
    )
    shifts, steps = draw_shifts(model.parameters, 1, rng), 1e-6 * np.eye(len(model.parameters))
    differences = (model.signal(rho, shifts + steps) - model.signal(rho, shifts - steps)) / 2e-6
    signal, jacobian, _ = model.jacobian(rho, shifts)
    assert signal == pytest.approx(model.signal(rho, shifts))
    assert np.moveaxis(jacobian[0], -1, 0) == pytest.approx(differences, abs=1e-6)


def test_an_ideal_splitter_with_a_tolerance_leaks_and_never_amplifies():
    rng = np.random.default_rng(5)
    parameters = tolerances(bench_data(rng, random_state(rng, 2)))
    shifts = dict(
        zip((p.name for p in parameters), draw_shifts(parameters, 50_000, rng).T, strict=True)
    )
    half_normal = truncnorm(0, np.inf, scale=0.002)
    assert shifts["A.port0.share_h"].max() <= 0
    assert shifts["A.port0.share_v"].mean() == pytest.approx(half_normal.mean(), rel=0.02)
    assert shifts["A.port0.share_v"].std() == pytest.approx(half_normal.std(), rel=0.02)


def test_the_best_flux_has_the_highest_likelihood():
    rng = np.random.default_rng(6)
    signal, background, groups = (
        rng.uniform(0, 1, (5, 2)),
        rng.uniform(0, 30, (5, 2)),
        [0, 1, 0, 2, 0],
    )
    counts, rows = rng.poisson(80 * signal + background), [0, 2, 4]
    best = minimize_scalar(
        lambda flux: -poisson.logpmf(counts[rows], flux * signal[rows] + background[rows]).sum(),
        bounds=(1, 500),
    )
    flux = best_flux(signal, counts, background, np.array(groups))
    assert flux[rows, 0] == pytest.approx(best.x, rel=1e-3)
