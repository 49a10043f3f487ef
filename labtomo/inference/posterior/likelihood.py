"""The compiled Poisson likelihood of a state and the nuisance parameters, with its gradient.

Each flux is written as the expected signal of the settings that share it, which leaves it nearly
independent of everything else. Without background it integrates out exactly.
"""

from math import exp, log
from typing import NamedTuple

from labtomo._jit import compiled
from labtomo.inference.posterior.born import Tree, contract, contract_back
from labtomo.inference.posterior.lost_qubits import Losses, lose, lose_back
from labtomo.inference.posterior.nuisance import NuisanceTable, constrain
from labtomo.inference.posterior.optics import Optics, analyse, analyse_back
from labtomo.physics.arrays import LEAST_EXPECTED, Integer, Real


class Attenuations(NamedTuple):
    """Parameters that multiply the signal by exp(-(value - stated) * slope).

    `rows` are their places among the nuisance parameters. `slopes` has the shape (rows, outcomes).
    """

    rows: Integer
    stated: Real
    slopes: Real


class Counts(NamedTuple):
    """The counts, flat, with the settings of each flux together.

    Attributes:
        table: Each outcome's count, exposure and background, shape (outcomes, 3).
        groups: Each flux's first outcome, the end of its outcomes, and the row of its expected
            signal among the nuisance parameters, shape (fluxes, 3).
        crosstalk: That of the data set and its transpose, shape (2, K, K); K is 0 without any.
        flat_flux: 1 for a prior that is flat in the pairs emitted, 0 for flat in those counted.
    """

    table: Real
    groups: Integer
    crosstalk: Real
    flat_flux: float
    attenuations: Attenuations


class Measurement(NamedTuple):
    """All that the likelihood needs. `effects` holds the stated operators of every view, flat."""

    counts: Counts
    tree: Tree
    effects: Real
    table: NuisanceTable
    optics: Optics
    losses: Losses


@compiled
def _poisson(
    counts: Counts, values: Real, tempering: float, signal: Real, pull: Real, by_values: Real
) -> float:
    """Minus half the deviance. `signal` becomes the expected counts; `pull` is its gradient."""
    table, groups, _, flat_flux, _ = counts
    result = 0.0
    for group in range(len(groups)):
        first, end, total = groups[group, 0], groups[group, 1], values[groups[group, 2]]
        seen = LEAST_EXPECTED
        for cell in range(first, end):
            signal[cell] = max(signal[cell], 0.0) * table[cell, 1]
            seen += signal[cell]
        by_total = 0.0
        for cell in range(first, end):
            count, share = table[cell, 0], signal[cell] / seen
            signal[cell] = expected = total * share + table[cell, 2]
            result += count - expected
            pull[cell] = -1.0
            if count:
                ratio = count / (expected + LEAST_EXPECTED)
                result -= count * log(ratio)
                pull[cell] += ratio
            by_total += share * pull[cell]
        by_values[groups[group, 2]] += by_total
        if flat_flux:
            result -= tempering * log(seen)
        for cell in range(first, end):
            by_signal = total * (pull[cell] - by_total) - tempering * flat_flux
            pull[cell] = by_signal * table[cell, 1] / seen
    return result


@compiled
def _attenuate(attenuations: Attenuations, values: Real, signal: Real, kept: Real) -> None:
    """Multiply `signal` by the factors. `kept` gets these, and then the attenuated signal."""
    rows, stated, slopes = attenuations
    for cell in range(len(signal)):
        exponent = 0.0
        for n in range(len(rows)):
            exponent -= (values[rows[n]] - stated[n]) * slopes[n, cell]
        kept[cell] = exp(exponent)
        kept[len(signal) + cell] = signal[cell] = signal[cell] * kept[cell]


@compiled
def _attenuate_back(attenuations: Attenuations, kept: Real, pull: Real, by_values: Real) -> None:
    rows, _, slopes = attenuations
    for cell in range(len(pull)):
        for n in range(len(rows)):
            by_values[rows[n]] -= pull[cell] * kept[len(pull) + cell] * slopes[n, cell]
        pull[cell] *= kept[cell]


@compiled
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


@compiled
def scratch_size(measurement: Measurement) -> int:
    """The length of the array that `log_likelihood` works in."""
    counts, tree, effects, table, optics, _ = measurement
    views, most, _ = optics.stated.shape
    sizes = 2 * (2 * len(counts.table) + tree.size + len(effects)) + 3 * len(table.kind)
    return int(sizes + 4 * views * (most + 1) + counts.crosstalk.shape[1])


@compiled
def log_likelihood(
    measurement: Measurement,
    rho: Real,
    u: Real,
    tempering: float,
    scratch: Real,
    by_rho: Real,
    by_u: Real,
) -> float:
    """The log-likelihood plus the log prior of the nuisance parameters, whose coordinates are `u`.

    `rho` is the density matrix viewed as flat floats. The gradient is added to `by_rho` and
    written to `by_u`, unless `by_rho` is empty. `scratch` is left holding the expected counts,
    then the values of the nuisance parameters.
    """
    counts, tree, stated, table, optics, losses = measurement
    cells, rows, leaves = len(counts.table), len(table.kind), tree.leaves
    views, most, _ = optics.stated.shape
    signal, rest = scratch[:cells], scratch[cells:]
    values, rest = rest[:rows], rest[rows:]
    slopes, rest = rest[:rows], rest[rows:]
    by_signal, rest = rest[:cells], rest[cells:]
    kept, rest = rest[: 2 * cells], rest[2 * cells :]
    effects, rest = rest[: len(stated)], rest[len(stated) :]
    actual, rest = rest[: 4 * views * (most + 1)], rest[4 * views * (most + 1) :]
    mixed, zeros = rest[: counts.crosstalk.shape[1]], rest[counts.crosstalk.shape[1] :]
    for place in range(len(zeros) if len(by_rho) else rows + tree.size):
        zeros[place] = 0.0
    by_values, rest = zeros[:rows], zeros[rows:]
    work, rest = rest[: tree.size], rest[tree.size :]
    pull, by_effects = rest[: tree.size], rest[tree.size :]

    result = constrain(u, table, tempering, values, slopes, by_u)
    if len(losses.path):
        for place in range(len(stated)):
            effects[place] = stated[place]
    elif not views:
        effects = stated
    if views:
        analyse(optics, values, effects, actual)
    if len(losses.path):
        lose(losses, values, effects)
    contract(tree, rho, effects, work)
    for cell in range(cells):
        signal[cell] = work[leaves[cell]]
    if len(mixed):
        _mix(counts.crosstalk[0], signal, mixed)
    if len(counts.attenuations.rows):
        _attenuate(counts.attenuations, values, signal, kept)
    result += _poisson(counts, values, tempering, signal, by_signal, by_values)
    if not len(by_rho):
        return result

    if len(counts.attenuations.rows):
        _attenuate_back(counts.attenuations, kept, by_signal, by_values)
    if len(mixed):
        _mix(counts.crosstalk[1], by_signal, mixed)
    for cell in range(cells):
        pull[leaves[cell]] += by_signal[cell]
    contract_back(tree, effects, work, pull, by_effects, by_rho)
    if len(losses.path):
        lose_back(losses, values, effects, by_effects, by_values)
    if views:
        analyse_back(optics, values, actual, by_effects, by_values)
    for row in range(rows):
        if table.coordinate[row] >= 0:
            by_u[table.coordinate[row]] += by_values[row] * slopes[row]
    return result
