"""The counts and the singles as one vector, linearised about a fit."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from labtomo.data.dataset import DataSet
from labtomo.inference.response import LEAST_VARIANCE, LinearResponse
from labtomo.model.counts import CountModel
from labtomo.model.noise import LARGEST_GAIN, Component, disturbance
from labtomo.model.optics import turn_jacobian
from labtomo.physics.arrays import Integer, Real
from labtomo.physics.coordinates import to_vector

# Misplaced plates seem to measure what the settings do not, about this weakly.
_WEAK = 0.03


def has_useful_singles(model: CountModel) -> bool:
    """Singles tell of the noise only where all settings share one flux."""
    data = model.data
    if model.per_herald or model.groups.any() or data.crosstalk is not None:
        return False
    if data.singles is None:
        return data.heralds is not None and bool((data.heralds >= data.counts.sum(axis=1)).all())
    return not data.prepared and bool((_singles(data) >= data.counts @ _clicks(data)).all())


class Stack:
    """The counts, flat, followed by the singles.

    Singles less their coincidences are independent of the counts. Each detector's have a Stokes
    vector of their own, so that stray light does no harm.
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
            self._fit_singles(np.exp(gains.clip(-LARGEST_GAIN, LARGEST_GAIN)))

    def whitened(self, changes: Real) -> Real:
        """Changes of shape (stack, n) in standard deviations, with the fluxes taken out."""
        table = changes / self.noise[:, None]
        table[: self._cells] = self._response.beyond_flux(table[: self._cells])
        if self._designs:
            table[self._cells :] -= self._shared @ table[: self._cells]
        return table

    def adjoint(self, directions: Real) -> Real:
        """The transpose of `whitened`."""
        table = directions.copy()
        if self._designs:
            table[: self._cells] -= self._shared.T @ table[self._cells :]
        table[: self._cells] = self._response.beyond_flux(table[: self._cells])
        return table / self.noise[:, None]

    def fixed(self) -> Real:
        """The whitened changes that the state and the singles' own Stokes vectors can make."""
        response = self._response
        of_state = response.of_state @ response.root
        if not self._designs:
            return np.asarray(of_state)
        blocks = [np.pad(of_state, ((0, self._singles.size), (0, 0)))]
        blocks[0][self._cells :] = -(self._shared @ of_state)
        # The noise of the fitted flux is left in the singles when the counts are taken off them.
        blocks.append(
            np.pad((self._shared @ response.fluxes).toarray(), ((self._cells, 0), (0, 0)))
        )
        for detector, design in enumerate(self._designs):
            block = np.zeros((len(self.noise), design.shape[1]))
            block[self._cells + detector :: len(self._designs)] = design
            blocks.append(block / self.noise[:, None])
        return np.hstack(blocks)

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
        data, first = self._model.data, 0
        for arm, ports in enumerate(data.ports if self._designs and data.singles else ()):
            yield arm, slice(first, first + ports)
            first += ports

    def _seen(self, operators: Real, detectors: slice) -> Real:
        """The singles, (S, ports, n), of an arm's Stokes vectors of shape (S, n, ports, 4)."""
        marginals = np.array(self._marginals[detectors])
        exposure = self._exposure[:, detectors]
        return np.asarray(np.einsum("snpi,pi,sp->spn", operators, marginals, exposure))

    def _singles_patterns(self) -> Real:
        data = self._model.data
        patterns = np.zeros((*_singles(data).shape, len(self._shifts)))
        for column, parameter in enumerate(self._model.parameters):
            if parameter.singles_pattern is not None and data.singles:
                patterns[:, : sum(data.ports), column] = parameter.singles_pattern
        return patterns

    def _fit_singles(self, gains: Real) -> None:
        model, data = self._model, self._model.data
        singles, clicks = _singles(data), _clicks(data)
        operators = [np.ones((data.settings, 1))] * (data.heralds is not None)
        darks = [np.array([data.herald_dark_rate_hz])] * (data.heralds is not None)
        self._exposure = gains * (data.exposure / data.transmission).max(axis=1, keepdims=True)
        if data.singles:
            is_qubits = set(data.dims) == {2}
            arms = (
                [a.operators(self._shifts[None])[0] for a in model.arms]
                if is_qubits
                else map(to_vector, data.effects)
            )
            operators = [port for arm in arms for port in np.swapaxes(arm, 0, 1)] + operators
            darks = [*(data.dark_rates_hz or [np.zeros(sum(data.ports))]), *darks]
            for loss in data.attenuations:
                self._exposure[:, : sum(data.ports)] *= np.exp(-loss.value * loss.singles_slope)
        dark = data.live_time_s[:, None] * np.concatenate(darks)

        self._singles, self._marginals = np.empty_like(singles), []
        for detector, own in enumerate(operators):
            _, strengths, axes = np.linalg.svd(own, full_matrices=False)
            axes = axes[strengths > _WEAK * strengths[0]]
            design = self._exposure[:, detector, None] * own @ axes.T
            weights = (singles[:, detector] + 1) ** -0.5
            wanted = (singles - dark)[:, detector] * weights
            marginal = np.linalg.lstsq(design * weights[:, None], wanted)[0]
            self._singles[:, detector] = (design @ marginal).clip(0)
            self._designs.append(design)
            self._marginals.append(marginal @ axes)

        expected = self._singles + dark
        lone = np.maximum(expected - self._response.expected @ clicks, 0.1 * expected)
        # Beyond two sides, lone clicks still share the pairs that missed the other detectors.
        sides = len(data.dims) + (data.heralds is not None)
        noise = np.sqrt((lone + LEAST_VARIANCE) * (sides if sides > 2 else 1)).ravel()
        in_singles = sparse.kron(sparse.eye_array(data.settings), clicks.T)
        self._shared = sparse.diags_array(1 / noise) @ in_singles @ sparse.diags_array(self.noise)
        self.residuals = np.r_[self.residuals, (singles - expected).ravel()]
        self.noise = np.r_[self.noise, noise]


def _singles(data: DataSet) -> Real:
    herald = [] if data.heralds is None else [data.heralds[:, None]]
    return np.hstack([*(data.singles or ()), *herald])


def _clicks(data: DataSet) -> Real:
    """Which detectors click in each outcome, shape (K, detectors)."""
    ports = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
    arms = [np.eye(n)[port] for n, port in zip(data.ports, ports, strict=True) if data.singles]
    return np.hstack([*arms, np.ones((data.counts.shape[1], int(data.heralds is not None)))])


def _sparse(tables: Sequence[tuple[Real, Integer]], size: int) -> sparse.csr_array:
    """The matrix with a row for each entry of each table's first two axes.

    A table holds slopes, and their places in the row.
    """
    slopes, places = zip(*(np.broadcast_arrays(*table) for table in tables), strict=True)
    lengths = [np.full(own.shape[0] * own.shape[1], prod(own.shape[2:])) for own in slopes]
    starts = np.cumsum(np.concatenate([[0], *lengths]))
    entries = np.concatenate(slopes, axis=None), np.concatenate(places, axis=None), starts
    return sparse.csr_array(entries, (len(starts) - 1, size))
