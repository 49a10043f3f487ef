"""The Poisson likelihood of a state, and its maximum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labtomo.activity import activity
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.solvers.interior_point import MOST_STEPS, Descent
from labtomo.inference.solvers.poisson import (
    LARGEST_SMALL,
    least_squares,
    maximise_poisson,
    maximise_small,
)
from labtomo.inference.solvers.rows import ProductRows, Rows
from labtomo.model.flux import flux_groups, unit_in_groups
from labtomo.physics.arrays import TINY, Complex, Integer, Real
from labtomo.physics.coordinates import to_matrix, to_vector

_MOST_ENTRIES = 3e7
# Up to this dimension a fit is too quick to gain from a start or from the operators' structure.
_LARGEST_PLAIN = 8


@dataclass(frozen=True, eq=False)
class Optimum:
    """The state of highest likelihood.

    `expected` holds the fitted counts with background, shape (S, K). `converged` says that no
    state has a log-likelihood more than `gap` higher. Where a setting has both a flux of its own
    and unequal ports or a background, that bound holds at the fitted fluxes. `descent` is where
    the solver stopped.
    """

    rho: Complex
    expected: Real
    gap: float
    converged: bool
    steps: int
    descent: Descent


class Likelihood:
    """A data set's measurement model, laid out once for any number of fits.

    `groups` holds each setting's flux, by default from `flux_groups`.
    """

    def __init__(self, data: DataSet, groups: Integer | None = None) -> None:
        _check_size(data)
        self.data = data
        self.groups = flux_groups(data) if groups is None else groups
        outcomes = data.counts.shape[1]
        in_order = (self.groups[1:] >= self.groups[:-1]).all()
        self._order = slice(None) if in_order else np.argsort(self.groups, kind="stable")
        self._rows = _rows_of(data, self._order)
        self._background = np.array(data.background[self._order], dtype=float).ravel()
        self._edges = np.concatenate(([0], np.cumsum(np.bincount(self.groups)) * outcomes))
        traces = self._rows.signal(np.eye(data.dimension).ravel())
        if data.counts[self._order].ravel()[(traces == 0) & (self._background == 0)].any():
            raise InputError(
                "An outcome has counts although its operator, efficiency or weight is zero. "
                "Correct it, or give the background that explains the counts."
            )
        # A brighter source in a direction that the operators hardly see is what loosens the bound.
        seen = np.linalg.eigvalsh(to_matrix(self._rows.total(np.ones(len(traces)))))
        self._condition = float(seen[-1] / seen[seen > 1e-9 * seen[-1]][0])

    @cached_property
    def design(self) -> Real:
        """The operators as real vectors, shape (S, K, d * d)."""
        return to_vector(self.data.operators)

    def maximise(
        self, counts: Real | None = None, *, tolerance: float = 0.0, tilt: Real | None = None
    ) -> Optimum:
        """Fit the data's own counts, or others of the same shape.

        `tolerance` is the log-likelihood that may be left ungained, by default next to nothing.
        `tilt`, a vector of shape (d * d,), adds `tilt @ to_vector(rho)` to the log-likelihood.
        """
        counts = self.data.counts if counts is None else counts
        flat = np.array(counts[self._order], dtype=float).ravel()
        total, d = float(flat.sum()), self.data.dimension
        tilt = np.zeros(d * d) if tilt is None else tilt
        scale, slack = self._scale_and_slack(flat[None], tilt[None], tolerance)
        descent, model = Descent(d, scale[0], float(slack[0])), (self._background, self._edges)
        if d <= LARGEST_SMALL:
            tilts = np.ascontiguousarray(tilt[None], dtype=float)
            _, steps, signal = maximise_small(
                self._rows.matrix, flat[None], *model, tilts, scale, slack, descent
            )
        else:
            start = least_squares(self._rows, flat, *model) if d > _LARGEST_PLAIN else None
            if start is not None:
                descent.start_near(start)
            steps, signal = maximise_poisson(self._rows, flat, *model, tilt, descent)
        expected = np.empty(counts.shape)
        expected[self._order] = (signal + self._background).reshape(counts.shape)
        looseness = self._condition * total / max(float(signal.sum()), 1e-9 * total, TINY)
        gap = descent.tolerance * looseness
        converged = steps < MOST_STEPS and gap < 0.1 + 1e-8 * total
        return Optimum(descent.rho.copy(), expected, gap, converged, steps, descent)

    def maximise_each(self, repeats: Real, tolerance: float, tilts: Real) -> Complex:
        """The states, (N, d, d), for N tables of counts and N tilts."""
        if (d := self.data.dimension) <= LARGEST_SMALL:
            flat = np.array(repeats[:, self._order].reshape(len(repeats), -1), float, order="C")
            model = (
                self._rows.matrix,
                flat,
                self._background,
                self._edges,
                np.ascontiguousarray(tilts),
            )
            limits = self._scale_and_slack(flat, tilts, tolerance)
            return to_matrix(maximise_small(*model, *limits, Descent(d, 1.0, 0.0))[0])
        (watched := activity()).begin("Fitting simulated repeats", len(repeats))
        vectors = np.empty(tilts.shape)
        for n, (counts, tilt) in enumerate(zip(repeats, tilts, strict=True)):
            watched.done += 1
            vectors[n] = self.maximise(counts, tolerance=tolerance, tilt=tilt).descent.x
        return to_matrix(vectors)

    def _scale_and_slack(self, counts: Real, tilt: Real, tolerance: float) -> tuple[Real, Real]:
        total = counts.sum(axis=-1)
        # Double precision cannot prove more than about one part in 1e10 of the counts.
        slack = np.maximum(tolerance / self._condition, 1e-10 * np.maximum(total, 1.0))
        return 1 + total + np.linalg.norm(tilt, axis=-1), slack


class Response:
    """How a fit answers small changes in the counts, in units of their standard deviations."""

    def __init__(self, model: Likelihood, optimum: Optimum) -> None:
        expected = optimum.expected
        self._groups = groups = np.repeat(model.groups, expected.shape[1])
        rows = model.design.reshape(expected.size, -1)
        signal = np.maximum(expected - model.data.background, 0.0).ravel()
        unit = np.bincount(groups, rows @ to_vector(optimum.rho))
        flux = np.bincount(groups, signal) / unit.clip(TINY)
        #: The flux of each count, shape (S * K,).
        self.flux: Real = flux[groups]
        self.noise: Real = np.sqrt(expected.ravel().clip(1e-6))
        self._scale = unit_in_groups(signal / self.noise, groups)
        #: The effect of each state coordinate once the fluxes are fitted again, (S * K, d * d).
        self.of_state = self.beyond_flux(rows * (self.flux / self.noise)[:, None])

        matrix = optimum.descent.curvature(self.of_state.T @ self.of_state)
        matrix[np.diag_indices_from(matrix)] += 1e-9 * (1 + model.data.counts.sum())
        self._gain = np.linalg.solve(matrix, self.of_state.T)

    @property
    def leverage(self) -> Real:
        """How far each fitted count follows its own count, from 0 to 1, shape (S * K,).

        The sum is the effective number of parameters, which is lower for a state on the boundary.
        """
        of_state = np.einsum("ij,ji->i", self.of_state, self._gain)
        return np.asarray(np.clip(self._scale**2 + of_state, 0, 1))

    def beyond_flux(self, changes: Real) -> Real:
        """What the fluxes cannot take up of changes of shape (S * K, n)."""
        along = np.zeros((self._groups.max() + 1, changes.shape[1]))
        np.add.at(along, self._groups, self._scale[:, None] * changes)
        return np.asarray(changes - self._scale[:, None] * along[self._groups])

    def beyond_fit(self, changes: Real) -> Real:
        """What neither the fluxes nor a physical state can take up of such changes."""
        return self.beyond_flux(changes) - self.of_state @ (self._gain @ changes)


def maximum_likelihood(data: DataSet) -> Optimum:
    """The state that makes the counts most likely, with the counts that it predicts."""
    return Likelihood(data).maximise()


def _rows_of(data: DataSet, order: slice | Integer) -> Rows:
    if data.dimension <= _LARGEST_PLAIN or len(data.dims) == 1 or data.crosstalk is not None:
        return Rows(to_vector(data.operators[order]))
    first, second = data.halves
    return ProductRows(first[order], second[order], data.exposure[order])


def _check_size(data: DataSet) -> None:
    """Refuse a problem whose operators would not fit in an ordinary computer's memory."""
    size = data.dimension**2
    if max(data.counts.size, size) * size > _MOST_ENTRIES:
        raise InputError(
            f"{data.counts.size} outcomes in dimension {data.dimension} are too many for this "
            "method. Five qubits are the limit; add up repeated settings if there are any."
        )
