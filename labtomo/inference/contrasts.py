"""The counts and the singles, linearised about a fit, with all that a state can explain taken out.

What is left are the error contrasts of restricted maximum likelihood (Patterson and Thompson,
Biometrika 58, 545, 1971): independent standard normal numbers, plus the effects of the apparatus.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from labtomo.inference.response import LinearResponse
from labtomo.inference.stack import Stack
from labtomo.model.counts import CountModel
from labtomo.model.noise import Component
from labtomo.physics.arrays import TINY, Mask, Real
from labtomo.physics.coordinates import to_vector
from labtomo.physics.states import projector

# Large data sets keep this many random contrasts for each kind of effect, and small ones all.
_CONTRASTS_EACH, _MOST_KEPT_WHOLE = 24, 200


@dataclass(frozen=True, eq=False)
class Contrasts:
    """`values = of_parameters @ shifts + sum(of_effects @ effects) + standard normal noise`.

    The contrasts after the first `free` rest on positivity. They tell how large the noise is, but
    never which way it went. `exposed` is each component's mean square effect on a contrast, over
    that on a count.
    """

    values: Real
    of_parameters: Real
    of_effects: list[Real]
    free: int
    exposed: Real


def contrasts(
    model: CountModel,
    response: LinearResponse,
    shifts: Real,
    held: Mask,
    components: Sequence[Component],
    effects: Sequence[Real],
    *,
    with_positivity: bool,
) -> Contrasts:
    """The contrasts about the fit that has these `shifts` and `effects`.

    The parameters in the mask `held` belong to the unknown, as the state does.
    """
    rng, stack = np.random.default_rng(0), Stack(model, response, shifts, components, effects)
    of_parameters = stack.parameter_jacobian()
    of_effects = [stack.effect_jacobian(component) for component in components]
    fixed = _orthonormal(np.hstack([stack.fixed(), stack.whitened(of_parameters[:, held])]))

    if len(stack.residuals) <= _MOST_KEPT_WHOLE:
        candidates = np.diag(stack.noise)
    else:
        mixed = [_mixed(jacobian, rng) for jacobian in of_effects]
        candidates = np.hstack([of_parameters, *mixed])
    whitened = stack.whitened(candidates)
    whitened /= np.linalg.norm(whitened, axis=0).clip(TINY)
    basis = _orthonormal(whitened - fixed @ (fixed.T @ whitened), least=1e-4)
    free, adjoint = basis.shape[1], stack.adjoint(basis)
    if with_positivity:
        pinned = _pinned(response, rng)
        adjoint = np.hstack([adjoint, np.pad(pinned, ((0, len(adjoint) - len(pinned)), (0, 0)))])

    by_parameters = adjoint.T @ of_parameters * ~held
    by_effects = [np.asarray((jacobian.T @ adjoint).T) for jacobian in of_effects]
    values = adjoint.T @ stack.residuals + by_parameters @ shifts
    values += sum(jacobian @ own for jacobian, own in zip(by_effects, effects, strict=True))
    cells = model.data.counts.size
    on_counts = [(j[:cells] ** 2).sum(axis=1) @ response.noise**-2 / cells for j in of_effects]
    on_contrasts = [(j**2).sum() / max(len(j), 1) for j in by_effects]
    exposed = np.array(on_contrasts) / np.maximum(on_counts, TINY)
    return Contrasts(values, by_parameters, by_effects, free, exposed)


def _pinned(response: LinearResponse, rng: np.random.Generator) -> Real:
    """Weights on the counts that measure the eigenvalues which positivity holds at 0."""
    values, vectors = np.linalg.eigh(response.rho)
    spread = np.linalg.norm(to_vector(projector(vectors.T)) @ response.root, axis=1)
    null = vectors[:, values < 0.05 * spread]
    size = null.shape[1]
    mixtures = rng.normal(size=(min(size**2, _CONTRASTS_EACH), size, 2)) @ np.array([1, 1j])
    measured = to_vector(projector(mixtures @ null.T)) @ response.root
    return _orthonormal(response.of_state @ response.root @ measured.T) / response.noise[:, None]


def _mixed(jacobian: sparse.csr_array, rng: np.random.Generator) -> Real:
    size = jacobian.shape[1]
    return np.asarray(
        jacobian
        @ (np.eye(size) if size <= _CONTRASTS_EACH else rng.normal(size=(size, _CONTRASTS_EACH)))
    )


def _orthonormal(columns: Real, least: float | None = None) -> Real:
    """A basis of the directions that are stronger than `least`, or than rounding."""
    if least is None:
        columns, least = columns / np.linalg.norm(columns, axis=0).clip(TINY), 1e-5
    strengths, axes = np.linalg.eigh(columns.T @ columns)
    strong = strengths > least**2
    return np.asarray(columns @ (axes[:, strong] / np.sqrt(strengths[strong])))
