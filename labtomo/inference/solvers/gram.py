"""Weighted Gram matrices of many operators, which are most of the work of a large fit."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.coordinates import to_vector

#: From a weight for each row of a design to `design.T @ diag(weights) @ design`.
Gram = Callable[[Real], Real]


def gram_of_rows(design: Real) -> Gram:
    def gram(weights: Real) -> Real:
        rows = design * np.sqrt(weights)[:, None]
        return np.asarray(rows.T @ rows)

    return gram


def gram_of_products(first: Complex, second: Complex, exposure: Real) -> Gram:
    """For the Kronecker products of operators (S, K1, m, m) and (S, K2, n, n), times `exposure`.

    The outer product of such a row is the Kronecker product of two small symmetric ones.
    """
    of_first, of_second = (_upper_products(to_vector(own)) for own in (first, second))
    places, to_joint = _layout(first.shape[-1], second.shape[-1])
    squares = exposure.reshape(len(first), first.shape[1], -1) ** 2

    def gram(weights: Real) -> Real:
        weighted = (weights.reshape(squares.shape) * squares) @ of_second
        packed = of_first.reshape(-1, of_first.shape[-1]).T @ weighted.reshape(
            -1, weighted.shape[-1]
        )
        return np.asarray(to_joint @ (to_joint @ packed.take(places)).T)

    return gram


def _upper_products(vectors: Real) -> Real:
    rows, columns = np.triu_indices(vectors.shape[-1])
    return np.asarray(vectors.take(rows, axis=-1) * vectors.take(columns, axis=-1))


@cache
def _layout(m: int, n: int) -> tuple[Integer, sparse.csr_array]:
    """Where each entry lies in the packed matrix, and the map to `to_vector` of the product."""
    first, second = _packed_places(m * m), _packed_places(n * n)
    places = first[:, None, :, None] * (second.max() + 1) + second[:, None, :]
    size = (m * n) ** 2
    products = np.arange(size).reshape(m, m, n, n)
    # With a' for the transposed entry, Re + Im of a product is (a b + a' b + a b' - a' b') / 2.
    orders = (0, 2, 1, 3), (1, 2, 0, 3), (0, 3, 1, 2), (1, 3, 0, 2)
    columns = np.column_stack([products.transpose(order).ravel() for order in orders])
    entries = np.tile([0.5, 0.5, 0.5, -0.5], size), columns.ravel(), 4 * np.arange(size + 1)
    return places.reshape(size, size), sparse.csr_array(entries, (size, size))


def _packed_places(size: int) -> Integer:
    places, upper = np.zeros((size, size), dtype=np.int64), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places
