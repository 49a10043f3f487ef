"""The best fit of a state together with any nuisance parameters, and its fit test.

The tolerances, the diagnosis and the test of a self-consistent fit differ only in which parameters
the model holds. The state is profiled out exactly, and the parameters take Gauss-Newton steps.
"""

from functools import cached_property

import numpy as np

from labtomo.inference.completeness import Completeness
from labtomo.inference.goodness import deviance, fit_test
from labtomo.inference.likelihood import Likelihood, Optimum, Response
from labtomo.inference.result import Fit
from labtomo.model.counts import CountModel
from labtomo.model.flux import informative
from labtomo.model.parameters import limits
from labtomo.physics.arrays import Real

_MOST_STEPS = 12
# A gross misfit would else be explained by a detector that sees nothing.
_MOST_SD = 15
# A step that gains less deviance than this changes no verdict.
_WORTH_A_STEP = 0.1
#: A direction is told apart from others when they cannot mimic this fraction of its effect.
DISTINCT = 0.03


class Profile:
    """The best state on the apparatus that has these `shifts`, shape (parameters,).

    Counts are whitened, which means flat and in units of their standard deviations.

    Attributes:
        penalty: The sum of the squared shifts in tolerances, free parameters left out.
        deviance: That of the counts plus the `penalty`.
    """

    def __init__(
        self, model: CountModel, shifts: Real, known: tuple[Likelihood, Optimum] | None = None
    ) -> None:
        self.model, self.shifts = model, shifts
        self.likelihood = known[0] if known else Likelihood(model.at(shifts), model.groups)
        self.optimum = known[1] if known else self.likelihood.maximise(tolerance=1e-3)
        self._sd = np.array([parameter.sd for parameter in model.parameters])
        self.is_free = np.array([parameter.is_free for parameter in model.parameters], dtype=bool)
        squares = (shifts / self._sd) ** 2
        self.penalty = float(squares[~self.is_free].sum())
        self.deviance = deviance(model.data.counts, self.optimum.expected) + self.penalty
        self._cost = self.deviance + float(squares[self.is_free].sum())

    def including(self, model: CountModel) -> "Profile":
        """The same fit in a model that has further parameters, all at their stated values."""
        shifts = np.pad(self.shifts, (0, len(model.parameters) - len(self.shifts)))
        wider = Profile(model, shifts, (self.likelihood, self.optimum))
        wider.response = self.response
        return wider

    @cached_property
    def response(self) -> Response:
        return Response(self.likelihood, self.optimum)

    @property
    def residuals(self) -> Real:
        """Whitened."""
        misses = self.model.data.counts - self.optimum.expected
        return np.asarray(misses.ravel() / self.response.noise)

    @cached_property
    def jacobian(self) -> Real:
        """Of the whitened counts by the parameters, at a fixed state and flux: (S * K, P)."""
        response, shape = self.response, (self.model.data.counts.size, len(self.shifts))
        jac_signal = self.model.jacobian(self.optimum.rho, self.shifts[None])[1].reshape(shape)
        jac_background = self.model.patterns("background").reshape(shape)
        return (response.flux[:, None] * jac_signal + jac_background) / response.noise[:, None]

    @cached_property
    def hessian(self) -> Real:
        """Of half the deviance by the parameters, priors included, with the state fitted anew."""
        fitted = self.jacobian.T @ self.response.beyond_fit(self.jacobian)
        return np.asarray(fitted + np.diag(self._sd**-2.0))

    def step(self, among: Real | None = None) -> tuple[Real, float]:
        """The Gauss-Newton step of the parameters in a mask, and the deviance it should gain."""
        gradient = self.jacobian.T @ self.residuals - self.shifts / self._sd**2
        lowest, highest = np.clip(
            limits(self.model.parameters), -_MOST_SD * self._sd, _MOST_SD * self._sd
        )
        moving = np.ones(len(gradient), bool) if among is None else among.astype(bool)
        step = np.zeros(len(gradient))
        # A parameter that would cross a bound stays on it, and the others are solved for again.
        while True:
            held = gradient - self.hessian @ np.where(moving, 0, step)
            step[moving] = np.linalg.solve(self.hessian[np.ix_(moving, moving)], held[moving])
            inside = np.clip(step, lowest - self.shifts, highest - self.shifts)
            if (inside == step).all():
                return step, float(step @ (2 * gradient - self.hessian @ step))
            moving, step = moving & (inside == step), inside

    def optimised(self) -> "Profile":
        """The fit with every parameter at its most probable value."""
        best = self
        for _ in range(_MOST_STEPS if len(self.shifts) else 0):
            step, promised = best.step()
            if promised < _WORTH_A_STEP + 1e-3 * best.deviance:
                break
            step /= max(1.0, np.abs(step / self._sd)[self.is_free].max(initial=0))
            trials = (Profile(self.model, best.shifts + part * step) for part in (1.0, 0.4, 0.1))
            better = next((trial for trial in trials if trial._cost < best._cost), best)
            gained, best = best._cost - better._cost, better
            # A step that kept its promise has left nothing to gain.
            if min(gained, abs(promised - gained)) < _WORTH_A_STEP + 1e-3 * best.deviance:
                break
        return best

    def distinct(self, columns: Real, others: Real) -> Real:
        """The whitened changes, orthonormal, that the parameters in the mask `columns` can make
        and that no change of the flux, the matrix or the parameters in `others` can mimic.

        Here the matrix may be any Hermitian one, since evidence must not rest on positivity alone.
        """
        response, own = self.response, self.jacobian[:, columns.astype(bool)]
        known = response.beyond_flux(self.jacobian[:, others.astype(bool)])
        mimic = _span(np.hstack([response.of_state, known]))
        left = response.beyond_flux(own)
        left -= mimic @ (mimic.T @ left)
        return _span(left / np.linalg.norm(own, axis=0).clip(1e-9), DISTINCT)

    def test(self, completeness: Completeness) -> Fit:
        """The one fit test.

        `dof` counts every measured component as a parameter. The p-value allows for those that
        positivity pins down, so it is right for states of low rank and exists even at `dof` 0.
        """
        data, groups = self.likelihood.data, self.likelihood.groups
        rows = informative(data, groups)
        free = self.distinct(self.is_free, 0 * self.shifts).shape[1] if self.is_free.any() else 0
        parameters = completeness.rank - 1 + len(set(groups[rows])) + free
        # A count that no outcome feeds, as beside a parity, is no measurement.
        is_fed = True if data.crosstalk is None else data.crosstalk.any(axis=1)
        dof = int(np.count_nonzero(data.exposure[rows] * is_fed)) - parameters
        leverage = self.response.leverage.reshape(data.counts.shape)
        leverage += (1 - leverage) * free / max(float((1 - leverage).sum()), free, 1)
        return fit_test(data.counts, self.optimum.expected, dof, leverage, self.penalty)


def _span(columns: Real, least: float | None = None) -> Real:
    """Orthonormal columns for the directions stronger than `least`, or than rounding."""
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, strengths > (least or 1e-7 * strengths[0])])
