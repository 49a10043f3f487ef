"""Sums over many measurement operators, which are most of the work of a large fit."""

from functools import cache, cached_property

import numpy as np
from scipy import sparse

from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.coordinates import to_vector


class Rows:
    """The operators of S settings with K outcomes as real vectors, shape (S, K, d * d).

    Weights and signals are flat, with S * K entries.
    """

    def __init__(self, vectors: Real) -> None:
        self.vectors = vectors

    @cached_property
    def matrix(self) -> Real:
        """Shape (S * K, d * d)."""
        return np.ascontiguousarray(self.vectors).reshape(-1, self.vectors.shape[-1])

    def signal(self, x: Real) -> Real:
        return self.matrix @ x

    def total(self, weights: Real) -> Real:
        return weights @ self.matrix

    def totals(self, weights: Real, edges: Integer) -> Real:
        """The `total` of each run of whole settings, `edges[g]:edges[g + 1]`."""
        settings, outcomes, _ = self.vectors.shape
        each = (weights.reshape(settings, 1, outcomes) @ self.vectors)[:, 0]
        return _merged(each, edges // outcomes)

    def gram(self, weights: Real) -> Real:
        """`matrix.T @ diag(weights) @ matrix`."""
        rows = self.matrix * np.sqrt(weights)[:, None]
        return np.asarray(rows.T @ rows)


class ProductRows(Rows):
    """The Kronecker products of operators (S, K1, m, m) and (S, K2, n, n), times `exposure`.

    Each sum is taken over the small factors, and then mapped to the joint coordinates.
    """

    def __init__(self, first: Complex, second: Complex, exposure: Real) -> None:
        self._first, self._second = to_vector(first), to_vector(second)
        self._exposure = exposure.reshape(len(first), first.shape[1], -1)
        self._places, self._to_joint, self._from_joint = _layout(first.shape[-1], second.shape[-1])

    @cached_property
    def vectors(self) -> Real:  # type: ignore[override]
        pairs = np.einsum("sai,sbj,sab->ijsab", self._first, self._second, self._exposure)
        joint = self._to_joint @ pairs.reshape(-1, self._exposure.size)
        return np.ascontiguousarray(joint.T).reshape(len(self._first), -1, len(joint))

    def signal(self, x: Real) -> Real:
        paired = (self._from_joint @ x).reshape(self._first.shape[-1], -1)
        return np.ravel(self._first @ paired @ self._second.mT * self._exposure)

    def total(self, weights: Real) -> Real:
        pairs = _flat(self._first).T @ _flat(self._weighted(weights) @ self._second)
        return np.asarray(self._to_joint @ pairs.ravel())

    def totals(self, weights: Real, edges: Integer) -> Real:
        pairs = self._first.mT @ self._weighted(weights) @ self._second
        merged = _merged(pairs.reshape(len(pairs), -1), edges // self._exposure[0].size)
        return np.asarray((self._to_joint @ merged.T).T)

    def gram(self, weights: Real) -> Real:
        """The outer product of a row is the Kronecker product of two small symmetric ones."""
        of_first, of_second = self._squares
        packed = _flat(of_first).T @ _flat((self._weighted(weights) * self._exposure) @ of_second)
        return np.asarray(self._to_joint @ (self._to_joint @ packed.take(self._places)).T)

    def _weighted(self, weights: Real) -> Real:
        return weights.reshape(self._exposure.shape) * self._exposure

    @cached_property
    def _squares(self) -> tuple[Real, Real]:
        return _upper_products(self._first), _upper_products(self._second)


def _flat(vectors: Real) -> Real:
    return vectors.reshape(-1, vectors.shape[-1])


def _merged(by_setting: Real, edges: Integer) -> Real:
    is_apart = len(edges) - 1 == len(by_setting)
    return by_setting if is_apart else np.asarray(np.add.reduceat(by_setting, edges[:-1]))


def _upper_products(vectors: Real) -> Real:
    rows, columns = np.triu_indices(vectors.shape[-1])
    return np.asarray(vectors.take(rows, axis=-1) * vectors.take(columns, axis=-1))


@cache
def _layout(m: int, n: int) -> tuple[Integer, sparse.csr_array, sparse.csr_array]:
    """Each entry's place in the packed matrix, the map to a product's vector, and its adjoint."""
    first, second = _packed_places(m * m), _packed_places(n * n)
    places = first[:, None, :, None] * (second.max() + 1) + second[:, None, :]
    size = (m * n) ** 2
    products = np.arange(size).reshape(m, m, n, n)
    # With a' for the transposed entry, Re + Im of a product is (a b + a' b + a b' - a' b') / 2.
    orders = (0, 2, 1, 3), (1, 2, 0, 3), (0, 3, 1, 2), (1, 3, 0, 2)
    columns = np.column_stack([products.transpose(order).ravel() for order in orders])
    entries = np.tile([0.5, 0.5, 0.5, -0.5], size), columns.ravel(), 4 * np.arange(size + 1)
    to_joint = sparse.csr_array(entries, (size, size))
    return places.reshape(size, size), to_joint, to_joint.T.tocsr()


def _packed_places(size: int) -> Integer:
    places, upper = np.zeros((size, size), dtype=np.int64), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places
