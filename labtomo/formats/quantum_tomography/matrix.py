"""The data matrix `tomo_input` with its settings, as a data set."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet, Origin
from labtomo.errors import InputError
from labtomo.formats.checks import check_size
from labtomo.model.accidentals import with_accidentals
from labtomo.model.corrections import noted
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.states import ket, projector

#: The number of qubits and of detectors per qubit, by the width of the matrix.
LAYOUTS = {1 + n * d + d**n + 2 * n: (n, d) for n in range(1, 7) for d in (1, 2)}

_SWITCH = {"yes": True, "true": True, "on": True, 1: True}
_SWITCH |= {"no": False, "false": False, "off": False, 0: False}


def singles_columns(qubits: int, detectors: int) -> Integer:
    """Where Quantum-Tomography looks for each detector's singles, shape (qubits, detectors)."""
    if detectors == 1 or qubits == 1:
        return np.arange(qubits * detectors).reshape(qubits, detectors)
    return np.array([[2 * n, 2 * n + 1] for n in range(qubits - 1, 1, -1)] + [[0, 2], [1, 3]])


def matrix_to_data(
    matrix: Complex, values: Mapping[str, Any], source: str, *, singles_known: bool = False
) -> DataSet:
    """Apply the settings in `values` (`intensity`, `conf.window`, ...) to a data matrix.

    `singles_known` says that the singles are in the order of `singles_columns` for certain.
    """
    qubits, detectors = _layout(matrix, values, source)
    check_size(len(matrix), [detectors] * qubits, [2] * qubits, source)
    measured = matrix[:, : -2 * qubits]
    if (bad := (measured.imag != 0) | (measured.real < 0)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"{source}, row {row + 1}, column {column + 1}: a time or a count must be real and "
            f"not negative, but this is {measured[row, column]:g}. Give the raw counts."
        )
    times, singles, counts = np.split(measured.real, [1, 1 + qubits * detectors], axis=1)
    kets = _kets(matrix, qubits, source)
    first = projector(kets)
    effects = np.stack([first, np.eye(2) - first], axis=2)[:, :, :detectors]
    data = DataSet(
        counts=counts,
        effects=tuple(effects[:, arm] for arm in range(qubits)),
        live_time_s=_times(times[:, 0], source),
        background=np.zeros_like(counts),
        labels=_labels(kets),
        origin=Origin(source=source),
    )
    if not np.allclose(first, projector(np.stack([kets[..., 0].conj(), kets[..., 1]], axis=-1))):
        warning = (
            "Some kets have a complex H amplitude. They were taken as listed; Quantum-Tomography "
            "1.2.0 conjugates that amplitude, so its result will differ."
        )
        data = noted(data, warnings=[warning])
    if singles.any():
        data = _with_singles(data, singles, singles_known)
    data = _with_efficiency(_with_intensity(data, values), values)
    return _with_crosstalk(_with_window(data, values, timed=bool(times.any())), values)


def real_array(values: Mapping[str, Any], name: str, source: str) -> Real | None:
    """A setting as an array without negative entries, or None where it is absent or unset."""
    value = values.get(name)
    if value in (None, "none", -1, []):
        return None
    try:
        array = np.array(value, dtype=complex)
    except (ValueError, TypeError, OverflowError):
        array = np.array(-1j)
    if array.imag.any() or not ((array.real >= 0) & (array.real < 1e15)).all():
        raise InputError(
            f"{source}: {name} must hold numbers that are not negative, in rows of equal length."
        )
    return array.real


def _layout(matrix: Complex, values: Mapping[str, Any], source: str) -> tuple[int, int]:
    width = matrix.shape[1]
    if width not in LAYOUTS:
        raise InputError(
            f"{source}: the data matrix has {width} columns, which fits no layout. One qubit has "
            "5 or 7 (one or two detectors) and two qubits have 8 or 13."
        )
    for name, found in zip(("conf.nqubits", "conf.ndetectors"), LAYOUTS[width], strict=True):
        if (stated := real_array(values, name, source)) is not None and (stated != found).any():
            raise InputError(
                f"{source}: the {width} columns of the data matrix mean that {name} is {found}, "
                "but the settings say otherwise. Name the right settings file with --settings-file."
            )
    return LAYOUTS[width]


