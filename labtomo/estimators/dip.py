"""A Hong-Ou-Mandel dip: a Gaussian on a level baseline, by Poisson maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.experiments.scans import delays_mm, dip_shape
from labtomo.inference.goodness import deviance, deviance_terms
from labtomo.inference.problem import Curve, Problem, Reconstruction
from labtomo.inference.solvers.batched import levenberg_marquardt
from labtomo.model.flux import best_flux
from labtomo.physics.arrays import TINY, Integer, Real

_FEWEST_POSITIONS = 7
# The deviance, in variances, that a dip must explain. Noise offers many places for a small one.
_STANDS_OUT = 30.0
_MOST_CENTRES = 200
# Keeps the weight of an empty gate finite.
_LEAST_VARIANCE = 0.01
_AS_MEASURED = (
    "The visibility is the dip's depth over its baseline. The width is the full one at half depth, "
    "in millimetres of the stage's travel."
)


@dataclass(frozen=True, eq=False)
class _Model:
    """The counts of all outcomes together, at `positions`. Each field has the shape (S,).

    A fit is the logarithm of the baseline rate, the visibility, the centre, and the logarithm of
    the width. Positions are in units of about one width.
    """

    positions: Real
    exposure: Real
    background: Real

    def signal(self, fits: Real) -> tuple[Real, Real]:
        """For fits (N, 4): the signal (N, S), and its derivatives (N, S, 4)."""
        level, depth, centre, width = fits.T[..., None]
        baseline, width = np.exp(level) * self.exposure, np.exp(width.clip(-9, 9))
        shape, offset = dip_shape(self.positions, centre, width), (self.positions - centre) / width
        signal = baseline * (1 - depth * shape)
        steep = -8 * np.log(2) * baseline * depth * shape * offset
        derivatives = np.stack([signal, -baseline * shape, steep / width, steep * offset], axis=-1)
        return signal.clip(0), derivatives

    def fitted(self, counts: Real, start: Real) -> Real:
        """The best fits, shape (N, 4), of counts of shape (N, S)."""

        def cost(fits: Real, rows: Integer) -> Real:
            expected = self.signal(fits)[0] + self.background
            return np.asarray(deviance_terms(counts[rows], expected).sum(axis=1))

        def derivatives(fits: Real, rows: Integer) -> tuple[Real, Real]:
            signal, jacobian = self.signal(fits)
            expected = signal + self.background
            weighted = jacobian.swapaxes(1, 2) / (expected + _LEAST_VARIANCE)[:, None]
            return (weighted @ (expected - counts[rows])[..., None])[..., 0], weighted @ jacobian

        starts = np.tile(start, (len(counts), 1))
        return levenberg_marquardt(cost, derivatives, starts, counts.sum(axis=1) + 1, 1e-5)[0]


def fit(problem: Problem, *, resamples: int | None, **_: object) -> Reconstruction:
    """The unknown holds the fit of the raw counts, and then that with their background."""
    data = problem.data
    stage, positions = delays_mm(data)
    places = np.unique(positions.round(4))
    if len(places) < _FEWEST_POSITIONS:
        raise InputError(
            f"A dip takes at least {_FEWEST_POSITIONS} positions, and these counts have "
            f"{len(places)}. If the run was stopped, resume it."
        )
    net = (data.counts - data.background).sum(axis=0).clip(TINY) / data.exposure.sum(axis=0)
    shares = data.exposure * net / net.sum()
    totals, exposure, background = (t.sum(axis=1) for t in (data.counts, shares, data.background))
    rate, depth, origin, unit = _first_guess(positions, places, totals / exposure)
    scaled = (positions - origin) / unit
    raw, corrected = (_Model(scaled, exposure, own) for own in (0 * background, background))
    start = np.array([np.log(max(rate, 1e-9)), min(depth, 0.95), 0.0, 0.0])
    best = np.concatenate([model.fitted(totals[None], start) for model in (raw, corrected)])

    signal, jacobian = (part[0] for part in corrected.signal(best[1:]))
    level = _level(data, shares)
    left = deviance(totals, signal + background)
    gain = deviance(totals, level.sum(axis=1) + background) - left
    centre, width = origin + unit * best[1, 2], unit * np.exp(best[1, 3])
    is_inside = places[0] < centre < places[-1] and width < 2 * np.ptp(places)
    if not (is_inside and gain > _STANDS_OUT * max(left / (len(totals) - 4), 1.0)):
        return _without_dip(data, level, stage, places, resamples)

    def refit(counts: Real) -> Real:
        fits = zip((raw, corrected), best, strict=True)
        return np.stack([model.fitted(counts.sum(axis=2), own) for model, own in fits], axis=1)

    def describe(fits: Real, *_: object) -> Quantities:
        metrics = {"visibility": fits[:, 0, 1]}
        if background.any():
            metrics["visibility_corrected"] = fits[:, 1, 1]
        others = {
            "centre_mm": origin + unit * fits[:, 1, 2],
            "width_mm": unit * np.exp(fits[:, 1, 3].clip(-9, 9)),
            "baseline_hz": np.exp(fits[:, 0, 0]),
        }
        is_peak = best[0, 1] < 0
        return Quantities(
            metrics | others, unbounded=frozenset(metrics | others if is_peak else others)
        )

    split = shares / exposure[:, None]
    by_outcome = signal[:, None, None] * split[..., None] * np.eye(split.shape[1])
    derivatives = np.concatenate([by_outcome, split[..., None] * jacobian[:, None, 1:]], axis=-1)
    # A minimum with few counts does not prove that the true one has as few.
    floor = 2 * np.sqrt((signal + background).min() + 1) * shares / exposure.mean()
    curve = Curve(
        [split * signal[:, None], split * signal[:, None] + floor],
        derivatives.reshape(data.counts.size, -1),
        -split * jacobian[:, 2:3] * np.ptp(scaled),
        positions,
        float(np.mean(data.positions.get(f"{stage}.repeatability_mm", 0.0)) / np.ptp(positions)),
    )
    return Reconstruction(
        # Only the value is kept within 1. Repeats cut off there would show too small errors.
        np.minimum(best, [np.inf, 1.0, np.inf, np.inf]),
        refit,
        resamples,
        describe=describe,
        curve=curve,
        details={"notes": [_AS_MEASURED]},
        warnings=_doubts(places, centre, width, best[0, 1]),
    )


def _first_guess(positions: Real, places: Real, rates: Real) -> tuple[float, float, float, float]:
    """The baseline, depth, centre and width that do best on a grid, by least squares."""
    centres = places[:: -(-len(places) // _MOST_CENTRES)]
    candidates = []
    for width in np.geomspace(1.5 * np.median(np.diff(places)), np.ptp(places) / 1.5, 12):
        shapes = dip_shape(positions, centres[:, None], width)
        centred = shapes - shapes.mean(axis=1, keepdims=True)
        heights = centred @ rates / (centred**2).sum(axis=1).clip(TINY)
        baselines = rates.mean() - heights * shapes.mean(axis=1)
        gains = heights * (centred @ rates)
        n = int(gains.argmax())
        depth = -heights[n] / max(baselines[n], TINY)
        candidates.append((gains[n], baselines[n], depth, centres[n], width))
    _, baseline, depth, centre, best_width = map(float, max(candidates))
    return baseline, depth, centre, best_width


def _level(data: DataSet, shares: Real) -> Real:
    """The best signal without a dip, shape (S, K)."""
    one_flux = np.zeros(data.settings, np.int64)
    return best_flux(shares, data.counts, data.background, one_flux) * shares


def _without_dip(
    data: DataSet, level: Real, stage: str, places: Real, resamples: int | None
) -> Reconstruction:
    def rates(counts: Real) -> Real:
        return np.asarray(counts.sum(axis=(1, 2))[:, None] / data.live_time_s.sum())

    by_outcome = (data.exposure[..., None] * np.eye(level.shape[1])).reshape(level.size, -1)
    return Reconstruction(
        rates(data.counts[None])[0],
        rates,
        resamples,
        describe=lambda values, *_: Quantities(
            {"baseline_hz": values[:, 0]}, unbounded=frozenset({"baseline_hz"})
        ),
        curve=Curve([level], by_outcome, 0 * level, delays_mm(data)[1]),
        warnings=(
            f"No dip stands out with {stage} between {places[0]:g} and {places[-1]:g} mm. It "
            f"may lie outside them, or between the steps of {np.median(np.diff(places)):.2g} mm: "
            "change --start, --stop or --points.",
        ),
    )


def _doubts(places: Real, centre: float, width: float, depth: float) -> tuple[str, ...]:
    doubts = {
        "The counts have a peak and not a dip, so the visibility is negative.": depth < 0,
        "The dip is too narrow for these steps, so its depth and width are unsure. Scan it again, "
        f"from about {centre - 3 * width:.3f} to {centre + 3 * width:.3f} mm.": (
            np.count_nonzero(np.abs(places - centre) < width / 2) < 3
        ),
        "The scan does not reach the baseline on both sides, so the visibility rests on the dip "
        "being a Gaussian. Scan further.": min(centre - places[0], places[-1] - centre)
        < 1.2 * width,
    }
    return tuple(text for text, holds in doubts.items() if holds)
