"""Fits and error bars that allow for an apparatus that is only within its tolerances."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.inference.goodness import deviance_terms, fit_test
from labtomo.inference.likelihood import Likelihood, Optimum, Response
from labtomo.inference.result import Fit
from labtomo.physics.arrays import Complex, Real

_GAUSSIAN_COUNT = 1e8
_STEP_SD = 0.1


class Tolerances:
    """A state tomography whose operators depend on the uncertain figures of some arms.

    `as_state` turns a data set into that tomography, and `arms` indexes `data.analysers`. Offsets
    are in standard deviations, shape (size,); figures with no tolerance have none.
    """

    def __init__(
        self, data: DataSet, as_state: Callable[[DataSet], DataSet], arms: tuple[int, ...]
    ) -> None:
        self._data, self._as_state = data, as_state
        self._analysers = {n: data.analysers[n] for n in arms} if data.analysers else {}
        self._sd = {n: _fitted_deviations(arm) for n, arm in self._analysers.items()}
        self.size = sum(int(np.count_nonzero(sd)) for sd in self._sd.values())

    def shifted(self, offsets: Real) -> DataSet:
        """The tomography on an apparatus that is off by `offsets`."""
        effects, used = list(self._data.effects), 0
        for number, sd in self._sd.items():
            if count := np.count_nonzero(sd):
                shifts = sd.copy()
                shifts[sd > 0] *= offsets[used : used + count]
                effects[number] = _shifted(self._analysers[number], shifts).effects(
                    self._data.settings
                )
                used += int(count)
        return self._as_state(replace(self._data, effects=tuple(effects)))

    def drawn(self, model: Likelihood, optimum: Optimum, rng: np.random.Generator) -> Real:
        """The counts to expect of the fitted state on a random apparatus, shape (S, K)."""
        signal = self.shifted(rng.normal(size=self.size)).signal(optimum.rho).clip(0)
        fitted = (optimum.expected - model.data.background).clip(0).sum(axis=1)
        stated = model.data.signal(optimum.rho).sum(axis=1)
        flux = np.bincount(model.groups, fitted) / np.bincount(model.groups, stated).clip(1e-300)
        return np.asarray(flux[model.groups, None] * signal + model.data.background)

    def fit_test(self, dof: int) -> Fit:
        """Whether some state on some apparatus within the tolerances explains the counts."""
        offsets = self._most_likely() if self.size else np.zeros(0)
        model = Likelihood(self.shifted(offsets))
        optimum = model.maximise()
        # Each offset brings one stated value and takes one parameter, so it adds no freedom.
        return fit_test_with_offsets(
            model.data.counts, optimum.expected, dof, Response(model, optimum).leverage, offsets,
            np.ones(self.size),
        )  # fmt: skip

    def most_harmful(self, figure: Callable[[Complex], Real]) -> str:
        """The name of the tolerance that adds most to the variance of a figure of the state.

        What the counts themselves tell about the apparatus is allowed for.
        """
        slopes = self._slopes(np.zeros(self.size))
        covariance = np.linalg.inv(slopes.T @ slopes)
        steps = np.vstack([np.zeros(self.size), np.eye(self.size), -np.eye(self.size)])
        values = figure(np.array([Likelihood(self.shifted(step)).maximise().rho for step in steps]))
        up, down = np.split(values[1:] - values[0], 2)
        variance = np.diag(covariance)
        # At a fidelity near 1 the slope vanishes and the curvature decides.
        harm = (covariance @ (up - down) / 2) ** 2 / variance + ((up + down) * variance) ** 2 / 2
        names = [
            name
            for number, arm in self._analysers.items()
            for name, sd in zip(_names(arm), self._sd[number], strict=True)
            if sd
        ]
        return names[int(np.argmax(harm))]

    def _most_likely(self) -> Real:
        from scipy.optimize import least_squares

        start = np.zeros(self.size)
        return np.asarray(
            least_squares(self._residuals, start, self._slopes, ftol=1e-3, max_nfev=25).x
        )

    def _residuals(self, offsets: Real) -> Real:
        counts = self._data.counts
        expected = Likelihood(self.shifted(offsets)).maximise(tolerance=1e-8).expected
        signed = np.sign(counts - expected) * np.sqrt(deviance_terms(counts, expected))
        return np.concatenate([signed.ravel(), offsets])

    def _slopes(self, offsets: Real) -> Real:
        steps, here = _STEP_SD * np.eye(self.size), self._residuals(offsets)
        return np.array([self._residuals(offsets + step) - here for step in steps]).T / _STEP_SD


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


def standard_deviations(arm: Analyser) -> tuple[Real, Real, Real]:
    """The tolerances of the splitter's amplitudes, the log efficiencies, and the retarders.

    Amplitudes and logarithms keep the shares positive. Each retarder has its angle, then its
    retardance.
    """
    shares = arm.splitter.ravel()
    return (
        np.sqrt(shares + arm.splitter_sd) - np.sqrt(shares),
        arm.efficiency_sd / arm.efficiency,
        np.ravel([(r.angle_sd, r.retardance_sd) for r in arm.retarders]),
    )


def _fitted_deviations(arm: Analyser) -> Real:
    leaks, efficiencies, retarders = standard_deviations(arm)
    # A lone detector's efficiency cannot be told from the flux.
    return np.concatenate([leaks, efficiencies * (len(efficiencies) > 1), retarders])


def _names(arm: Analyser) -> list[str]:
    """What each entry of `_fitted_deviations` is the tolerance of."""
    return [
        *[f"the splitter of arm {arm.name}"] * arm.splitter.size,
        *[f"the port efficiencies of arm {arm.name}"] * len(arm.efficiency),
        *(
            f"the {what} of {arm.name}.{r.name}"
            for r in arm.retarders
            for what in ("zero", "retardance")
        ),
    ]


def _shifted(arm: Analyser, shifts: Real) -> Analyser:
    leaks, efficiencies, plates = np.split(shifts, np.array([2, 3]) * len(arm.efficiency))
    retarders = tuple(
        replace(r, angle=r.angle + angle, retardance=r.retardance + retardance)
        for r, (angle, retardance) in zip(arm.retarders, plates.reshape(-1, 2), strict=True)
    )
    return replace(
        arm,
        retarders=retarders,
        splitter=(np.sqrt(arm.splitter) + leaks.reshape(-1, 2)) ** 2,
        efficiency=arm.efficiency * np.exp(efficiencies),
    )
