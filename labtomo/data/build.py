"""Data sets from counts that are already in arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.analogue import Analogue
from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet, Origin
from labtomo.errors import InputError
from labtomo.model.corrections import DARK_READING, noted
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import (
    BASES,
    LARGEST_DIMENSION,
    Handedness,
    check_handedness,
    dagger,
    ket,
    projector,
)


def from_labels(
    labels: Sequence[str],
    counts: ArrayLike,
    *,
    live_time_s: ArrayLike = 1.0,
    handedness: Handedness = "plus",
) -> DataSet:
    """Counts of ideal polarization measurements, one label per setting and one letter per qubit.

    Projections (`HV`, from HVDARL) take counts of shape (S,). Bases (`ZX`) take counts of shape
    (S, 2**n) with outcome 0 meaning H, D or R and the first qubit most significant.
    """
    names = tuple(label.strip().upper() for label in labels)
    if not names or len({len(name) for name in names}) != 1 or not names[0]:
        raise InputError("Give at least one label, and one letter per qubit in each.")
    letters = set("".join(names))
    if not (letters <= set("HVDARL") or letters <= set(BASES)):
        raise InputError("Labels are either projections, from HVDARL, or bases, from ZXY.")
    if 2 ** len(names[0]) > LARGEST_DIMENSION:
        raise InputError(f"The labels have {len(names[0])} letters; the limit is 6 qubits.")
    check_handedness(handedness)
    arms = zip(*names, strict=True)
    effects = [np.array([_outcomes(letter, handedness) for letter in arm]) for arm in arms]
    origin = Origin(handedness=handedness)
    return _assemble(effects, counts, live_time_s, 0.0, names, origin=origin)


@cache
def _outcomes(letter: str, handedness: Handedness) -> Complex:
    return projector(np.array([ket(port, handedness) for port in BASES.get(letter, letter)]))


def from_operators(
    operators: ArrayLike | tuple[ArrayLike, ...],
    counts: ArrayLike,
    *,
    live_time_s: ArrayLike = 1.0,
    background: ArrayLike = 0.0,
) -> DataSet:
    """Counts of any positive operators, which need not sum to the identity.

    `operators` has shape (S, d, d) for counts of shape (S,), or (S, K, d, d) for (S, K). A tuple
    holds one such array per arm, and the outcomes are then their Kronecker products. `background`
    is the expected number of counts that do not come from the state.
    """
    arms = operators if isinstance(operators, tuple) else (operators,)
    return _assemble([_positive(arm) for arm in arms], counts, live_time_s, background, None)


def as_readings(
    data: DataSet,
    readings: ArrayLike,
    unit: str,
    *,
    scatter: ArrayLike | None = None,
    samples: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    dark_error: ArrayLike | None = None,
) -> DataSet:
    """The settings of `data` with analogue readings, shape (S, K), in place of its counts."""

    def spread(name: str, values: ArrayLike | None) -> Any:
        return None if values is None else _spread(name, values, data.counts.shape)

    known = {"scatter": scatter, "samples": samples, "dark_error": dark_error}
    return replace(
        data if dark is None else noted(data, corrections=[DARK_READING]),
        counts=spread("readings", readings),
        background=spread("dark", 0.0 if dark is None else dark),
        analogue=Analogue(unit, **{name: spread(name, own) for name, own in known.items()}),
    )


def from_analysers(
    analysers: Sequence[Analyser],
    counts: ArrayLike,
    *,
    live_time_s: ArrayLike = 1.0,
    background: ArrayLike = 0.0,
    labels: Sequence[str] | None = None,
) -> DataSet:
    """Counts of shape (S, K) taken through known optics, one analyser per arm."""
    effects = [analyser.effects(len(np.asarray(counts))) for analyser in analysers]
    return _assemble(effects, counts, live_time_s, background, labels, analysers=tuple(analysers))


def _positive(operators: ArrayLike) -> Complex:
    array = np.asarray(operators, dtype=complex)
    array = array[:, None] if array.ndim == 3 else array
    if array.ndim != 4 or array.shape[-1] != array.shape[-2] or not array.size:
        raise InputError(
            f"Operators must have the shape (S, d, d) or (S, K, d, d), not {array.shape}."
        )
    slack = 1e-9 * np.abs(array).max()
    hermitian = np.abs(array - dagger(array)).max() <= slack
    if not hermitian or np.linalg.eigvalsh(array).min() < -slack:
        raise InputError("Every measurement operator must be Hermitian and positive.")
    return array


def _assemble(
    effects: Sequence[Complex],
    counts: ArrayLike,
    live_time_s: ArrayLike,
    background: ArrayLike,
    labels: Sequence[str] | None,
    **fields: Any,
) -> DataSet:
    try:
        given = np.array(counts, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("The counts must be numbers, equally many for each setting.") from None
    table = given[:, None] if given.ndim == 1 else given
    return DataSet(
        counts=table,
        effects=tuple(effects),
        live_time_s=_spread("live_time_s", live_time_s, (len(table),)),
        background=_spread("background", background, given.shape).reshape(table.shape),
        labels=tuple(labels or (str(number + 1) for number in range(len(table)))),
        **fields,
    )


def _spread(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Real:
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), shape).copy()
    except ValueError:
        raise InputError(f"{name} must be one number or have the shape {shape}.") from None
