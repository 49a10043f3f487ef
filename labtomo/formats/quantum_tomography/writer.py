"""Counts as one text file with data and settings, which every release of the package reads."""

import json
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats.quantum_tomography.assignments import OWN_PREFIX
from labtomo.formats.quantum_tomography.matrix import matrix_to_data, singles_columns
from labtomo.formats.tables.shots import are_parities
from labtomo.model.accidentals import accidentals
from labtomo.physics.arrays import Complex, Real


def to_text(data: DataSet) -> tuple[bytes, list[str]]:
    """The file, and a sentence on each thing that the format cannot hold."""
    if data.analogue:
        raise InputError(
            "Quantum-Tomography's format holds counts, and would take these analogue readings for "
            "such. Export them as CSV, JSON or npz."
        )
    if set(data.dims) != {2} or data.experiment != "state" or are_parities(data):
        raise InputError(
            "Quantum-Tomography's format holds state tomography of qubits only, and no "
            "expectation values. Export these counts as JSON or npz."
        )
    table = data if set(data.ports) in ({1}, {2}) else _one_outcome_per_row(data)
    matrix, values = _matrix_and_settings(table)
    losses = _losses(table, matrix, values)
    if data.has_bench:
        losses.append("It has no place for the tolerances of the optics.")
    if data.heralds is not None or data.dark_rates_hz:
        losses.append("It has no place for a herald's singles or for dark rates.")
    window, unapplied = _window(table)
    losses = [f"Exported in Quantum-Tomography's format. {loss}" for loss in losses]
    lines = {
        "tomo_input": f"np.array({_listed(matrix)})",
        "intensity": f"np.array({_listed(values['intensity'])})",
        "conf['NQubits']": len(table.dims),
        "conf['NDetectors']": table.ports[0],
        "conf['Crosstalk']": _listed(values["conf.crosstalk"]),
        "conf['Efficiency']": _listed(values["conf.efficiency"]),
        **window,
    }
    origin = data.origin
    marks = {
        "simulated": int(origin.simulated),
        "partial": int(origin.partial),
        "handedness": origin.handedness,
        "corrections": origin.corrections,
        "warnings": [*origin.warnings, *losses],
    } | ({"background": table.background.tolist()} if table.background.any() else {})
    # JSON's strings and lists are Python's too, so text stays text where the file is executed.
    lines |= {OWN_PREFIX + name: json.dumps(value) for name, value in marks.items()}
    # Release 1.2.0 fails on blank lines and comments.
    text = "".join(f"{name} = {value}\n" for name, value in lines.items())
    return text.encode("ascii"), losses + unapplied


def _one_outcome_per_row(data: DataSet) -> DataSet:
    """For arms with unequal numbers of detectors, which the format lacks."""
    rows, outcomes = np.divmod(np.arange(data.counts.size), data.counts.shape[1])
    ports = np.unravel_index(outcomes, data.ports)
    if data.crosstalk is not None:
        raise InputError("Quantum-Tomography's format cannot hold this crosstalk. Export as JSON.")
    return DataSet(
        counts=data.counts.reshape(-1, 1),
        effects=tuple(a[rows, p, None] for a, p in zip(data.effects, ports, strict=True)),
        live_time_s=data.live_time_s[rows],
        background=data.background.reshape(-1, 1),
        labels=tuple(data.labels[row] for row in rows),
        weights=None if data.weights is None else data.weights.reshape(-1, 1),
        singles=data.singles
        and tuple(a[rows, p, None] for a, p in zip(data.singles, ports, strict=True)),
    )


