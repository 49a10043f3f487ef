"""The compiled Poisson likelihood of a state and the nuisance parameters, with its gradient.

Each flux is written as the expected signal of the settings that share it, which leaves it nearly
independent of everything else. Without background it integrates out exactly.
"""

from math import exp, log
from typing import NamedTuple

from labtomo._jit import compiled_within, subroutine
from labtomo.inference.posterior.born import Tree, contract, contract_back
from labtomo.inference.posterior.lost_qubits import Losses, fill_losses, fill_losses_back
from labtomo.inference.posterior.nuisance import NuisanceTable, constrain
from labtomo.inference.posterior.optics import Optics, fill_ports, fill_ports_back
from labtomo.physics.arrays import LEAST_EXPECTED, Integer, Real

COUNT, EXPOSURE, BACKGROUND = range(3)


class Attenuations(NamedTuple):
    """Parameters that multiply the signal by exp(-(value - stated) * slope).

    `rows` are their places in the nuisance table. `slopes` has the shape (rows, outcomes).
    """

    rows: Integer
    stated: Real
    slopes: Real


class Counts(NamedTuple):
    """The counts, flat, with the settings of each flux together.

    Attributes:
        outcomes: The `COUNT`, `EXPOSURE` and `BACKGROUND` of each, shape (outcomes, 3).
        groups: Each flux's first outcome, the end of its outcomes, and the row of its expected
            signal in the nuisance table, shape (fluxes, 3).
        crosstalk: That of the data set and its transpose, shape (2, K, K); K is 0 without any.
        flat_flux: 1 for a prior that is flat in the pairs emitted, 0 for flat in those counted.
    """

    outcomes: Real
    groups: Integer
    crosstalk: Real
    flat_flux: float
    attenuations: Attenuations


class PoissonArrays(NamedTuple):
    """All that the likelihood needs. `effects` holds the stated operators of every view, flat."""

    counts: Counts
    tree: Tree
    effects: Real
    table: NuisanceTable
    optics: Optics
    losses: Losses


@subroutine
def _poisson(
    counts: Counts, values: Real, tempering: float, signal: Real, grad: Real, grad_values: Real
) -> float:
    """Eq. D21, which makes `signal` the expected counts. `grad` gets its gradient, Eq. D22."""
    outcomes, groups, _, flat_flux, _ = counts
    result = 0.0
    for group in range(len(groups)):
        first, end, total = groups[group, 0], groups[group, 1], values[groups[group, 2]]
        seen = LEAST_EXPECTED
        for i in range(first, end):
            signal[i] = max(signal[i], 0.0) * outcomes[i, EXPOSURE]
            seen += signal[i]
        grad_total = 0.0
        for i in range(first, end):
            count, fraction = outcomes[i, COUNT], signal[i] / seen
            signal[i] = expected = total * fraction + outcomes[i, BACKGROUND]
            result += count - expected
            grad[i] = -1.0
            if count:
                ratio = count / (expected + LEAST_EXPECTED)
                result -= count * log(ratio)
                grad[i] += ratio
            grad_total += fraction * grad[i]
        grad_values[groups[group, 2]] += grad_total
        if flat_flux:
            result -= tempering * log(seen)
        for i in range(first, end):
            grad_fraction = total * (grad[i] - grad_total) - tempering * flat_flux
            grad[i] = grad_fraction * outcomes[i, EXPOSURE] / seen
    return result


@subroutine
def _attenuate(attenuations: Attenuations, values: Real, signal: Real, kept: Real) -> None:
    """Eq. D20, in place. `kept` gets the factors, and then the attenuated signal."""
    rows, stated, slopes = attenuations
    for i in range(len(signal)):
        exponent = 0.0
        for n in range(len(rows)):
            exponent -= (values[rows[n]] - stated[n]) * slopes[n, i]
        kept[i] = exp(exponent)
        kept[len(signal) + i] = signal[i] = signal[i] * kept[i]


@subroutine
def _attenuate_back(attenuations: Attenuations, kept: Real, grad: Real, grad_values: Real) -> None:
    """The adjoint in Eq. D20."""
    rows, _, slopes = attenuations
    for i in range(len(grad)):
        for n in range(len(rows)):
            grad_values[rows[n]] -= grad[i] * kept[len(grad) + i] * slopes[n, i]
        grad[i] *= kept[i]


