"""The fit test, the excess noise and the repeats of counts that follow a curve and not a state."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from labtomo.data.dataset import DataSet
from labtomo.inference.appraisal import Appraisal
from labtomo.inference.bootstrap import usual_resamples
from labtomo.inference.contrasts import Contrasts
from labtomo.inference.drift import progress
from labtomo.inference.evidence import Evidence
from labtomo.inference.goodness import failed, fit_test
from labtomo.inference.problem import Curve, Problem, Reconstruction
from labtomo.inference.response import LEAST_VARIANCE
from labtomo.inference.uncertainty import Case
from labtomo.model.counts import CountModel
from labtomo.model.noise import LARGEST_GAIN, Component, noise_components
from labtomo.physics.arrays import TINY, Real

# Long scans keep this many random contrasts.
_MOST_CONTRASTS = 150
_TREND_TERMS = 8


def appraise_curve(problem: Problem, curve: Curve, *, with_noise: bool) -> Appraisal:
    """What the residuals of a fitted curve show."""
    data = problem.data
    expected = curve.signals[0] + data.background
    noise = np.sqrt(expected + (curve.repeatability * curve.slopes) ** 2 + LEAST_VARIANCE).ravel()
    fitted = _basis(curve.jacobian / noise[:, None])
    leverage = (fitted**2).sum(axis=1).reshape(expected.shape)
    dof = expected.size - fitted.shape[1]
    test = fit_test(data.counts, expected, dof, leverage.clip(0, 1))

    # A fixed seed, so that the noise does not depend on the analysis's.
    mixed = np.random.default_rng(0).normal(size=(expected.size, min(dof, _MOST_CONTRASTS)))
    adjoint = np.linalg.qr(mixed - fitted @ (fitted.T @ mixed))[0] / noise[:, None]
    patterns = _patterns(data, curve) if with_noise else {}
    components = list(patterns)
    jacobians = [p * _slopes(data, curve, c.action)[:, None] for c, p in patterns.items()]
    of_effects = [np.asarray((jacobian.T @ adjoint).T) for jacobian in jacobians]
    on_counts = [(jacobian**2).sum(axis=1) @ noise**-2 / noise.size for jacobian in jacobians]
    on_contrasts = [(own**2).sum() / max(len(own), 1) for own in of_effects]
    free = adjoint.shape[1]
    table = Contrasts(
        adjoint.T @ (data.counts - expected).ravel(),
        np.zeros((free, 0)),
        of_effects,
        free,
        np.array(on_contrasts) / np.maximum(on_counts, TINY),
    )
    nothing, no_shifts = np.zeros(len(components)), np.zeros(0)
    evidence = Evidence(
        CountModel(data), no_shifts, no_shifts > 0, components, table, nothing[None], nothing
    )
    # A curve has few points that show each kind of noise, so it is allowed for unproved.
    evidence = evidence.with_variances(misfits=failed(test), suspect=np.inf)[0]
    test = replace(test, inflation=1.0) if with_noise else test
    return Appraisal(problem, test, None, evidence, with_noise)


def curve_cases(problem: Problem, found: Reconstruction, evidence: Evidence) -> list[Case]:
    """The repeats of the fitted curve and of its rivals, with the noise that the counts show."""
    assert found.curve
    assert found.refit
    data, curve, cases = problem.data, found.curve, []
    repeats, background = found.resamples or usual_resamples(1), data.background
    patterns = _patterns(data, curve).values()
    for signal in curve.signals:
        gains, added = np.zeros((2, repeats, signal.size))
        effects = evidence.draw(repeats, problem.rng)[1]
        for component, pattern, own in zip(evidence.components, patterns, effects, strict=False):
            if component.action in ("gain", "trend"):
                gains += own @ pattern.T
            else:
                added += own @ pattern.T * _slopes(data, curve, component.action)
        noisy = signal.ravel() * np.exp(gains.clip(max=LARGEST_GAIN)) + added
        expected = noisy.reshape(repeats, *signal.shape) + background
        expected += curve.slopes * problem.rng.normal(
            0, curve.repeatability, (repeats, data.settings, 1)
        )
        counts = problem.rng.poisson(expected.clip(0)).astype(float)
        truth = found.refit((signal + background)[None])[0]
        cases.append(Case(truth, found.refit(counts), counts, True, not evidence.shows_noise))
    return cases


def _patterns(data: DataSet, curve: Curve) -> dict[Component, sparse.csr_array]:
    """Each kind of noise, with the share of each of its effects in each count, (S * K, effects)."""
    one_flux = np.zeros(data.settings, np.int64)
    usual = noise_components(data, one_flux, with_singles=False, with_plates=False)
    rows = np.broadcast_to(np.arange(data.settings)[:, None, None], (*data.counts.shape, 1))
    jitter = Component("jitter", "steps that miss, by a share of the scan's range", "shift", rows)
    patterns = {}
    for component in (*(c for c in usual if c.action != "turn"), jitter):
        index = component.on_counts
        places = np.repeat(np.arange(data.counts.size), index.shape[-1]), index.ravel()
        shape = (data.counts.size, component.size)
        patterns[component] = sparse.csr_array((np.ones(index.size), places), shape)
    # A slow change looks partly like the curve itself, and its other part tells how large it is.
    orders = np.arange(1, _TREND_TERMS + 1)
    every = np.broadcast_to(orders - 1, (*data.counts.shape, _TREND_TERMS))
    for name, words, along in (
        ("drift", "a brightness that drifts", progress(data)),
        ("slope", "a collection that changes along the scan", curve.places),
    ):
        share = (along - along.min()) / max(np.ptp(along), TINY)
        waves = np.cos(np.pi * np.outer(np.repeat(share, data.counts.shape[1]), orders)) / orders
        patterns[Component(name, words, "trend", every)] = sparse.csr_array(waves)
    return patterns


def _slopes(data: DataSet, curve: Curve, action: str) -> Real:
    """How much each count follows an effect, flat."""
    if action == "stray":
        return np.full(data.counts.size, data.counts.mean())
    return (curve.slopes if action == "shift" else curve.signals[0]).ravel()


def _basis(columns: Real) -> Real:
    unit = columns / np.linalg.norm(columns, axis=0).clip(TINY)
    vectors, strengths, _ = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(vectors[:, strengths > 1e-6])
