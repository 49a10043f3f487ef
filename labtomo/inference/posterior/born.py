"""Born's rule for product operators, one arm at a time.

States and operators are real vectors in a product basis of Hermitian matrices. Outcomes that
begin with the same operators share the work on them, so the sums form a tree.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from labtomo._jit import subroutine
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.states import PAULI


class Tree(NamedTuple):
    """How to get from a density matrix to the probability of every outcome.

    Attributes:
        places: For each nonzero number of the basis, its component and its place among the real
            and imaginary parts of the density matrix, shape (entries, 2).
        entries: Those numbers.
        nodes: Where each step reads and writes in the workspace, where its operator begins, how
            many terms it sums and how many numbers it writes, shape (steps, 5).
        leaves: Where each outcome ends in the workspace.
        size: The length of the workspace, whose first d**2 numbers are the state's components.
    """

    places: Integer
    entries: Real
    nodes: Integer
    leaves: Integer
    size: int


def _basis(dimension: int) -> sparse.csr_array:
    """An orthogonal Hermitian basis, one flat matrix a row: Pauli's for a qubit, else sparse."""
    if dimension == 2:
        return sparse.csr_array(PAULI.reshape(4, 4))
    own = np.arange(dimension**2)
    row, column = np.divmod(own, dimension)
    weight = np.where(row > column, 1j, np.where(row == column, 0.5, 1))
    where = np.r_[own, own], np.r_[own, column * dimension + row]
    return sparse.csr_array((np.r_[weight, weight.conj()], where))


def components(operators: Complex) -> Real:
    """One arm's operators, shape (..., d, d), as the vectors of Eq. D18, shape (..., d**2)."""
    dimension = operators.shape[-1]
    basis = _basis(dimension)
    traces = (basis.conj() @ operators.reshape(-1, dimension**2).T).real.T
    return np.asarray(traces / abs(basis).power(2).sum(axis=1)).reshape(*operators.shape[:-2], -1)


def build_tree(dims: Sequence[int], operators: Integer) -> Tree:
    """The tree of outcomes whose `operators`, shape (outcomes, arms), begin at those offsets."""
    dimension = prod(dims)
    basis = reduce(lambda a, b: sparse.kron(a, b, format="csr"), map(_basis, dims)).tocoo()
    indices = np.arange(dimension**2).reshape(*dims, *dims)
    paired = [axis for arm in range(len(dims)) for axis in (arm, arm + len(dims))]
    place = 2 * indices.transpose(paired).ravel()[basis.col] + (basis.data.imag != 0)

    size = width = dimension**2
    reads, nodes = np.zeros(len(operators), dtype=np.int64), []
    for arm, terms in enumerate(d**2 for d in dims):
        width //= terms
        steps, step_of = np.unique(np.c_[reads, operators[:, arm]], axis=0, return_inverse=True)
        writes = size + width * np.arange(len(steps))
        shape = np.tile([terms, width], (len(steps), 1))
        nodes.append(np.c_[steps[:, 0], writes, steps[:, 1], shape])
        reads, size = writes[step_of.ravel()], size + width * len(steps)
    return Tree(
        np.ascontiguousarray(np.c_[basis.row, place], dtype=np.int64),
        basis.data.real + basis.data.imag,
        np.ascontiguousarray(np.concatenate(nodes), dtype=np.int64),
        reads,
        size,
    )


@subroutine
def contract(tree: Tree, rho: Real, effects: Real, work: Real) -> None:
    """Fill the workspace, zero at first, by Eq. D18. `rho` is viewed as flat floats."""
    places, entries, nodes = tree.places, tree.entries, tree.nodes
    # Unsigned indices spare the test for negative ones, which would prevent vectorised loops.
    at = np.uint64
    for entry in range(len(entries)):
        work[at(places[entry, 0])] += entries[entry] * rho[at(places[entry, 1])]
    for node in range(len(nodes)):
        read, write, operator = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        terms, width = nodes[node, 3], nodes[node, 4]
        if terms == 4:
            e0, e1 = effects[at(operator)], effects[at(operator + 1)]
            e2, e3 = effects[at(operator + 2)], effects[at(operator + 3)]
            for j in range(read, read + width):
                work[at(write + j - read)] = (
                    e0 * work[at(j)]
                    + e1 * work[at(j + width)]
                    + e2 * work[at(j + 2 * width)]
                    + e3 * work[at(j + 3 * width)]
                )
        elif width == 1:
            total = 0.0
            for term in range(terms):
                total += effects[at(operator + term)] * work[at(read + term)]
            work[at(write)] = total
        else:
            for term in range(terms):
                factor = effects[at(operator + term)]
                for j in range(width):
                    work[at(write + j)] += factor * work[at(read + term * width + j)]


@subroutine
def contract_back(
    tree: Tree, effects: Real, work: Real, grad_work: Real, grad_effects: Real, grad_rho: Real
) -> None:
    """The adjoint of `contract` (Eq. D19), from the gradient at the leaves of `grad_work`."""
    places, entries, nodes = tree.places, tree.entries, tree.nodes
    at = np.uint64
    for node in range(len(nodes) - 1, -1, -1):
        read, write, operator = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        terms, width = nodes[node, 3], nodes[node, 4]
        for j in range(width):
            upstream = grad_work[at(write + j)]
            for term in range(terms):
                source = at(read + term * width + j)
                grad_effects[at(operator + term)] += upstream * work[source]
                grad_work[source] += upstream * effects[at(operator + term)]
    for entry in range(len(entries)):
        grad_rho[at(places[entry, 1])] += entries[entry] * grad_work[at(places[entry, 0])]