def _matrix_and_settings(data: DataSet) -> tuple[Complex, dict[str, Any]]:
    qubits, detectors = len(data.dims), data.ports[0]
    kets, responses = zip(*map(_ket_and_response, data.effects), strict=True)
    singles = np.zeros((data.settings, qubits * detectors))
    if data.singles:
        singles[:, singles_columns(qubits, detectors).ravel()] = np.hstack(data.singles)
    used = reduce(np.kron, responses)
    used = used if data.crosstalk is None else data.crosstalk @ used
    crosstalk = np.eye(data.dimension)
    crosstalk[: len(used)] = used / used.sum(axis=1, keepdims=True)
    sizes = np.einsum("skii->sk", data.operators).real
    efficiency = sizes.sum(axis=0) / sizes.sum(axis=0).max()
    intensity = sizes.sum(axis=1) / sizes.sum(axis=1).max()
    matrix = np.hstack([data.live_time_s[:, None], singles, data.counts, *kets])
    return matrix, {
        "intensity": _rounded(intensity).tolist(),
        "conf.efficiency": _rounded(efficiency).tolist(),
        "conf.crosstalk": _rounded(crosstalk).tolist(),
    }


def _ket_and_response(effects: Complex) -> tuple[Complex, Real]:
    """The first port's ket, (S, 2), and what each port sees of it and of its opposite."""
    vectors = np.linalg.eigh(effects[:, 0])[1][..., ::-1]
    response = np.einsum("sia,spij,sja->pa", vectors.conj(), effects, vectors).real
    # The package conjugates the H amplitude, which is harmless only if that is real.
    kets = vectors[..., 0]
    leading = np.where(np.abs(kets[:, :1]) > 1e-12, kets[:, :1], kets[:, 1:])
    return _rounded(kets * np.exp(-1j * np.angle(leading))), np.maximum(response, 0)


def _rounded(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(values.round(14) + 0.0)


def _losses(data: DataSet, matrix: Complex, values: dict[str, Any]) -> list[str]:
    read = matrix_to_data(matrix, values, "The export", singles_known=True).operators
    ours, theirs = (ops / np.abs(ops).sum() for ops in (data.operators, read))
    error = np.abs(ours - theirs).max() / np.abs(ours).max()
    changed = (
        "It has one crosstalk matrix and one set of efficiencies for all settings, which changed "
        f"the operators by up to {error:.2g} of their size."
    )
    return [changed] if error > 1e-9 else []


def _window(data: DataSet) -> tuple[dict[str, object], list[str]]:
    """The settings that come closest to the background, and what falls short of it."""
    lines: dict[str, object] = {"conf['Window']": 0, "conf['DoAccidentalCorrection']": "'no'"}
    ignored = "Quantum-Tomography will ignore the background, which only labtomo reads back."
    if not data.background.any():
        return lines, []
    if data.singles is None or data.heralds is not None or len(data.dims) == 1:
        return lines, [ignored]
    per_nanosecond = accidentals(data, 1e-9)
    if not per_nanosecond.sum(axis=0).all():
        return lines, [ignored]
    ratio = data.background.sum(axis=0) / per_nanosecond.sum(axis=0)
    window = (ratio ** (1 / (len(data.dims) - 1))).round(6)
    notes = []
    if not np.allclose(per_nanosecond * ratio, data.background, rtol=1e-3):
        notes.append("For Quantum-Tomography the background is approximated by accidentals.")
    # Release 1.2.0 switches the correction on for a bare yes only, and then needs a whole number.
    if len(window) == 1 and window[0].is_integer():
        return dict(zip(lines, (int(window[0]), "yes"), strict=True)), notes
    notes.append(
        "Quantum-Tomography 1.2.0 cannot read these windows from text and will leave accidentals "
        "out, unless you set Window and DoAccidentalCorrection after importing."
    )
    return dict(zip(lines, (_listed(window), "'yes'"), strict=True)), notes


def _listed(values: Any) -> str:
    if np.ndim(values):
        return "[" + ",".join(map(_listed, values)) + "]"
    value = complex(values)
    real, imaginary = (repr(part).removesuffix(".0") for part in (value.real, abs(value.imag)))
    return f"{real}{'-' if value.imag < 0 else '+'}{imaginary}j" if value.imag else real
