"""The diagonal POVM of a photon-number detector (Audenaert and Scheel, 2009, Section V)."""

from statistics import NormalDist

import numpy as np
from scipy.special import chdtri, gammaln, pdtrc, xlogy

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.goodness import fit_test
from labtomo.inference.problem import Reconstruction
from labtomo.inference.result import LEVEL, Metric
from labtomo.inference.solvers.block_gaussian import BlockGaussian, roughness
from labtomo.options.methods import MOST_PHOTONS
from labtomo.physics.arrays import Integer, Real

_MOST_ENTRIES = 2e7
_NEGLIGIBLE_TAIL = 1e-5
_WORRYING_TAIL = 1e-3
# Double precision cannot hold more information than this beside a prior of width 1.
_MOST_INFORMATION = 1e13


def fit(data: DataSet, max_photons: int | None) -> Reconstruction:
    """The smoothest POVM in the confidence region, with the posterior's spread around it."""
    means, lit = _probes(data)
    cut_off = max_photons or _cut_off(float(means.max()))
    counts = data.counts[lit]
    if counts.shape[1] * (cut_off + 1) ** 2 > _MOST_ENTRIES:
        raise InputError(
            f"{counts.shape[1]} outcomes of up to {cut_off} photons are too many. Merge the "
            "highest outcomes, or lower --max-photons."
        )
    photons = _poisson(means, cut_off)
    pulses = counts.sum(axis=1, keepdims=True)
    background = data.background[lit]
    if (background.sum(axis=1, keepdims=True) >= pulses).any():
        raise InputError("A probe's background is as large as its number of pulses. Correct it.")
    design = photons * (pulses - background.sum(axis=1, keepdims=True))

    # Noise judged from the counts themselves would shift every rare outcome down by one count.
    expected = counts
    for _ in range(2):
        weights = 1 / np.maximum(expected + 1, (design**2).sum(axis=0).max() / _MOST_INFORMATION)
        gaussian = _kalman(design, counts - background, weights)
        peak = gaussian.peak()
        expected = design @ peak.T + background
    mean, covariance = gaussian.restricted()
    leverage = weights * ((design @ covariance) * design).sum(axis=2).T
    determined = max(float(leverage.sum()), 1.0)
    povm = gaussian.smoothest(peak, float(chdtri(determined, 1 - LEVEL)))
    variance = np.einsum("kii->ki", covariance).clip(0)
    std, peak_std = np.sqrt(variance + (mean - np.array([povm, peak])) ** 2)

    fitted, leverages = np.zeros((2, *data.counts.shape))
    fitted[lit], leverages[lit] = expected, (leverage + expected / pulses).clip(0, 1)
    test = fit_test(data.counts, fitted, counts.size - len(counts) - round(determined), leverages)
    warnings = []
    if photons[:, -1].max() > _WORRYING_TAIL:
        warnings.append(
            f"Up to {photons[:, -1].max():.1%} of a probe's pulses hold {cut_off} photons or "
            "more, which are all taken to act alike. Unless the detector is saturated there, "
            "raise --max-photons."
        )
    details = {
        "max_photons": cut_off,
        "determined_components": determined,
        "free_components": povm.size - povm.shape[1],
        "roughness": roughness(povm),
    }
    return Reconstruction(
        povm,
        metrics=_metrics(peak[0], peak_std[0]),
        fit=test,
        matrices={"povm": povm, "povm_std": std},
        details=details,
        warnings=tuple(warnings),
    )


def _probes(data: DataSet) -> tuple[Real, Integer]:
    """The mean photon numbers of the probes that have pulses, and which those are."""
    means = data.mean_photons
    if means is None or means.shape != (data.settings,):
        raise InputError("Each probe needs its mean photon number, in the column mean_photons.")
    if not (np.isfinite(means) & (means >= 0)).all():
        raise InputError("mean_photons must be finite and not negative.")
    if data.counts.shape[1] < 2:
        raise InputError(
            "A detector has at least two outcomes. Count the pulses with no click too."
        )
    lit = np.flatnonzero(data.counts.any(axis=1))
    if len(set(means[lit])) < 2:
        raise InputError(
            "Fewer than two different probes have counts, so there is nothing to estimate. "
            "Sweep the probe from well under one photon until the detector saturates."
        )
    return means[lit], lit


def _cut_off(brightest: float) -> int:
    beyond = pdtrc(np.arange(MOST_PHOTONS), brightest)
    if beyond[-1] > _NEGLIGIBLE_TAIL:
        raise InputError(
            f"A probe of {brightest:g} photons needs a cut-off beyond {MOST_PHOTONS}. Leave the "
            "brightest probes out, or set --max-photons to where the detector is saturated."
        )
    return int(np.argmax(beyond <= _NEGLIGIBLE_TAIL)) + 1


def _poisson(means: Real, cut_off: int) -> Real:
    """Each probe's probability of each photon number, the last being that many or more."""
    numbers = np.arange(cut_off)
    below = np.exp(xlogy(numbers, means[:, None]) - means[:, None] - gammaln(numbers + 1))
    return np.column_stack([below, pdtrc(cut_off - 1, means)])


def _kalman(design: Real, counts: Real, weights: Real) -> BlockGaussian:
    """All the Kalman updates at once, in information form, from the paper's prior of width 1."""
    information = np.array([(design.T * weight) @ design for weight in weights.T])
    shift = (weights * counts).T @ design
    return BlockGaussian(information + np.eye(design.shape[1]), shift + 1 / len(shift))


def _metrics(silent: Real, stds: Real) -> dict[str, Metric]:
    """What outcome 0, taken to be no click, says of zero and one photon before any smoothing."""
    reach = NormalDist().inv_cdf((1 + LEVEL) / 2)
    metrics = {}
    for photons, name in enumerate(("dark_click_probability", "one_photon_click_probability")):
        value, std = float(1 - silent[photons]), float(stds[photons])
        interval = max(value - reach * std, 0.0), min(value + reach * std, 1.0)
        metrics[name] = Metric(value, std, interval)
    return metrics
