"""Detector tomography: a polarization POVM, or the diagonal POVM of a photon-number detector."""

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.detector import photon_number
from labtomo.estimators.detector.photon_number import MOST_PHOTONS
from labtomo.inference.result import Estimate, Target


def fit(
    data: DataSet, *, target: Target | None, seed: int, max_photons: int | None = None
) -> Estimate:
    """The POVM of a detector that was sent known states. A detector has no target.

    Args:
        max_photons: For a photon-number detector, the cut-off: the last entry of each operator
            stands for this many photons or more. By default the brightest probe has more in one
            pulse of 100,000.
    """
    check(max_photons)
    if data.experiment == "photon-number":
        return photon_number.fit(data, max_photons)
    if max_photons is not None:
        raise InputError("max_photons applies only to a photon-number detector. Leave it out.")
    from labtomo.estimators.detector import polarization

    return polarization.fit(data, seed)


def check(max_photons: int | None = None) -> None:
    """Refuse option values that `fit` cannot use."""
    if max_photons is not None and not 1 <= max_photons <= MOST_PHOTONS:
        raise InputError(f"max_photons must lie between 1 and {MOST_PHOTONS}, not {max_photons}.")


def warm_up(data: DataSet) -> None:
    """Compile the solver of the polarization fit."""
    if data.experiment == "detector":
        from labtomo.estimators import mle

        mle.warm_up(data)