@subroutine
def _mix(matrix: Real, outcomes: Real, mixed: Real) -> None:
    """Multiply each setting's `outcomes` by `matrix`, in place."""
    size = len(matrix)
    for first in range(0, len(outcomes), size):
        for k in range(size):
            mixed[k] = 0.0
            for other in range(size):
                mixed[k] += matrix[k, other] * outcomes[first + other]
        for k in range(size):
            outcomes[first + k] = mixed[k]


@subroutine
def scratch_size(arrays: PoissonArrays) -> int:
    """The length of the array that `log_likelihood` works in."""
    counts, tree, effects, table, optics, _ = arrays
    views, most, _ = optics.stated.shape
    sizes = 2 * (2 * len(counts.outcomes) + tree.size + len(effects)) + 3 * len(table.kind)
    return int(sizes + 4 * views * (most + 1) + counts.crosstalk.shape[1])


@compiled_within
def log_likelihood(
    arrays: PoissonArrays,
    rho: Real,
    u: Real,
    tempering: float,
    scratch: Real,
    grad_rho: Real,
    grad_u: Real,
) -> float:
    """The log-likelihood plus the log prior of the nuisance coordinates `u` (Eqs. D18 to D29).

    `rho` is the density matrix viewed as flat floats. The gradient is added to `grad_rho` and
    written to `grad_u`, unless `grad_rho` is empty. `scratch` is left holding the expected counts,
    then the values of the nuisance parameters.
    """
    counts, tree, stated, table, optics, losses = arrays
    size, rows, leaves = len(counts.outcomes), len(table.kind), tree.leaves
    views, most, _ = optics.stated.shape
    signal, rest = scratch[:size], scratch[size:]
    values, rest = rest[:rows], rest[rows:]
    jacobian, rest = rest[:rows], rest[rows:]
    grad_signal, rest = rest[:size], rest[size:]
    kept, rest = rest[: 2 * size], rest[2 * size :]
    effects, rest = rest[: len(stated)], rest[len(stated) :]
    actual, rest = rest[: 4 * views * (most + 1)], rest[4 * views * (most + 1) :]
    mixed, zeros = rest[: counts.crosstalk.shape[1]], rest[counts.crosstalk.shape[1] :]
    for place in range(len(zeros) if len(grad_rho) else rows + tree.size):
        zeros[place] = 0.0
    grad_values, rest = zeros[:rows], zeros[rows:]
    work, rest = rest[: tree.size], rest[tree.size :]
    grad_work, grad_effects = rest[: tree.size], rest[tree.size :]

    result = constrain(u, table, tempering, values, jacobian, grad_u)
    if len(losses.path):
        for place in range(len(stated)):
            effects[place] = stated[place]
    elif not views:
        effects = stated
    if views:
        fill_ports(optics, values, effects, actual)
    if len(losses.path):
        fill_losses(losses, values, effects)
    contract(tree, rho, effects, work)
    for i in range(size):
        signal[i] = work[leaves[i]]
    if len(mixed):
        _mix(counts.crosstalk[0], signal, mixed)
    if len(counts.attenuations.rows):
        _attenuate(counts.attenuations, values, signal, kept)
    result += _poisson(counts, values, tempering, signal, grad_signal, grad_values)
    if not len(grad_rho):
        return result

    if len(counts.attenuations.rows):
        _attenuate_back(counts.attenuations, kept, grad_signal, grad_values)
    if len(mixed):
        _mix(counts.crosstalk[1], grad_signal, mixed)
    for i in range(size):
        grad_work[leaves[i]] += grad_signal[i]
    contract_back(tree, effects, work, grad_work, grad_effects, grad_rho)
    if len(losses.path):
        fill_losses_back(losses, values, effects, grad_effects, grad_values)
    if views:
        fill_ports_back(optics, values, actual, grad_effects, grad_values)
    for row in range(rows):
        if table.coordinate[row] >= 0:
            grad_u[table.coordinate[row]] += grad_values[row] * jacobian[row]
    return result
