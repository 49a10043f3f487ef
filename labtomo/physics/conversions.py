"""States and channels as QuTiP and Qiskit have them. labtomo depends on neither.

In labtomo and in QuTiP the first subsystem is the left Kronecker factor. In Qiskit subsystem 0 is
the right one, so the order is reversed on the way: the first arm is subsystem 0 in both libraries.
"""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from labtomo.errors import InputError
from labtomo.physics.arrays import Complex

_NAMES = {"qutip": "QuTiP", "qiskit": "Qiskit"}


def qutip_state(rho: Complex, dims: Sequence[int]) -> Any:
    return _imported("qutip").Qobj(rho, dims=[list(dims)] * 2)


def qutip_channel(choi: Complex) -> Any:
    """A superoperator, from a one-qubit Choi matrix with the input first."""
    qutip = _imported("qutip")
    return qutip.to_super(qutip.Qobj(choi, dims=[[[2], [2]]] * 2, superrep="choi"))


def qiskit_state(rho: Complex, dims: Sequence[int]) -> Any:
    density_matrix = _imported("qiskit.quantum_info").DensityMatrix
    return density_matrix(rho.copy(), dims=tuple(reversed(dims))).reverse_qargs()


def qiskit_channel(choi: Complex) -> Any:
    return _imported("qiskit.quantum_info").Choi(choi.copy())


def plain_state(state: Any) -> Any:
    """The ket or matrix of a state or circuit of either library. Anything else stays as it is."""
    library = _library(state)
    if library == "qutip":
        if not (state.isket or state.isbra or state.isoper):
            raise InputError(f"A QuTiP {state.type} is not a state. Give a ket or a matrix.")
        return (state.dag() if state.isbra else state).full()
    if library == "qiskit":
        from qiskit import QiskitError
        from qiskit.quantum_info import DensityMatrix

        try:
            return DensityMatrix(state).reverse_qargs().data
        except QiskitError as error:
            raise InputError(f"This {type(state).__name__} gives no state: {error}") from None
    return state


def plain_channel(channel: Any) -> Any:
    """The Jones or Choi matrix of a gate or channel of either library. Anything else stays."""
    library = _library(channel)
    if library == "qutip":
        dims, is_super = channel.dims, channel.issuper
        matrix = (_imported("qutip").to_choi(channel) if is_super else channel).full()
        is_on_a_qubit = dims == ([[[2], [2]]] * 2 if is_super else [[2], [2]])
    elif library == "qiskit":
        from qiskit import QiskitError
        from qiskit.quantum_info import Choi, DensityMatrix, Operator

        # A matrix of two qubits is a Choi matrix, as it is in an array.
        if isinstance(channel, DensityMatrix) or (
            isinstance(channel, Operator) and channel.dim == (2, 2)
        ):
            return channel.data
        try:
            choi = Choi(channel)
        except QiskitError as error:
            raise InputError(f"This {type(channel).__name__} gives no channel: {error}") from None
        matrix, is_on_a_qubit = choi.data, choi.dim == (2, 2)
    else:
        return channel
    if not is_on_a_qubit:
        raise InputError("A channel must take one qubit to one qubit, and this one does not.")
    return matrix


def described(given: object) -> str:
    """What a result calls a target that has no name."""
    library = _library(given)
    return f"the given {_NAMES[library]} {type(given).__name__}" if library else "the given array"


def _library(value: object) -> str | None:
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((package for package in packages if package in _NAMES), None)


def _imported(module: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"This needs {_NAMES[package]}: pip install {package}") from None
