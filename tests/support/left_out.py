"""Predicting measured counts that the fit has not seen."""

from dataclasses import replace

import numpy as np
from samples import problem_of

from labtomo.inference.appraisal import appraise
from labtomo.model.flux import best_flux

# An exposure this short hides a count from the fit, while the model still predicts it.
_HIDDEN = 1e-9
ECMBI_COLUMNS = "counts=TT,time=t_meas,singles_a=d1,singles_b=d9"


def z_score(data, cell, *, with_noise=True, repeats=100):
    """The miss of the default analysis at one count, in its own r.m.s. errors of prediction."""
    scale = np.ones_like(data.counts)
    scale[cell] = _HIDDEN
    rest = replace(
        data.reweighted(scale),
        counts=data.counts * (scale == 1),
        background=data.background * scale,
        singles=data.singles and tuple(s * (scale == 1).any(axis=1)[:, None] for s in data.singles),
    )
    appraisal = appraise(problem_of(rest), None, with_noise=with_noise)
    problem, simulator, rng = appraisal.corrected, appraisal.simulator, np.random.default_rng(0)

    def predicted(states, counts):
        signal, background = problem.data.signal(states), problem.data.background
        flux = best_flux(signal, counts, background, problem.model.groups)
        return (flux * signal + background)[:, *cell] / _HIDDEN

    shifts, effects = simulator.evidence.draw(repeats, rng)
    expected = simulator.expected(problem.optimum.rho, shifts, effects)
    stray = np.broadcast_to(simulator.evidence.noise_of(effects).stray, expected.shape)[:, *cell]
    quiet = [
        own * (component.action != "stray")
        for own, component in zip(effects, simulator.evidence.components, strict=True)
    ]
    unseen = simulator.expected(problem.optimum.rho, shifts, quiet)[:, *cell] / _HIDDEN + stray
    counts = simulator.counts(expected, rng) * (scale == 1)
    errors = rng.poisson(unseen.clip(0)) - predicted(problem.maximise_each(counts), counts)
    miss = data.counts[cell] - predicted(problem.optimum.rho[None], rest.counts[None])[0]
    return miss / np.sqrt(np.mean(errors**2))


def rms_z_score(data, **options):
    """Over every count in turn."""
    scores = [z_score(data, cell, **options) for cell in np.ndindex(data.counts.shape)]
    return np.sqrt(np.mean(np.square(scores)))
