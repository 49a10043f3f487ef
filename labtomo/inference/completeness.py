"""Which components of a state the settings determine."""

from collections import Counter
from dataclasses import dataclass
from math import isqrt

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.result import Target
from labtomo.model.flux import flux_groups, informative
from labtomo.physics.arrays import TINY, Real
from labtomo.physics.coordinates import to_matrix, to_vector
from labtomo.physics.states import kron, pauli_basis, pauli_labels, projector

# A qubit component seen this much more weakly than the best one is seen only through plates that
# are a degree or so off their marks, which is no measurement.
_WEAK = 0.06
_MOST_NAMES = 12


@dataclass(frozen=True, eq=False)
class Completeness:
    """`rank` of the `size` = d * d operator components are measured, counting the trace.

    `unmeasured` is an orthonormal basis of the others in the coordinates of `to_vector`, shape
    (size - rank, size). `names` lists the Pauli products that are not determined, for qubits.
    There may be more of them than components, since a setting measures a sum of several.
    `absent` names the axes that no setting of an arm has any part of.
    """

    rank: int
    size: int
    unmeasured: Real
    names: tuple[str, ...]
    absent: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        return self.rank == self.size

    def warning(self) -> str:
        """What a reader must know about incomplete settings."""
        lacking = self.size - self.rank
        plural = "" if lacking == 1 else "s"
        missing = ", ".join(self.names[:_MOST_NAMES]) or f"{lacking} component{plural}"
        if len(self.names) > _MOST_NAMES:
            missing += f" and {len(self.names) - _MOST_NAMES} more"
        if len(self.names) > lacking:
            missing = f"{lacking} combination{plural} of {missing}"
        if self.absent:
            missing += f" ({'; '.join(self.absent)})"
        return (
            f"The settings are incomplete: their rank is {self.rank} of {self.size}. "
            f"Unmeasured: {missing}. Only positivity and the method's assumptions limit the "
            "figures that depend on these."
        )

    def moves(self, target: Target | None, draws: int, rng: np.random.Generator) -> Real:
        """Unmeasured parts of random pure states and of +/- the target, shape (draws, size)."""
        kets = rng.normal(size=(draws, isqrt(self.size), 2)) @ np.array([1, 1j])
        moves = to_vector(projector(kets))
        if target is not None:
            moves[0::4], moves[1::4] = to_vector(target.matrix), -to_vector(target.matrix)
        moves /= np.linalg.norm(moves, axis=1, keepdims=True)
        return moves @ self.unmeasured.T @ self.unmeasured


def completeness(data: DataSet) -> Completeness:
    """The span of the settings' operators. A basis without any counts has measured nothing."""
    size = data.dimension**2
    rows = informative(data, flux_groups(data)) if data.counts.any() else np.arange(data.settings)
    repeats = Counter(data.labels[row] for row in rows)
    weight = np.array([repeats[data.labels[row]] ** -0.5 for row in rows])[:, None, None]

    # Each arm is whitened first, so that one threshold serves any number of arms.
    joint, spans = weight, []
    for effects in data.effects:
        vectors = to_vector(effects[rows])
        vectors = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(TINY)
        weak = _WEAK / 3 ** (np.log2(effects.shape[-1]) - 1)
        strengths, axes = _strong((weight * vectors).reshape(-1, vectors.shape[-1]), weak)
        spans.append(strengths[:, None] * axes)
        joint = np.einsum("ska,slb->sklab", joint, vectors @ axes.T / strengths)
        joint = joint.reshape(len(rows), -1, joint.shape[-2] * joint.shape[-1])
    if data.crosstalk is not None and not data.crosstalk.any(axis=1).all():
        # Outcomes that are only counted together, as in a parity, measure only their sum.
        joint = data.crosstalk @ joint
    kept = _strong(joint[data.exposure[rows] > 0], _WEAK)[1]
    if len(kept) == size:
        return Completeness(size, size, np.zeros((0, size)), ())

    products = kron(to_matrix(span) for span in spans)
    measured = kept @ to_vector(products)
    unmeasured = np.linalg.qr(measured.T, mode="complete")[0][:, len(kept) :].T
    return Completeness(
        len(kept), size, unmeasured, _names(unmeasured, data.dims), _absent(spans, data.dims)
    )


def _strong(rows: Real, weak: float) -> tuple[Real, Real]:
    """The singular values above `weak` times the largest, and their right vectors as rows."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    strong = values > weak**2 * values[-1]
    return np.sqrt(values[strong]), vectors.T[strong]


def _absent(spans: list[Real], dims: tuple[int, ...]) -> tuple[str, ...]:
    if set(dims) != {2}:
        return ()
    paulis = dict(zip("XYZ", to_vector(pauli_basis(1)[1:]) / np.sqrt(2), strict=True))
    return tuple(
        f"no {axis} on arm {arm + 1}"
        for arm, span in enumerate(spans)
        for axis, pauli in paulis.items()
        if np.linalg.norm(span @ pauli) < _WEAK * np.linalg.norm(span, 2)
    )


def _names(unmeasured: Real, dims: tuple[int, ...]) -> tuple[str, ...]:
    if set(dims) != {2}:
        return ()
    paulis = to_vector(pauli_basis(len(dims))) / np.sqrt(2 ** len(dims))
    hidden = ((paulis @ unmeasured.T) ** 2).sum(axis=1)
    labels = pauli_labels(len(dims))
    return tuple(labels[n] for n in range(1, len(labels)) if hidden[n] > 0.02)
