"""The counts and the singles as one vector, linearised about a fit."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from labtomo.inference.drift import progress
from labtomo.inference.response import LEAST_VARIANCE, LinearResponse, unit_columns
from labtomo.inference.singles import all_singles, clicks, detectors_by_arm, fit_singles
from labtomo.model.counts import CountModel
from labtomo.model.noise import LARGEST_GAIN, Component, disturbance
from labtomo.model.optics import turn_jacobian
from labtomo.physics.arrays import TINY, Integer, Real


class Stack:
    """The counts, flat, followed by the singles.

    Singles less their coincidences are independent of the counts. A flux acts on both alike, so
    where each basis has its own, the singles still show whether the counts' totals are right.
    """

    def __init__(
        self,
        model: CountModel,
        response: LinearResponse,
        shifts: Real,
        components: Sequence[Component],
        effects: Sequence[Real],
    ) -> None:
        self._model, self._response, self._shifts = model, response, shifts
        data = model.data
        self._gains = np.exp(disturbance(data, components, [e[None] for e in effects]).gains[0])
        self.residuals, self.noise = (data.counts - response.expected).ravel(), response.noise
        self._cells, self._singles = data.counts.size, np.zeros((data.settings, 0))
        self._designs: list[Real] = []
        if any(component.on_singles is not None for component in components):
            gains = sum(
                np.append(own, 0.0)[component.on_singles]
                for component, own in zip(components, effects, strict=True)
                if component.on_singles is not None
            )
            gains = gains + self._singles_patterns() @ shifts
            self._append_singles(np.exp(gains.clip(-LARGEST_GAIN, LARGEST_GAIN)))

    def whitened(self, changes: Real) -> Real:
        """Changes of shape (stack, n) in standard deviations, with the fluxes taken out."""
        return self._beyond_flux(self._independent(changes / self.noise[:, None]))

    def adjoint(self, directions: Real) -> Real:
        """The transpose of `whitened`."""
        table = self._beyond_flux(directions)
        if self._designs:
            table[: self._cells] -= self._shared.T @ table[self._cells :]
        return table / self.noise[:, None]

    def fixed(self) -> Real:
        """The whitened changes that the state and the singles' own Stokes vectors can make."""
        response = self._response
        of_state = response.of_state @ response.root
        if not self._designs:
            return np.asarray(of_state)
        of_state += response.fluxes @ (response.along_fluxes @ response.root)
        # The share of the pairs that is detected is unknown. Its drift does no harm to whole bases.
        shares = [response.signal]
        if self._model.groups.any():
            data = self._model.data
            shares.append(response.signal * np.repeat(progress(data), data.counts.shape[1]))
        of_counts = np.column_stack([of_state * response.noise[:, None], *shares])
        blocks = [np.pad(of_counts, ((0, self._singles.size), (0, 0)))]
        for detector, design in enumerate(self._designs):
            block = np.zeros((len(self.noise), design.shape[1]))
            block[self._cells + detector :: len(self._designs)] = design
            blocks.append(block)
        return self.whitened(np.hstack(blocks))

    def _independent(self, scaled: Real) -> Real:
        """Takes the counts off the singles, in place."""
        if self._designs:
            scaled[self._cells :] -= self._shared @ scaled[: self._cells]
        return scaled

    def _beyond_flux(self, whitened: Real) -> Real:
        return np.asarray(whitened - self._fluxes @ (self._fluxes.T @ whitened))

    @cached_property
    def _fluxes(self) -> sparse.csr_array:
        if not self._designs:
            return self._response.fluxes
        of_rows, outcomes = self._model.groups, self._model.data.counts.shape[1]
        groups = np.r_[of_rows.repeat(outcomes), of_rows.repeat(len(self._designs))]
        signal = np.r_[self._response.signal, self._singles.ravel()]
        return unit_columns(self._independent(signal / self.noise), groups)

    def parameter_jacobian(self) -> Real:
        model, response, shifts = self._model, self._response, self._shifts
        by_signal = model.jacobian(response.rho, shifts[None])[1][0]
        of_counts = (response.flux * self._gains)[..., None] * by_signal + model.patterns(
            "background"
        )
        of_singles = np.zeros((*self._singles.shape, len(shifts)))
        if self._designs:
            of_singles = self._singles[..., None] * self._singles_patterns()
            for arm, detectors in self._arms() if model.has_optics else ():
                derivatives = model.arms[arm].with_jacobian(shifts[None])[1][0]
                of_singles[:, detectors, model.arms[arm].columns] += self._seen(
                    derivatives, detectors
                )
        return np.vstack(
            [t.reshape(len(t) * t.shape[1], len(shifts)) for t in (of_counts, of_singles)]
        )

    def effect_jacobian(self, component: Component) -> sparse.csr_array:
        data, response = self._model.data, self._response
        shape, index = data.counts.shape, component.on_counts
        if component.action == "turn":
            slopes = np.einsum("skai,sati->skat", self._by_turns, component.turn_axes)
            of_counts: tuple[Real, Integer] = slopes, index[:, None]
            of_singles = self._singles_by_turns(component)
        else:
            is_stray = component.action == "stray"
            slope = data.stray_unit if is_stray else response.signal.reshape(shape)
            of_counts = slope[..., None], index
            on_singles = component.on_singles
            if on_singles is None:
                on_singles = np.full(self._singles.shape, -1)
            of_singles = (
                (self._singles * (on_singles >= 0))[..., None],
                on_singles.clip(0)[..., None],
            )
        return _sparse([of_counts, of_singles], component.size)

    @cached_property
    def _by_turns(self) -> Real:
        per_flux = self._model.turn_jacobian(self._response.rho, self._shifts)
        return np.asarray((self._response.flux * self._gains)[..., None, None] * per_flux)

    @cached_property
    def _singles_by_axes(self) -> list[Real]:
        arms, shifts = self._model.arms, self._shifts[None]
        return [
            self._seen(turn_jacobian(arms[arm].operators(shifts)[0]), detectors)
            for arm, detectors in self._arms()
        ]

    def _singles_by_turns(self, component: Component) -> tuple[Real, Integer]:
        index = component.on_counts
        slopes, places = np.zeros((2, *self._singles.shape, index.shape[-1]))
        for (arm, detectors), by_axis in zip(self._arms(), self._singles_by_axes, strict=True):
            slopes[:, detectors] = by_axis @ np.swapaxes(component.turn_axes[:, arm], 1, 2)
            places[:, detectors] = index[:, None, arm]
        return slopes, places.astype(np.int64)

    def _arms(self) -> Iterator[tuple[int, slice]]:
        """Each qubit arm that has singles, with its detectors."""
        return enumerate(detectors_by_arm(self._model.data) if self._designs else ())

    def _seen(self, operators: Real, detectors: slice) -> Real:
        """The singles, (S, ports, n), of an arm's Stokes vectors of shape (S, n, ports, 4)."""
        stokes, exposure = np.array(self._fit.stokes[detectors]), self._fit.exposure[:, detectors]
        return np.asarray(np.einsum("snpi,pi,sp->spn", operators, stokes, exposure))

    def _singles_patterns(self) -> Real:
        data = self._model.data
        patterns = np.zeros((*all_singles(data).shape, len(self._shifts)))
        for column, parameter in enumerate(self._model.parameters):
            if parameter.singles_pattern is not None and data.singles:
                patterns[:, : sum(data.ports), column] = parameter.singles_pattern
        return patterns

    def _append_singles(self, gains: Real) -> None:
        data, response = self._model.data, self._response
        self._fit = fit = fit_singles(self._model, self._shifts, gains)
        self._singles, self._designs = fit.light, fit.designs
        # Counts and singles each have their best fluxes, and must be linearised about the same.
        signal = response.signal.reshape(data.counts.shape)
        excess = np.log(response.flux.clip(TINY) / fit.flux.clip(TINY))
        excess -= (signal * excess).sum() / max(signal.sum(), TINY)
        of_counts = self.residuals + (signal * excess).ravel()

        expected, clicked = fit.light + fit.dark, clicks(data)
        lone = np.maximum(expected - response.expected @ clicked, 0.1 * expected)
        # Beyond two sides, lone clicks still share the pairs that missed the other detectors.
        sides = len(data.dims) + (data.heralds is not None)
        noise = np.sqrt((lone + LEAST_VARIANCE) * (sides if sides > 2 else 1)).ravel()
        in_singles = sparse.kron(sparse.eye_array(data.settings), clicked.T)
        self._shared = sparse.diags_array(1 / noise) @ in_singles @ sparse.diags_array(self.noise)
        self.residuals = np.r_[of_counts, (all_singles(data) - expected).ravel()]
        self.noise = np.r_[self.noise, noise]


def _sparse(tables: Sequence[tuple[Real, Integer]], size: int) -> sparse.csr_array:
    """The matrix with a row for each entry of each table's first two axes.

    A table holds slopes, and their places in the row.
    """
    slopes, places = zip(*(np.broadcast_arrays(*table) for table in tables), strict=True)
    lengths = [np.full(own.shape[0] * own.shape[1], prod(own.shape[2:])) for own in slopes]
    starts = np.cumsum(np.concatenate([[0], *lengths]))
    entries = np.concatenate(slopes, axis=None), np.concatenate(places, axis=None), starts
    return sparse.csr_array(entries, (len(starts) - 1, size))
