"""The equations of docs/derivations.md, written out in numpy, against the kernels."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from analysed_optics import bench_data, paired_data
from samples import ROOT, random_state
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from scipy.special import expit

from labtomo.inference.posterior import born, chart, likelihood, lost_qubits, nuisance, optics
from labtomo.inference.posterior.layout import LostQubits, poisson_model
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.solvers import poisson
from labtomo.inference.solvers.interior_point import Descent
from labtomo.inference.solvers.linear_algebra import step_to_boundary
from labtomo.physics.coordinates import to_matrix, to_vector
from labtomo.physics.states import PAULI, dagger

TEMPERING = 0.3


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def same(ours, wanted, tolerance=1e-9):
    np.testing.assert_allclose(ours, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def derivative(function, x, step=1e-5):
    steps = step * np.eye(len(x))
    return np.array([function(x + h) - function(x - h) for h in steps]) / (2 * step)


def softplus(x):
    return np.logaddexp(0, x)


def sym(matrix):
    return (matrix + dagger(matrix)) / 2


def test_the_code_cites_equations_that_exist():
    page = (ROOT / "docs" / "derivations.md").read_text(encoding="utf-8")
    numbered = re.findall(r"\((D\d+)\):?$", page, re.MULTILINE)
    assert list(dict.fromkeys(numbered)) == [f"D{n + 1}" for n in range(len(set(numbered)))]
    source = "".join(p.read_text(encoding="utf-8") for p in (ROOT / "labtomo").rglob("*.py"))
    cited = re.findall(r"D\d+", " ".join(re.findall(r"Eqs?\. D.*", source)))
    assert set() < set(cited) <= set(numbered)


class Counts:
    """Twelve counts of a qutrit, with one flux and a background."""

    def __init__(self, rng):
        self.design = to_vector(np.array([random_state(rng, 3, 1) for _ in range(12)]))
        self.x, self.background = to_vector(random_state(rng, 3)), rng.uniform(1, 5, 12)
        self.counts = 200 * self.design @ self.x + self.background
        self.edges, self.terms = np.array([0, 12]), np.zeros((len(poisson._TERMS), 12))

    def fitted(self, x):
        unit = self.design @ x
        flux = brentq(lambda f: (self.counts / (f * unit + self.background) - 1) @ unit, 1, 1e4)
        return flux, unit, flux * unit + self.background

    def cost(self, x):
        mean = self.fitted(x)[2]
        return np.sum(mean - self.counts * np.log(mean))

    def derivatives(self, x, length=0.0):
        gradient, rows = np.zeros(9), np.empty((12, 9))
        common = self.background, self.edges
        poisson._gradient(self.design, self.counts, *common, x, length, self.terms, gradient)
        poisson._hessian_rows(self.design, *common, self.terms, np.empty(9), rows)
        return gradient, rows.T @ rows


def test_the_cost_with_the_flux_profiled_out_d1_to_d5(rng):
    data, x = Counts(rng), to_vector(random_state(rng, 3))
    exact = derivative(lambda y: derivative(data.cost, y, 1e-4), data.x, 1e-4)
    same(data.derivatives(data.x)[1], exact, 1e-4)

    flux, _, before = data.fitted(x)
    gradient, ratio = data.derivatives(x)[0], data.counts / before
    same(gradient, flux * (1 - ratio) @ data.design)
    same(gradient, derivative(data.cost, x), 1e-6)
    for length in (0.2, 0.3):
        x = x + length * (data.x - x)
        flux, unit, mean = data.fitted(x)
        ratio = ratio + length * (data.counts / before - ratio) - ratio * (mean - before) / before
        fraction, before = flux * unit / mean, mean
        rows = data.design - np.outer(unit, fraction @ data.design) / (fraction @ unit)
        same(data.derivatives(x, length)[1], (rows.T * flux**2 * ratio / mean) @ rows)


def test_the_predictor_and_the_corrector_d6_to_d10(rng):
    data, descent, one = Counts(rng), Descent(3, 500.0, 1e-6), np.eye(3).ravel()
    for _ in range(4):
        rho, dual, inverse = descent.rho.copy(), descent.dual.copy(), np.linalg.inv(descent.rho)
        gradient, hessian = data.derivatives(descent.x)
        newton = hessian + to_vector(sym(dual @ to_matrix(np.eye(9)) @ inverse)).T
        bordered = np.block([[newton, one[:, None]], [one, 0]])
        centring, gap = np.zeros((3, 3)), np.trace(rho @ dual).real
        for _ in ("predictor", "corrector"):
            right = np.r_[to_vector(centring) - gradient, 0]
            rho_step = to_matrix(np.linalg.solve(bordered, right)[:-1])
            dual_step = centring - dual - sym(dual @ rho_step @ inverse)
            lengths = length_of(rho, rho_step), length_of(dual, dual_step)
            ends = rho + lengths[0] * rho_step, dual + lengths[1] * dual_step
            gap_left = np.trace(ends[0] @ ends[1]).real
            centring = max(gap * np.clip(gap_left / gap, 0.1, 1) ** 3, 1e-6 / 4) / 3 * inverse
            if min(lengths) > 0.3:
                centring -= sym(dual_step @ rho_step @ inverse)
        assert descent.advance(gradient, hessian)
        same(descent.rho, ends[0])
        same(descent.dual, ends[1])


def length_of(base, step):
    low = 1 / max(-np.linalg.eigvals(np.linalg.solve(base, step)).real.min(), 1 / 1.02)
    length = step_to_boundary(base, step, np.zeros_like(base))
    assert length == pytest.approx(min(1, low * (0.9 + 0.09 * low)), rel=0.006)
    return length


def test_the_stopping_bound_d11(rng):
    data, descent = Counts(rng), Descent(3, 1.0, 0.0)
    gradient = data.derivatives(descent.x)[0]
    bound = gradient @ descent.x - np.linalg.eigvalsh(to_matrix(gradient))[0]
    brighter = data.fitted(data.x)[0] / data.fitted(descent.x)[0]
    assert 0 < data.cost(descent.x) - data.cost(data.x) < bound * brighter
    for factor in (0.999, 1.001):
        descent.tolerance = factor * bound
        assert descent.is_optimal(gradient) == (factor > 1)


def test_the_chart_its_jacobian_and_its_gradient_d13_to_d17(rng):
    own, start = chart.hilbert_schmidt_chart(random_state(rng, 3))
    frame, power, below = own.frame[0], np.array([1, 0]), np.tril_indices(3, -1)
    grad_rho, constants = to_matrix(rng.normal(size=9)), []
    for x in start + rng.normal(size=(2, 8)) / 2:
        soft, sigmoid = softplus(x[:2]), expit(x[:2])
        t = np.diag(np.sqrt(np.r_[1, own.pivots[:, 0] * soft])).astype(complex)
        t[below] = x[2:].view(complex)
        trace = np.vdot(t, t).real
        rho = frame @ t @ dagger(frame @ t) / trace
        log_density = np.sum(power * np.log(soft) + np.log(sigmoid)) - 9 * np.log(trace)
        jacobian = derivative(lambda y: to_vector(own.states(y))[1:], x)
        constants.append(np.linalg.slogdet(jacobian)[1] - log_density)
        along = np.trace(grad_rho @ rho).real + TEMPERING * 9
        grad_t = 2 * (dagger(frame) @ grad_rho @ frame @ t - along * t) / trace
        of_pivots = (np.diag(t * grad_t).real[1:] / 2 + TEMPERING * power) * sigmoid / soft

        (matrices, parts), grad_x = chart.blank_matrices(own), np.empty(8)
        trace = chart.to_state(own, x, matrices, parts)
        matrices[chart.GRAD_RHO] = grad_rho
        same(matrices[chart.RHO], rho)
        value = chart.to_state_back(own, x, matrices, parts, trace, TEMPERING, grad_x)
        same(value, TEMPERING * log_density)
        same(grad_x, np.r_[of_pivots + TEMPERING * (1 - sigmoid), grad_t[below].view(float)])
    assert constants[0] == pytest.approx(constants[1], abs=1e-6)

    matrix = rng.normal(size=(8, 8))
    whitening = Whitening(start, matrix, np.ones(8))
    same([whitening.to_x(x), whitening.grad_z(grad_x)], [start + matrix @ x, matrix.T @ grad_x])


def test_borns_rule_by_arms_d18_d19(rng):
    rho, operators = random_state(rng, 4), np.array([random_state(rng, 2) for _ in range(2)])
    basis = np.array([[np.kron(a, b) for b in PAULI] for a in PAULI])
    first, second = np.einsum("aij,kji->ka", PAULI, operators).real / 2
    work_0 = np.einsum("abij,ji->ab", basis, rho).real

    tree, effects = born.build_tree((2, 2), np.array([[0, 4]])), born.components(operators).ravel()
    work, grad_work = np.zeros((2, tree.size))
    born.contract(tree, rho.view(float).ravel(), effects, work)
    same(work[tree.leaves], first @ work_0 @ second)
    same(work[tree.leaves], np.trace(rho @ np.kron(*operators)).real)
    grad_work[tree.leaves], grad_effects, grad_rho = 1.0, np.zeros(8), np.zeros(32)
    born.contract_back(tree, effects, work, grad_work, grad_effects, grad_rho)
    same(grad_effects, np.r_[work_0 @ second, first @ work_0])
    same(grad_rho.view(complex), np.tensordot(np.outer(first, second), basis).ravel())


def test_attenuations_and_the_flux_d20_to_d22(rng):
    born_signal, count, exposure, background, slope = rng.uniform(0.5, 2, (5, 6))
    values, total = np.array([0.7, 9.0]), 9.0
    factor = np.exp(-(0.7 - 0.2) * slope)
    seen = exposure @ (factor * born_signal)
    fraction = exposure * factor * born_signal / seen
    expected = total * fraction + background
    value = np.sum(count - expected - count * np.log(count / expected)) - TEMPERING * np.log(seen)
    grad_total = fraction @ (grad_expected := count / expected - 1)
    grad_signal = exposure * (total * (grad_expected - grad_total) - TEMPERING) / seen

    loss = likelihood.Attenuations(np.array([0]), np.array([0.2]), slope[None])
    outcomes, groups = np.c_[count, exposure, background], np.array([[0, 6, 1]])
    counts = likelihood.Counts(outcomes, groups, np.zeros((2, 0, 0)), 1.0, loss)
    signal, kept, grad, grad_values = born_signal.copy(), np.empty(12), np.empty(6), np.zeros(2)
    likelihood._attenuate(loss, values, signal, kept)
    same(likelihood._poisson(counts, values, TEMPERING, signal, grad, grad_values), value)
    likelihood._attenuate_back(loss, kept, grad, grad_values)
    same([signal, grad], [expected, factor * grad_signal])
    same(grad_values, [-(grad_signal * factor * born_signal) @ slope, grad_total])


def test_the_ports_and_the_torque_d23_to_d25(rng):
    arrays = poisson_model(bench_data(rng, random_state(rng, 2), ports=2)).arrays
    _, stated, (offsets,), (response,) = arrays.optics
    values, grad_effects = rng.uniform(size=len(arrays.table.kind)), rng.normal(size=(3, 2, 4))
    h, v, efficiency = values[response].T
    wanted_effects, wanted = [], np.zeros(len(values))
    for view, grad in zip(stated, grad_effects, strict=True):
        turns = np.arctan2(view[:, 1::2], view[:, 0::2]) / [2, 1]
        angle, retardance = (turns + values[offsets]).T
        n = np.c_[np.sin(2 * angle), 0 * angle, np.cos(2 * angle)]
        rotations = Rotation.from_rotvec(n * retardance[:, None]).as_matrix()
        bloch = reduce(np.matmul, rotations.swapaxes(1, 2)) @ [0, 0, 1]
        wanted_effects.append(efficiency[:, None] / 2 * np.c_[h + v, np.outer(h - v, bloch)])
        even, odd = grad[:, 0], grad[:, 1:] @ bloch
        of_splitter = efficiency / 2 * (even + odd), efficiency / 2 * (even - odd)
        wanted[response] += np.c_[*of_splitter, (even * (h + v) + odd * (h - v)) / 2]
        torque = np.cross(bloch, efficiency / 2 * (h - v) @ grad[:, 1:])
        for rows, axis, rotation in zip(offsets, n, rotations, strict=True):
            wanted[rows] += 2 * (torque - rotation @ torque)[1], -axis @ torque
            torque = rotation @ torque

    effects, actual, grad_values = np.empty(24), np.empty(36), np.zeros(len(values))
    optics.fill_ports(arrays.optics, values, effects, actual)
    optics.fill_ports_back(arrays.optics, values, actual, grad_effects.ravel(), grad_values)
    same(effects, np.ravel(wanted_effects))
    same(grad_values, wanted)


def test_lost_qubits_d26_d27(rng):
    values, axes = rng.uniform(size=6), rng.normal(size=(2, 3))
    path, stray, s = values[:2, None], values[2], values[3:]
    effects, grad = rng.normal(size=(2, lost_qubits.SLOTS, 4))
    ports, (grad_click, grad_missed, grad_alone) = effects[:2].copy(), np.split(grad[2:], [2, 3])
    gain, shrink = np.exp(axes @ s)[:, None], np.r_[1, [1 - stray] * 3]
    click = path * ports
    missed, alone = np.eye(1, 4) - click.sum(axis=0), gain * shrink * click
    grad_click = grad_click - grad_missed + gain * shrink * grad_alone
    grad_stray = -np.sum(gain * grad_alone[:, 1:] * click[:, 1:])
    grad_s = (grad_alone * alone).sum(axis=1) @ axes

    losses = lost_qubits.Losses(np.array([[0, 1]]), np.array([[2, 3, 4, 5]]), axes[None])
    grad_values = np.zeros(6)
    lost_qubits.fill_losses(losses, values, effects.ravel())
    lost_qubits.fill_losses_back(losses, values, effects.ravel(), grad.ravel(), grad_values)
    same(effects[2:], np.vstack([click, missed, alone]))
    same(grad[:2], path * grad_click)
    same(grad_values, np.r_[(grad_click * ports).sum(axis=1), grad_stray, grad_s])


def test_the_nuisance_transforms_d28_d29(rng):
    data = paired_data(rng, random_state(rng, 4), 3000, path=0.4)
    data = replace(data, background=np.ones((9, 4)))
    table, t = poisson_model(data, lost=LostQubits()).arrays.table, TEMPERING
    free = table.coordinate >= 0
    kind, _, centre, scale, depth = (column[free] for column in table)

    def rows(u):
        by_kind = {
            nuisance._NORMAL: (scale * u, -(u**2) / 2),
            nuisance._TRUNCATED_NORMAL: (
                centre + scale * softplus(u),
                t * np.log(expit(u)) - (softplus(u) - depth) ** 2 / 2,
            ),
            nuisance._UNIFORM: (scale * expit(u), t * np.log(expit(u) * expit(-u))),
            nuisance._LOGIT_NORMAL: (expit(centre + scale * u), -t * u**2 / 2),
            nuisance._TOTAL: (centre * np.exp(scale * u), t * scale * u),
        }
        assert set(kind) == set(by_kind)
        return np.select([kind == key for key in by_kind], list(map(np.array, by_kind.values())))

    u, grad_u = rng.normal(size=(2, len(kind)))
    values, jacobian = np.zeros((2, len(free)))
    same(nuisance.constrain(u, table, t, values, jacobian, grad_u), rows(u)[1].sum())
    np.testing.assert_allclose(values[free], rows(u)[0])
    wanted = (rows(u + 1e-5) - rows(u - 1e-5)) / 2e-5
    np.testing.assert_allclose([jacobian[free], grad_u], wanted, rtol=1e-6, atol=1e-8)
