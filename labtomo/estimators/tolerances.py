"""Fits and error bars that allow for an apparatus that is only within its tolerances."""

from dataclasses import replace

import numpy as np

from labtomo.estimators.goodness import fit_test
from labtomo.estimators.result import Fit
from labtomo.physics.arrays import Real

_GAUSSIAN_COUNT = 1e8


def fit_test_with_offsets(
    counts: Real, expected: Real, dof: int, leverage: Real, offsets: Real, offset_leverage: Real
) -> Fit:
    """`fit_test` of a fit that also moved the apparatus, by `offsets` standard deviations.

    Each stated figure is one more measurement, so its squared offset adds to the deviance.
    """
    stated = np.full(len(offsets), _GAUSSIAN_COUNT)
    test = fit_test(
        np.concatenate([counts.ravel(), stated + np.sqrt(stated) * offsets]),
        np.concatenate([expected.ravel(), stated]),
        dof,
        np.concatenate([leverage.ravel(), offset_leverage]),
    )
    return replace(test, expected=expected)
