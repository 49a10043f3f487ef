"""The one kind of result that every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError, suggestion
from labtomo.inference.number import LikeANumber
from labtomo.physics import conversions
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import purity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The probability that every reported interval is meant to hold.
LEVEL = 0.95


@dataclass(frozen=True)
class Metric(LikeANumber):
    """A value with its root-mean-square error, and its 95 % confidence interval.

    `draws` are its posterior or bootstrap values, shape (N,). Where these are a posterior's but the
    error bars are not, `repeats` are the bootstrap values.

    It prints with its error bar. In `float`, in a format such as `.3f`, in arithmetic and with `<`
    or `>`, it stands for its value alone.
    """

    value: float
    std: float
    interval: tuple[float, float]
    draws: Real | None = field(default=None, repr=False, compare=False)
    repeats: Real | None = field(default=None, repr=False, compare=False)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        from labtomo.report.numbers import of_metric

        return of_metric(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@dataclass(frozen=True, eq=False)
class Fit:
    """How well the model explains the counts.

    `p_value` is the probability of a Poisson `deviance` this large if the model is right, or None
    where the data leave nothing to test. `expected` holds the fitted counts, shape (S, K).
    `scatter` is the factor by which they miss beyond counting noise: 1 unless the fit fails.
    `inflation` is the factor by which the intervals are too narrow: 1 if they allow for that.
    `expected_deviance` is the mean of the deviance if the model is right. It is `dof` only where
    all the counts are high and no parameter is at a bound.
    """

    deviance: float
    dof: int
    p_value: float | None
    expected: Real = field(repr=False)
    inflation: float = 1.0
    scatter: float = 1.0
    expected_deviance: float | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """What fidelity is taken to: a name to print, and a matrix of trace 1."""

    name: str
    matrix: Complex

    @property
    def is_pure(self) -> bool:
        """Whether the fidelity to this target is linear in the state."""
        return bool(purity(self.matrix) > 1 - 1e-9)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A reconstruction with its uncertainty.

    Attributes:
        method: The estimator's name.
        rho: The density matrix in the order HH, HV, VH, VV, shape (d, d). For a process it is
            the Choi matrix over its trace, input first. A detector has none.
        metrics: Values by name, each of which is an attribute too. `fidelity` is the squared one.
        fit: The goodness-of-fit test.
        data: The counts that were analysed.
        draws: Posterior or bootstrap draws of `rho`, shape (N, d, d).
        target: What the fidelities refer to.
        matrices: Further results by name, such as `povm` or `pauli_transfer`.
        details: What the method has to add, such as its convergence; fit for JSON.
        warnings: Sentences that a reader must see before using the numbers.
        options: The options that repeat this analysis; fit for JSON.
        rho_std: The error bars of the real and imaginary parts of `rho`, as one complex matrix.
    """

    method: str
    rho: Complex | None
    metrics: Mapping[str, Metric]
    fit: Fit
    data: DataSet
    draws: Complex | None = None
    target: Target | None = None
    matrices: Mapping[str, Complex | Real] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    rho_std: Complex | None = None

    def __post_init__(self) -> None:
        if self.rho_std is None and self.draws is not None:
            object.__setattr__(self, "rho_std", root_mean_square(self.draws - self.draws.mean(0)))

    def __repr__(self) -> str:
        from labtomo.report.terminal import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from labtomo.report.html import notebook_html

        return notebook_html(self)

    if not TYPE_CHECKING:  # A type checker would else accept any attribute.

        def __getattr__(self, name):
            # Not `self.metrics`, which a copy that is being unpickled does not have yet.
            metrics = vars(self).get("metrics", {})
            if name in metrics:
                return metrics[name]
            is_fidelity = name.endswith("fidelity") and vars(self).get("target") is None
            advice = (
                "It needs a target." if is_fidelity else suggestion(name, [*vars(self), *metrics])
            )
            raise AttributeError(f"This result has no {name}. {advice}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(str.isidentifier, self.metrics)]

    def plot(self, name: str = "matrix", **options: Any) -> "Figure":
        """One of `labtomo.report.figure_names(result)`, for a notebook or for `pyplot.show()`."""
        from labtomo.report.figures import figure, for_pyplot

        return for_pyplot(figure(self, name, **options))

    def to_qutip(self) -> Any:
        """The state as a `Qobj` with the first arm as subsystem 0; a process as a superoperator."""
        if "choi" in self.matrices:
            return conversions.qutip_channel(self.matrices["choi"].astype(complex))
        return conversions.qutip_state(self._state(), self.data.dims)

    def to_qiskit(self) -> Any:
        """The state as a `DensityMatrix` with the first arm as qubit 0; a process as a `Choi`.

        Qiskit writes qubit 0 last, so the state HV becomes its `10`.
        """
        if "choi" in self.matrices:
            return conversions.qiskit_channel(self.matrices["choi"].astype(complex))
        return conversions.qiskit_state(self._state(), self.data.dims)

    def _state(self) -> Complex:
        if self.rho is None:
            raise InputError("This result is neither a state nor a process. See its `matrices`.")
        return self.rho

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        origin = self.data.origin
        return {
            "method": self.method,
            "simulated": origin.simulated,
            "run": origin.source if origin.is_run else None,
            "source": origin.source,
            **origin.about,
            "partial": origin.partial,
            "settings": self.data.settings,
            "live_time_s": float(self.data.live_time_s.sum()),
            "unit": self.data.unit or None,
            "handedness": origin.handedness,
            "corrections": list(origin.corrections),
            "target": self.target.name if self.target else None,
            "rho": matrix_to_json(self.rho),
            "rho_std": matrix_to_json(self.rho_std),
            "matrices": {name: matrix_to_json(m) for name, m in self.matrices.items()},
            "metrics": {
                name: {"value": m.value, "std": m.std, "interval": list(m.interval)}
                for name, m in self.metrics.items()
            },
            "fit": {
                "deviance": self.fit.deviance,
                "dof": self.fit.dof,
                "expected_deviance": self.fit.expected_deviance,
                "p_value": self.fit.p_value,
                "inflation": self.fit.inflation,
                "scatter": self.fit.scatter,
            },
            "details": dict(self.details),
            "options": dict(self.options),
            "warnings": list(self.warnings),
        }


def root_mean_square(errors: NDArray[Any]) -> NDArray[Any]:
    """Along the first axis, and of the real and imaginary parts apart."""
    real, imaginary = (np.sqrt(np.mean(part**2, axis=0)) for part in (errors.real, errors.imag))
    return np.asarray(real + 1j * imaginary if np.iscomplexobj(errors) else real)


def matrix_to_json(matrix: Complex | Real | None) -> dict[str, Any] | None:
    """An array as `{"real": [...], "imag": [...]}`."""
    if matrix is None:
        return None
    return {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
