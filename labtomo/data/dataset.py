"""The data set: all that an estimator sees, wherever the counts came from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.analogue import Analogue
from labtomo.data.apparatus import Analyser, Attenuation
from labtomo.errors import InputError
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.states import Handedness

Experiment = Literal[
    "state",
    "self-consistent",
    "process",
    "detector",
    "photon-number",
    "counts",
    "bell",
    "fringe",
    "dip",
    "stability",
]


@dataclass(frozen=True, eq=False)
class Origin:
    """Where counts came from, and what a reader of the result must be told about them.

    `corrections` names what entered the expected counts, such as "accidentals". `analysis` holds
    the options of the run's own analysis, which replay repeats. `record` is the provenance of a
    run (procedure, date, devices, versions), fit for JSON. `notes` are milder than `warnings`.
    """

    source: str = ""
    is_run: bool = False
    simulated: bool = False
    partial: bool = False
    handedness: Handedness = "plus"
    corrections: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    analysis: Mapping[str, Any] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def about(self) -> dict[str, Any]:
        """The `sample`, when the run `started`, and its `point` in a series; None if unknown."""
        return {name: self.record.get(name) or None for name in ("sample", "started", "point")}


@dataclass(frozen=True, eq=False)
class DataSet:
    """Raw counts of S settings with K outcomes each, and how they were measured.

    The model is `counts[s, k] ~ Poisson(flux * Tr(operators[s, k] @ rho) + background[s, k])`.

    With `analogue`, the numbers are a meter's `readings` in its unit, and `background` is the dark
    reading. Both may then be negative, the noise is Gaussian, and the live time is no factor.

    Attributes:
        counts: Raw counts, shape (S, K). Outcomes run over the arms' ports, first arm slowest.
        effects: Each arm's operators, shape (S, ports, d, d), with its efficiencies and leakage.
        live_time_s: Shape (S,).
        background: Expected darks and accidentals, shape (S, K).
        labels: A name for each setting, such as `HV` or `ZX`.
        weights: Known factors on the signal, such as a monitored intensity, shape (S, K).
        attenuations: Those of the `weights` that have a tolerance, such as dead time.
        crosstalk: Outcome k sees `crosstalk[k, l]` of outcome l's operator, shape (K, K).
        singles: Each arm's raw singles, shape (S, ports).
        dark_rates_hz: Each arm's dark rates, shape (ports,).
        heralds: Raw singles of the herald, shape (S,), and `herald_dark_rate_hz` its dark rate.
        analysers: The optics that `effects` were built from, with their tolerances.
        times_s: When each gate began, from the start of the run, shape (S,).
        passes: The pass of the sweep that each setting belongs to, shape (S,).
        positions: Each axis's read-backs in its device's own unit, by name, shape (S,). A
            scanned quantity, such as `delay.position_mm`, is among them, with its repeatability.
        mean_photons: The mean photon number of each coherent probe, shape (S,).
        experiment: What the counts are meant to determine.
        prepared: Whether the first entry of `effects` holds transposed input states.
    """

    counts: Real
    effects: tuple[Complex, ...]
    live_time_s: Real
    background: Real
    labels: tuple[str, ...]
    weights: Real | None = None
    crosstalk: Real | None = None
    singles: tuple[Real, ...] | None = None
    dark_rates_hz: tuple[Real, ...] | None = None
    heralds: Real | None = None
    herald_dark_rate_hz: float = 0.0
    analysers: tuple[Analyser, ...] | None = None
    times_s: Real | None = None
    passes: Integer | None = None
    mean_photons: Real | None = None
    experiment: Experiment = "state"
    prepared: bool = False
    origin: Origin = field(default_factory=Origin)
    positions: Mapping[str, Real] = field(default_factory=dict)
    attenuations: tuple[Attenuation, ...] = ()
    analogue: Analogue | None = None

    def __post_init__(self) -> None:
        if self.counts.ndim != 2 or not self.counts.size:
            raise InputError(
                f"counts must have the shape (settings, outcomes), not {self.counts.shape}."
            )
        settings, outcomes = self.counts.shape
        for effects in self.effects:
            if effects.ndim != 4 or len(effects) != settings or len(set(effects.shape[2:])) != 1:
                raise InputError(
                    f"Operators must have the shape ({settings}, outcomes, d, d) to match the "
                    f"counts, not {effects.shape}."
                )
        if prod(self.ports) != outcomes:
            raise InputError(
                f"There are {outcomes} counts per setting but {prod(self.ports)} operators."
            )
        for name, values, shape in (
            ("counts", self.counts, self.counts.shape),
            ("live_time_s", self.live_time_s, (settings,)),
            ("background", self.background, self.counts.shape),
            ("weights", self.weights, self.counts.shape),
            ("crosstalk", self.crosstalk, (outcomes, outcomes)),
        ):
            if values is None:
                continue
            if values.shape != shape:
                raise InputError(f"{name} must have the shape {shape}, not {values.shape}.")
            may_be_negative = self.analogue is not None and name in ("counts", "background")
            if not (np.isfinite(values) & ((values >= 0) | may_be_negative)).all():
                raise InputError(f"{name} must be finite and not negative.")
        if not self.live_time_s.all():
            raise InputError("A live time is zero. Leave out settings that were not measured.")
        if self.analogue and (self.singles or self.heralds is not None):
            raise InputError("Analogue readings have no singles and no herald. Leave those out.")
        for name, found, wanted in self._shapes():
            if found != wanted:
                raise InputError(f"{name} must have the shape {wanted}, not {found}.")

    def _shapes(self) -> Iterator[tuple[str, object, object]]:
        """The shape that each further field has, and the one that it must have."""
        each = (self.settings,)
        yield "labels", (len(self.labels),), each
        optional = {n: getattr(self, n) for n in ("heralds", "times_s", "passes", "mean_photons")}
        for name, values in (*optional.items(), *self.positions.items()):
            if values is not None:
                yield name, values.shape, each
        for name, leading in (("singles", each), ("dark_rates_hz", ())):
            if (arms := getattr(self, name)) is not None:
                yield name, [a.shape for a in arms], [(*leading, n) for n in self.ports]
        if arms := self.analysers:
            found = [(a.splitter.shape, a.efficiency.shape, a.efficiency_sd.shape) for a in arms]
            yield "analysers", found, [((n, 2), (n,), (n,)) for n in self.ports]
            for element in (element for arm in arms for element in arm.retarders):
                yield element.name, (element.angle.shape, element.retardance.shape), (each, each)
        for loss in self.attenuations:
            slopes = loss.slope.shape, loss.singles_slope.shape
            yield loss.name, slopes, (self.counts.shape, (*each, sum(self.ports)))
        for name, values in self.analogue.arrays() if self.analogue else ():
            yield name, values.shape, self.counts.shape

    def __repr__(self) -> str:
        total = f"readings in {self.unit}" if self.analogue else f"{self.counts.sum():g} counts"
        return (
            f"DataSet({self.settings} settings, {self.counts.shape[1]} outcomes each, "
            f"dimensions {self.dims}, {total})"
        )

    @property
    def unit(self) -> str:
        """That of analogue readings; empty for counts."""
        return self.analogue.unit if self.analogue else ""

    @property
    def readings(self) -> Real | None:
        """The analogue readings, shape (S, K); None for counts."""
        return self.counts if self.analogue else None

    @property
    def settings(self) -> int:
        return len(self.counts)

    @property
    def dims(self) -> tuple[int, ...]:
        """The Hilbert-space dimension of each arm."""
        return tuple(effects.shape[-1] for effects in self.effects)

    @property
    def dimension(self) -> int:
        return prod(self.dims)

    @property
    def ports(self) -> tuple[int, ...]:
        """The number of outcomes of each arm."""
        return tuple(effects.shape[1] for effects in self.effects)

    @property
    def has_bench(self) -> bool:
        """Whether a bench describes the optics, which are otherwise taken to be perfect."""
        return bool(self.analysers and not self.analysers[0].is_assumed)

    @property
    def exposure(self) -> Real:
        """Live time in seconds times the known weights, shape (S, K). Readings have no time."""
        weights = np.ones_like(self.counts) if self.weights is None else self.weights
        return weights if self.analogue else self.live_time_s[:, None] * weights

    @property
    def has_known_noise(self) -> bool:
        """False for readings without a scatter, against which no fit can be tested."""
        return self.analogue is None or self.analogue.scatter is not None

    @property
    def stray_unit(self) -> Real:
        """What a stray background as large as the mean count adds to each, shape (S, K)."""
        return np.full(self.counts.shape, self.counts.mean())

    @property
    def background_variance(self) -> float:
        """That of the sum of all counts less their background, if there is no signal."""
        return float(self.background.sum())

    @property
    def transmission(self) -> Real:
        """The fraction of the signal that the `attenuations` leave, shape (S, K)."""
        return np.exp(-sum((a.value * a.slope for a in self.attenuations), 0.0 * self.counts))

    def reweighted(self, factors: Real) -> "DataSet":
        """The data with the expected signal multiplied by factors that broadcast to (S, K)."""
        weights = np.ones_like(self.counts) if self.weights is None else self.weights
        return replace(self, weights=weights * factors)

    @cached_property
    def operators(self) -> Complex:
        """The joint operators with crosstalk and exposure included, shape (S, K, d, d)."""
        joint = _kronecker(self.halves)
        if self.crosstalk is not None:
            joint = np.einsum("kl,slij->skij", self.crosstalk, joint)
        joint *= self.exposure[:, :, None, None]
        return joint

    @cached_property
    def halves(self) -> tuple[Complex, Complex]:
        """The joint `effects` of the first half of the arms, and those of the others."""
        middle, unit = len(self.effects) // 2, np.ones((self.settings, 1, 1, 1), dtype=complex)
        first, second = self.effects[:middle] or (unit,), self.effects[middle:]
        return _kronecker(first).astype(complex, copy=False), _kronecker(second)

    def signal(self, rho: Complex) -> Real:
        """Expected counts per unit flux without background, (..., S, K), for rho of (..., d, d)."""
        flat = rho.reshape(*rho.shape[:-2], -1).conj()
        traces = flat @ self.operators.reshape(self.counts.size, -1).T
        return np.asarray(traces.real.reshape(*rho.shape[:-2], *self.counts.shape))

    def totals(self, signal: Real) -> tuple[Real, Real, Real]:
        """Each setting's counts, background and `signal` over all its outcomes, shape (S,)."""
        return self.counts.sum(axis=1), self.background.sum(axis=1), signal.sum(axis=1)

    def select(self, settings: ArrayLike) -> "DataSet":
        """The data of some settings only, given as indices or as a mask."""
        rows = np.arange(self.settings)[np.asarray(settings)]
        per_setting = (
            "counts", "live_time_s", "background", "weights", "heralds", "times_s", "passes",
            "mean_photons",
        )  # fmt: skip
        return replace(
            self,
            effects=tuple(effects[rows] for effects in self.effects),
            labels=tuple(self.labels[row] for row in rows),
            singles=self.singles and tuple(singles[rows] for singles in self.singles),
            analysers=self.analysers and tuple(arm.select(rows) for arm in self.analysers),
            positions={axis: values[rows] for axis, values in self.positions.items()},
            attenuations=tuple(a.mapped(lambda slope: slope[rows]) for a in self.attenuations),
            analogue=self.analogue and self.analogue.mapped(lambda values: values[rows]),
            **{n: values[rows] for n in per_setting if (values := getattr(self, n)) is not None},
        )


def _kronecker(arms: Sequence[Complex]) -> Complex:
    """The product of operators (S, ports, d, d), with the first arm slowest."""
    joint = arms[0]
    for arm in arms[1:]:
        size = joint.shape[-1] * arm.shape[-1]
        joint = joint[:, :, None, :, None, :, None] * arm[:, None, :, None, :, None, :]
        joint = joint.reshape(len(arm), -1, size, size)
    return joint