def _kets(matrix: Complex, qubits: int, source: str) -> Complex:
    kets = matrix[:, -2 * qubits :].reshape(-1, qubits, 2)
    norms = np.linalg.norm(kets, axis=-1, keepdims=True)
    if (norms < 1e-9).any():
        row, qubit, _ = np.argwhere(norms < 1e-9)[0]
        raise InputError(
            f"{source}, row {row + 1}, column {matrix.shape[1] - 2 * (qubits - qubit) + 1}: the "
            f"ket of qubit {qubit + 1} is zero. Give its H and V amplitudes."
        )
    return np.asarray(kets / norms)


def _labels(kets: Complex) -> tuple[str, ...]:
    overlaps = np.abs(kets.conj() @ np.array([ket(letter) for letter in "HVDARL"]).T)
    if (overlaps.max(axis=-1) < 1 - 1e-6).any():
        return tuple(str(row + 1) for row in range(len(kets)))
    return tuple("".join("HVDARL"[n] for n in row) for row in overlaps.argmax(axis=-1))


def _times(times: Real, source: str) -> Real:
    if not times.any():
        return np.ones_like(times)
    if times.min() < 1e-15:
        raise InputError(
            f"{source}, row {times.argmin() + 1}, column 1: the time is zero. Delete the row if "
            "that setting was not measured."
        )
    return times


def _with_singles(data: DataSet, singles: Real, known: bool) -> DataSet:
    """Files differ in the order of their singles. An arm's total does not depend on its setting."""
    qubits, detectors = len(data.ports), data.ports[0]
    columns = np.arange(qubits * detectors)
    order = singles_columns(qubits, detectors)
    if not known and detectors == 2 and qubits > 1:
        rivals = [order, columns.reshape(qubits, 2)]
        if qubits > 2:
            rivals.append(columns.reshape(2, qubits).T)
        shares = singles / np.maximum(singles.sum(axis=1, keepdims=True), 1)
        spreads = [shares[:, rival].sum(axis=-1).std(axis=0).max() for rival in rivals]
        best, second = np.argsort(spreads)[:2]
        clear = 2 * spreads[best] < spreads[second]
        if not clear or best:
            order = rivals[best] if clear else order
            arms = "; ".join(f"{a + 2} and {b + 2}" for a, b in order)
            why = "their sums are steady" if clear else "Quantum-Tomography does; files differ"
            warning = f"The singles of each qubit were taken from columns {arms}, as {why}."
            data = noted(data, warnings=[warning])
    return replace(data, singles=tuple(singles[:, arm] for arm in order))


def _scaled(data: DataSet, factors: Real, name: str) -> DataSet:
    return noted(data.reweighted(factors), corrections=[name])


def _with_intensity(data: DataSet, values: Mapping[str, Any]) -> DataSet:
    """In these files the intensity stands for the whole exposure, unequal times included."""
    source, times = data.origin.source, data.live_time_s
    intensity = real_array(values, "intensity", source)
    if intensity is not None and intensity.ndim:
        intensity = intensity.ravel()
        if len(intensity) != data.settings or not intensity.all():
            raise InputError(
                f"{source}: intensity needs a number above zero for each of the {data.settings} "
                f"rows, but has {np.count_nonzero(intensity)}."
            )
        if np.ptp(intensity):
            per_second = intensity / times
            if np.allclose(per_second, per_second[0], rtol=1e-12, atol=0):
                return data
            return _scaled(data, (per_second / per_second.mean())[:, None], "intensity")
    if np.ptp(times):
        warning = (
            "The times are unequal and no intensities allow for that, so the times were used. "
            "Quantum-Tomography ignores them, and its result will differ."
        )
        return noted(data, warnings=[warning])
    return data


