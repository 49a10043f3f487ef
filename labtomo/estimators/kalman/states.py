"""The running estimate of a state, for any sweep in any order."""

from copy import copy
from dataclasses import dataclass
from math import prod

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.kalman.gaussian import Gaussian, LinearFilter, dirichlet_moments
from labtomo.inference.metrics import state_metrics
from labtomo.inference.result import Metric, Target
from labtomo.model.flux import self_normalising
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.coordinates import clip_to_state, maximally_mixed, to_matrix, to_vector

_DRAWS = 64
_NORMAL_QUANTILE = 1.96


@dataclass(frozen=True, eq=False)
class Running:
    """A quick physical estimate. `complete` is False while some component is still unknown."""

    rho: Complex
    metrics: dict[str, Metric]
    complete: bool


class _Batch:
    """Counts that share one unknown brightness, which cancels in their frequencies.

    The frequencies have the moments of Eqs. 6 and 7, and measure Tr(E rho) / Tr(sum of all E rho).
    """

    def __init__(self, rows: Real, counts: Real, background: Real) -> None:
        self.rows, self.total = rows, rows.sum(axis=0)
        self.informative = bool((counts - background).sum() > 0)
        padded = counts + 1
        signal = padded - background
        strength = max(signal.sum(), 1.0)
        self._frequencies = signal / strength
        self._weights = strength * np.sqrt((1 + 1 / padded.sum()) / padded)
        along = self._frequencies * self._weights
        self._along = along / max(float(np.linalg.norm(along)), TINY)

    def linearised(self, x: Real) -> tuple[Real, Real]:
        """Rows and values of unit variance, exact everywhere if the sum is a multiple of 1."""
        scale = self.total @ x
        predicted = self.rows @ x / scale
        jacobian = (self.rows - np.outer(predicted, self.total)) / scale
        table = np.column_stack([jacobian, self._frequencies - predicted]) * self._weights[:, None]
        table -= np.outer(self._along, self._along @ table)
        return table[:, :-1], table[:, -1]


class StateFilter:
    """A Kalman filter over the settings of a state tomography. It needs no compiled code.

    A setting with all its outcomes is one update. Settings that share a brightness, such as those
    of one detector per arm, form one update that grows. Where the operators of an update do not
    sum to a multiple of the identity, or there is a background, it is linearised anew about each
    estimate.

    Args:
        dims: The dimension of each arm, as in `DataSet.dims`.
    """

    def __init__(self, dims: tuple[int, ...]) -> None:
        self.dims, d = dims, prod(dims)
        self._centre = to_vector(maximally_mixed(d))
        self._settled = LinearFilter(self._centre, self._centre[None])
        self._unbalanced: list[_Batch] = []
        self._shared: list[tuple[Real, Real, Real]] = []

    def update(self, settings: DataSet) -> None:
        """Take in one or more new settings, such as `data.select([-1])`."""
        if settings.dims != self.dims:
            raise InputError(f"The filter has dimensions {self.dims}, the counts {settings.dims}.")
        design = to_vector(settings.operators)
        for n, alone in enumerate(self_normalising(settings)):
            seen = design[n].any(axis=1)
            table = design[n, seen], settings.counts[n, seen], settings.background[n, seen]
            if not alone:
                self._shared.append(table)
            elif (batch := _Batch(*table)).informative:
                scale = batch.total @ self._centre
                uneven = np.abs(batch.total / scale - self._centre * prod(self.dims)).max() > 1e-12
                if uneven or settings.background[n].any():
                    self._unbalanced.append(batch)
                else:
                    self._settled.update(batch.rows / scale, dirichlet_moments(table[1]))

    def posterior(self) -> Gaussian:
        """The unrestricted mean and covariance, in the coordinates of `to_vector`.

        A component that has not been measured has the mean 0 and the variance 1.
        """
        batches = list(self._unbalanced)
        if any(counts.any() for _, counts, _ in self._shared):
            shared = _Batch(*map(np.concatenate, zip(*self._shared, strict=True)))
            batches += [shared] if shared.informative else []
        if not batches:
            return self._settled.posterior()
        x, totals = self._centre, np.array([batch.total for batch in batches])
        for _ in range(12):
            trial = copy(self._settled)
            tables = zip(*(batch.linearised(x) for batch in batches), strict=True)
            trial.observe(*map(np.concatenate, tables))
            posterior = trial.posterior()
            step = posterior.mean - x
            if (np.abs(step) <= 0.01 * np.sqrt(np.abs(np.diag(posterior.covariance)))).all():
                break
            # No step may take away more than half of the light that an update sees.
            x = x + step / max(1.0, 2 * float((-(totals @ step) / (totals @ x)).max()))
        return posterior

    def running(self, target: Target | None = None) -> Running:
        """The estimate so far, in a few milliseconds, for a display.

        The fidelity to a pure target has the filter's own error bar. The other metrics come from
        clipping negative eigenvalues, which makes them cautious for nearly pure states.
        """
        posterior = self.posterior()
        vectors = np.vstack([posterior.mean, posterior.draw(_DRAWS, np.random.default_rng(0))])
        states = clip_to_state(to_matrix(vectors))
        metrics = {
            name: _around(values[0], values[1:].std(ddof=1), values.min(), values.max())
            for name, values in state_metrics(states, self.dims, target).items()
        }
        if target is not None and target.is_pure:
            row = to_vector(target.matrix)
            value = float(np.clip(row @ posterior.mean, 0, 1))
            std = min(0.5, float(np.sqrt(abs(row @ posterior.covariance @ row))))
            metrics["fidelity"] = _around(value, std, 0, 1)
            metrics["root_fidelity"] = _around(value**0.5, std / max(2 * value**0.5, 1), 0, 1)
        return Running(states[0], metrics, bool(posterior.spectrum[0] < 0.1))


def _around(value: float, std: float, low: float, high: float) -> Metric:
    reach = _NORMAL_QUANTILE * std
    interval = float(max(value - reach, low)), float(min(value + reach, high))
    return Metric(float(value), float(std), interval)
