"""The matrices of a result, with their titles, axis labels and error bars."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from labtomo.estimators.result import Estimate
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import pauli_labels
from labtomo.report.numbers import concise, decimals

# A larger matrix is printed as a list of its largest elements.
_LARGEST_GRID = 6
_LISTED = 12


@dataclass(frozen=True)
class Grid:
    """A table of text. The first cell of each row names the row."""

    head: list[str]
    rows: list[list[str]]


@dataclass(frozen=True, eq=False)
class Matrix:
    """A square matrix. `std` holds the error bars of both parts, as one complex matrix."""

    title: str
    labels: list[str]
    values: Complex | Real
    std: Complex | Real | None

    def grids(self) -> list[Grid]:
        """The real and imaginary parts as text; of a large matrix, the largest elements."""
        if len(self.labels) > _LARGEST_GRID:
            return [self._largest()]
        names = ("Re", "Im") if np.iscomplexobj(self.values) else ("",)
        return [
            Grid([name, *self.labels], [[self.labels[n], *row] for n, row in enumerate(part)])
            for name, part in zip(names, self._entries(), strict=False)
        ]

    @property
    def note(self) -> str:
        """What `grids` leaves out."""
        if len(self.labels) <= _LARGEST_GRID:
            return ""
        rest = abs(self.values[self._by_size()[_LISTED]])
        return f"The largest elements on or above the diagonal; no other exceeds {rest:.2g}."

    def _entries(self) -> tuple[list[list[str]], list[list[str]]]:
        std = np.zeros_like(self.values) if self.std is None else self.std
        places = max(decimals(float(max(std.real.max(), std.imag.max()))), 1)
        values = self.values
        return concise(values.real, std.real, places), concise(values.imag, std.imag, places)

    def _by_size(self) -> list[tuple[int, int]]:
        size = len(self.labels)
        upper = [(row, column) for row in range(size) for column in range(row, size)]
        return sorted(upper, key=lambda at: -abs(self.values[at]))

    def _largest(self) -> Grid:
        real, imag = self._entries()
        rows = [
            [f"{self.labels[row]}, {self.labels[column]}", real[row][column], imag[row][column]]
            for row, column in self._by_size()[:_LISTED]
        ]
        return Grid(["row, column", "Re", "Im"], rows)


def basis_labels(dims: tuple[int, ...]) -> list[str]:
    """HH, HV, ... for qubits, and 00, 01, ... as soon as one arm is not a qubit."""
    if set(dims) == {2}:
        return ["".join(letters) for letters in product("HV", repeat=len(dims))]
    joint = "" if max(dims) <= 10 else "."
    return [joint.join(map(str, levels)) for levels in product(*map(range, dims))]


def arm_names(estimate: Estimate) -> list[str]:
    """The bench's names for the arms, or else their numbers."""
    data = estimate.data
    if data.analysers:
        return [arm.name for arm in data.analysers]
    return [str(number + 1) for number in range(len(data.dims))]


def main_matrix(estimate: Estimate) -> Matrix | None:
    """The density matrix, or a process's Choi matrix. A detector has neither."""
    if estimate.rho is None:
        return None
    is_process = estimate.data.experiment == "process"
    title = "Choi matrix (trace 1, input first)" if is_process else "Density matrix"
    return Matrix(title, basis_labels(estimate.data.dims), estimate.rho, estimate.rho_std)


def transfer_matrix(estimate: Estimate) -> Matrix | None:
    """A process's Pauli transfer matrix."""
    if (values := estimate.matrices.get("pauli_transfer")) is None:
        return None
    title = "Pauli transfer matrix (rows: output, columns: input)"
    return Matrix(title, pauli_labels(1), values.real, estimate.matrices.get("pauli_transfer_std"))


def povms(estimate: Estimate) -> dict[str, list[Matrix]]:
    """The elements of each polarization POVM, by arm; the only POVM has the arm ''."""
    if estimate.data.experiment == "photon-number":
        return {}
    found = {}
    for key, elements in estimate.matrices.items():
        if key.startswith("povm") and not (
            key.endswith("_std") and key.removesuffix("_std") in estimate.matrices
        ):
            arm = key.removeprefix("povm").removeprefix("_")
            std = estimate.matrices.get(f"{key}_std")
            found[arm] = [
                Matrix(
                    f"POVM{f' of arm {arm}' if arm else ''}, outcome {outcome}",
                    basis_labels((len(element),)),
                    element.astype(complex),
                    None if std is None else std[outcome],
                )
                for outcome, element in enumerate(elements)
            ]
    return found


def all_matrices(estimate: Estimate) -> list[Matrix]:
    """Every matrix that is worth printing as numbers."""
    single = (main_matrix(estimate), transfer_matrix(estimate))
    return [*filter(None, single), *(m for povm in povms(estimate).values() for m in povm)]