def _by_outcome(data: DataSet, values: Mapping[str, Any], name: str) -> Real | None:
    array, outcomes = real_array(values, name, data.origin.source), data.counts.shape[1]
    if array is None:
        return None
    # With one detector per qubit, files often carry the entries of the unused detectors too.
    if array.size not in (1, outcomes) and outcomes > 1:
        raise InputError(
            f"{data.origin.source}: {name} needs {outcomes} numbers, one for each column of "
            f"coincidences, but has {array.size}."
        )
    return np.resize(array.ravel(), outcomes) if array.size else None


def _with_efficiency(data: DataSet, values: Mapping[str, Any]) -> DataSet:
    efficiency = _by_outcome(data, values, "conf.efficiency")
    if efficiency is None or not np.ptp(efficiency):
        return data
    if not efficiency.all():
        raise InputError(f"{data.origin.source}: conf.efficiency must not hold a zero.")
    return _scaled(data, efficiency, "efficiencies")


def _with_crosstalk(data: DataSet, values: Mapping[str, Any]) -> DataSet:
    source, size = data.origin.source, data.dimension
    crosstalk = real_array(values, "conf.crosstalk", source)
    if crosstalk is None or not crosstalk.ndim or np.array_equal(crosstalk, np.eye(len(crosstalk))):
        return data
    used = crosstalk[: data.counts.shape[1]]
    if crosstalk.shape != (size, size) or not used.sum(axis=1).all():
        raise InputError(
            f"{source}: conf.crosstalk must be {size} by {size} with no row of zeros, but has the "
            f"shape {crosstalk.shape}."
        )
    used = used / used.sum(axis=1, keepdims=True)
    data = noted(data, corrections=["crosstalk"])
    if len(used) == size:
        return replace(data, crosstalk=used)
    return _leaking(data, used[0].reshape(data.dims))


def _leaking(data: DataSet, shares: Real) -> DataSet:
    """One detector per qubit that also sees `shares[i, j, ...]` of the other ports."""
    ports = [np.concatenate([arm, np.eye(2) - arm], axis=1) for arm in data.effects]
    arms = range(shares.ndim)
    own = [shares.sum(axis=tuple(other for other in arms if other != arm)) for arm in arms]
    if np.allclose(shares, np.prod(np.meshgrid(*own, indexing="ij"), axis=0), atol=1e-12):
        pairs = zip(own, ports, strict=True)
        return replace(data, effects=tuple(np.einsum("p,spij->sij", *p)[:, None] for p in pairs))
    # A leak that is no product of the arms' own needs joint operators.
    zeros = np.zeros((data.settings, data.dimension))
    both = DataSet(zeros, tuple(ports), np.ones(data.settings), zeros, data.labels)
    joint = np.einsum("k,skij->sij", shares.ravel(), both.operators)[:, None]
    warning = (
        "The crosstalk does not factor into one for each qubit, so the qubits were treated as one "
        "system, and figures of entanglement are left out."
    )
    return noted(replace(data, effects=(joint,), singles=None), warnings=[warning])


def _with_window(data: DataSet, values: Mapping[str, Any], timed: bool) -> DataSet:
    source = data.origin.source
    switch = values.get("conf.doaccidentalcorrection", "no")
    if isinstance(switch, list | dict) or switch not in _SWITCH:
        raise InputError(f"{source}: the switch for accidental correction must be yes or no.")
    window_ns = _by_outcome(data, values, "conf.window")
    possible = window_ns is not None and window_ns.any() and data.singles and timed
    if not _SWITCH[switch]:
        unused = "There is a coincidence window, but the settings leave accidental correction off."
        return noted(data, warnings=[unused] if possible else [])
    if window_ns is None or not possible or data.dimension == 2:
        warning = (
            "The settings ask for accidental correction, but none was made: it needs a window, "
            "times, singles and at least two qubits."
        )
        return noted(data, warnings=[warning])
    return with_accidentals(data, 1e-9 * window_ns)
