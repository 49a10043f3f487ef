"""Detector tomography: a polarization POVM, or the diagonal POVM of a photon-number detector."""

from labtomo.estimators import mle
from labtomo.inference.problem import Problem, Reconstruction


def fit(
    problem: Problem, *, resamples: int | None, max_photons: int | None, **_: object
) -> Reconstruction:
    """The POVM of a detector that was sent known states."""
    if problem.tomography:
        return mle.fit(problem, resamples=resamples)
    from labtomo.estimators import photon_number

    return photon_number.fit(problem.data, max_photons)
