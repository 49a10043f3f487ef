"""The matrices of a result, with their titles, axis labels and error bars."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.channels import chi_matrix
from labtomo.physics.states import pauli_labels
from labtomo.report.numbers import concise, decimals, shared_decimals
from labtomo.report.symbols import CHI, RHO

# A larger matrix is printed as a list of its largest elements.
_LARGEST_GRID = 6
_LISTED = 12
_PHOTONS = (0, 1, 2, 3, 5, 10, 20, 50, 100)


@dataclass(frozen=True)
class Grid:
    """A table of text. The first cell of each row names the row."""

    head: list[str]
    rows: list[list[str]]


@dataclass(frozen=True, eq=False)
class Matrix:
    """A square matrix. `std` holds the error bars of both parts, as one complex matrix.

    With `of_kets` the labels name basis states, and else operators.
    """

    title: str
    labels: list[str]
    values: Complex | Real
    std: Complex | Real | None
    symbol: str = RHO
    of_kets: bool = True
    target: Complex | None = None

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
        places = shared_decimals(np.array([std.real, std.imag]))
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


@dataclass(frozen=True, eq=False)
class PhotonTable:
    """A photon-number POVM of shape (outcomes, photons), printed for a few photon numbers."""

    values: Real
    std: Real
    title: str = "Chance of each outcome (columns) for n photons (rows)"
    note: str = "These are smoothed over n, and the metrics are not. The figure has every n."

    def grids(self) -> list[Grid]:
        """Each row is rounded by itself, because the error bars grow with n."""
        rows = []
        for n in (n for n in _PHOTONS if n < self.values.shape[1]):
            places = min(max(decimals(float(self.std[:, n].max())), 1), 5)
            rows.append([str(n), *concise(self.values.T[[n]], self.std.T[[n]], places)[0]])
        return [Grid(["n", *map(str, range(len(self.values)))], rows)]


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
    kind, labels = KINDS[estimate.data.experiment], basis_labels(estimate.data.dims)
    symbol = "Choi" if kind.finds_channel else RHO
    target = estimate.target.matrix if estimate.target else None
    return Matrix(kind.matrix_title, labels, estimate.rho, estimate.rho_std, symbol, True, target)


def process_chi(estimate: Estimate) -> Matrix | None:
    """A process's chi matrix."""
    if (values := estimate.matrices.get("chi")) is None:
        return None
    title, std = "Chi matrix (trace 1, Pauli basis)", estimate.matrices.get("chi_std")
    target = chi_matrix(2 * estimate.target.matrix) if estimate.target else None
    return Matrix(title, pauli_labels(1), values, std, CHI, False, target)


def transfer_matrix(estimate: Estimate) -> Matrix | None:
    """A process's Pauli transfer matrix."""
    if (values := estimate.matrices.get("pauli_transfer")) is None:
        return None
    title = "Pauli transfer matrix (rows: output, columns: input)"
    return Matrix(title, pauli_labels(1), values.real, estimate.matrices.get("pauli_transfer_std"))


def povms(estimate: Estimate) -> dict[str, list[Matrix]]:
    """The elements of each polarization POVM, by arm; the only POVM has the arm ''."""
    data, found = estimate.data, {}
    for arm, ports in [("", data.ports[-1]), *zip(arm_names(estimate), data.ports, strict=True)]:
        key = f"povm_{arm}" if arm else "povm"
        std = estimate.matrices.get(f"{key}_std")
        if key in estimate.matrices and not (arm and "" in found):
            found[arm] = [
                Matrix(
                    f"POVM{f' of arm {arm}' if arm else ''}, "
                    + (f"port {outcome}" if outcome < ports else "no click"),
                    ["H", "V"],
                    element.astype(complex),
                    None if std is None else std[outcome],
                )
                for outcome, element in enumerate(estimate.matrices[key])
            ]
    return found


def all_matrices(estimate: Estimate) -> list[Matrix | PhotonTable]:
    """Every matrix that is worth printing as numbers."""
    if estimate.data.mean_photons is not None and "povm" in estimate.matrices:
        return [PhotonTable(estimate.matrices["povm"].real, estimate.matrices["povm_std"].real)]
    single = (main_matrix(estimate), process_chi(estimate), transfer_matrix(estimate))
    return [*filter(None, single), *(m for povm in povms(estimate).values() for m in povm)]
