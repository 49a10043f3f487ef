"""The one retarder chain, as rotations of the Bloch sphere, with its derivatives.

A retarder with its fast axis at t turns the sphere by its retardance about (sin 2t, 0, cos 2t).
An operator is a Stokes vector e with Tr(rho E) = e . (1, x, y, z). Angles are in radians.
"""

from collections.abc import Iterable

import numpy as np

from labtomo.physics.arrays import Real

#: The angle and the retardance of each element, in the order in which light meets them.
Chain = Iterable[tuple[Real, Real]]


def retarded(bloch: Real, angle: Real, retardance: Real) -> Real:
    """Bloch vectors of shape (3, ...) behind one retarder. All three arguments broadcast."""
    x, y, z = bloch
    sin, cos = np.sin(2 * angle), np.cos(2 * angle)
    along, across = sin * x + cos * z, cos * x - sin * z
    sin_turn, cos_turn = np.sin(retardance), np.cos(retardance)
    across, y = cos_turn * across - sin_turn * y, sin_turn * across + cos_turn * y
    return np.array([sin * along + cos * across, y, cos * along - sin * across])


def rotation(chain: Chain, shape: tuple[int, ...]) -> Real:
    """The chain's rotation, shape (*shape, 3, 3), for angles that broadcast to `shape`."""
    rows = _identity(shape)
    for angle, retardance in chain:
        rows = retarded(rows, angle, retardance)
    return np.moveaxis(rows, (0, 1), (-2, -1))


def rotation_with_generators(chain: Chain, shape: tuple[int, ...]) -> tuple[Real, Real]:
    """`rotation`, and its generators of shape (*shape, 2 * elements, 3).

    An error of an element's angle, and then of its retardance, acts as a turn of the incoming
    state about that vector.
    """
    rows, generators = _identity(shape), []
    for angle, retardance in chain:
        axis = np.sin(2 * angle) * rows[0] + np.cos(2 * angle) * rows[2]
        behind = retarded(rows, angle, retardance)
        generators += [2 * (behind[1] - rows[1]), axis]
        rows = behind
    stacked = np.reshape(generators, (-1, 3, *shape))
    return np.moveaxis(rows, (0, 1), (-2, -1)), np.moveaxis(stacked, (0, 1), (-2, -1))


def port_operators(
    fractions: Real, efficiency: Real, tilt: Real | None = None, unsharpness: Real | None = None
) -> Real:
    """What each port counts of the light at the splitter, shape (..., ports, 4).

    The ports take the `fractions` (..., ports, 2) of the two outcomes of a POVM, which are H and V
    unless its axis has a `tilt` towards x and y (..., ports, 2). With an `unsharpness` u
    (..., ports, 2) its first outcome has the eigenvalues 1 - u[0] and u[1].
    """
    axis = np.array([0.0, 0, 1]) if tilt is None else tilted_axis(tilt)
    first, second = np.zeros((2, 1)) if unsharpness is None else _halves(unsharpness)
    h, v = _halves(efficiency[..., None] * fractions / 2)
    unpolarized = h + v + (h - v) * (second - first)
    return np.concatenate([unpolarized, (h - v) * (1 - first - second) * axis], axis=-1)


def tilted_axis(tilt: Real) -> Real:
    """The unit vectors (..., 3) that lie at the angles `tilt` (..., 2) from z."""
    angle = np.linalg.norm(tilt, axis=-1, keepdims=True)
    return np.concatenate([tilt * np.sinc(angle / np.pi), np.cos(angle)], axis=-1)


def seen_through(operators: Real, rotations: Real) -> Real:
    """Operators (..., n, 4) behind `rotations` (..., 3, 3), as they act on the incoming light."""
    mueller = np.zeros((*rotations.shape[:-2], 4, 4))
    mueller[..., 0, 0], mueller[..., 1:, 1:] = 1, rotations
    return np.asarray(operators @ mueller)


def turned(operators: Real, turn: Real) -> Real:
    """Operators (..., n, 4) after rotations that are given as vectors (..., 3)."""
    turn = turn[..., None, :]
    half_turns = np.linalg.norm(turn, axis=-1, keepdims=True) / np.pi
    first = np.cross(turn, operators[..., 1:])
    second = np.cross(turn, first) / 2
    axes = operators[..., 1:] + np.sinc(half_turns) * first + np.sinc(half_turns / 2) ** 2 * second
    return np.concatenate([np.broadcast_to(operators[..., :1], (*axes.shape[:-1], 1)), axes], -1)


def turn_jacobian(operators: Real) -> Real:
    """The derivatives of `turned` at no rotation: from (..., n, 4) to (..., 3, n, 4)."""
    axes = np.cross(np.eye(3)[:, None], operators[..., None, :, 1:])
    return np.concatenate([np.zeros((*axes.shape[:-1], 1)), axes], axis=-1)


def _halves(pairs: Real) -> tuple[Real, Real]:
    return pairs[..., :1], pairs[..., 1:]


def _identity(shape: tuple[int, ...]) -> Real:
    return np.broadcast_to(np.eye(3).reshape(3, 3, *[1] * len(shape)), (3, 3, *shape))
