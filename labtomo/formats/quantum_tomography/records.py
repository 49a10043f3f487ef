"""The JSON format, with one record per projection, as a data matrix with its settings."""

from functools import reduce
from itertools import product
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from labtomo.errors import InputError, suggestion
from labtomo.formats.documents import validate
from labtomo.formats.quantum_tomography.assignments import complex_number
from labtomo.formats.quantum_tomography.matrix import real_array, singles_columns
from labtomo.formats.text import shorten
from labtomo.physics.arrays import Complex


def _amplitude(value: object) -> complex:
    if (number := complex_number(str(value))) is None:
        raise ValueError('it must be a number such as 0.5 or "0.5j"')
    return number


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


Amplitude = Annotated[Any, BeforeValidator(_amplitude)]
Count = Annotated[float, BeforeValidator(_not_a_switch), Field(ge=0, le=1e15)]
Factor = Annotated[Count, Field(ge=1e-15)]


class _Open(BaseModel):
    model_config = ConfigDict(extra="allow", allow_inf_nan=False)


class _Record(_Open):
    basis: list[str]
    counts: list[Count]
    integration_time: Factor = 1.0
    relative_intensity: Factor | None = None
    detectors_used: list[Annotated[int, Field(ge=0)]] | None = None


class _Document(_Open):
    n_qubits: int = Field(ge=1, le=6)
    n_detectors_per_qubit: Literal[1, 2]
    n_measurements_per_qubit: Any = None
    measurement_states: dict[str, Annotated[list[Amplitude], Field(min_length=2, max_length=2)]]
    data: list[_Record] = Field(min_length=1)
    coincidence_window: Any = None
    relative_efficiency: Any = None
    crosstalk: Any = None


def records_to_matrix(raw: object, source: str) -> tuple[Complex, dict[str, Any], list[str]]:
    """The data matrix, the settings under the text format's names, and any warnings."""
    document = validate(_Document, raw, source)
    _check_records(document, source)
    qubits, detectors = document.n_qubits, document.n_detectors_per_qubit
    groups = _simultaneous(document, source) if detectors == 2 else [[r] for r in document.data]
    columns = singles_columns(qubits, detectors)
    rows = []
    for group in groups:
        singles = np.zeros(columns.size)
        for ports, record in zip(product(range(detectors), repeat=qubits), group, strict=True):
            if len(record.counts) > 1:
                singles[columns[range(qubits), ports]] = record.counts[:qubits]
        kets = [part for name in group[0].basis for part in document.measurement_states[name]]
        rows.append([group[0].integration_time, *singles, *(r.counts[-1] for r in group), *kets])
    values: dict[str, Any] = {"conf.crosstalk": _crosstalk(document, source)}
    if document.data[0].relative_intensity is not None:
        values["intensity"] = [group[0].relative_intensity for group in groups]
    for name, key in (("window", "coincidence_window"), ("efficiency", "relative_efficiency")):
        values[f"conf.{name}"] = _by_detectors(document, key, groups, source)
    extras = {name for part in (document, *document.data) for name in part.model_extra or ()}
    unused = (
        f"Not used, because the format has no such key: {shorten(', '.join(sorted(extras)), 200)}."
    )
    return np.array(rows, dtype=complex), values, [unused] if extras else []


def _check_records(document: _Document, source: str) -> None:
    qubits, states = document.n_qubits, document.measurement_states
    for name, amplitudes in states.items():
        if np.linalg.norm(amplitudes) < 1e-9:
            raise InputError(f"{source}: the state '{shorten(name)}' is zero. Give its amplitudes.")
    for index, record in enumerate(document.data):
        where = f"{source}: data[{index}]"
        for key in ("basis", "detectors_used"):
            if (entries := getattr(record, key)) is not None and len(entries) != qubits:
                raise InputError(f"{where}.{key} needs an entry for each of the {qubits} qubits.")
        if unknown := [name for name in record.basis if name not in states]:
            raise InputError(
                f"{where}.basis names '{shorten(unknown[0])}', which is not among the "
                f"measurement_states. {suggestion(unknown[0], states)}"
            )
        lengths = {1, 2**qubits - 1}
        if len(record.counts) not in lengths or len(record.counts) != len(document.data[0].counts):
            raise InputError(
                f"{where}.counts has {len(record.counts)} numbers. Every record needs the same "
                f"number, {' or '.join(map(str, sorted(lengths)))}, with the coincidences last."
            )
        if (record.relative_intensity is None) != (document.data[0].relative_intensity is None):
            raise InputError(f"{where}: give relative_intensity in every record or in none.")


def _simultaneous(document: _Document, source: str) -> list[list[_Record]]:
    """The records of each setting, in the order of the outcomes."""
    kets = {n: np.array(k) / np.linalg.norm(k) for n, k in document.measurement_states.items()}
    # A basis goes by the first name of a state that is one of its two.
    used = list(dict.fromkeys(name for record in document.data for name in record.basis))[:1000]
    overlaps = np.abs(
        np.array([kets[n] for n in used]).conj() @ np.array([kets[n] for n in used]).T
    )
    alike = (overlaps < 1e-3) | (overlaps > 1 - 1e-6)
    basis_of = dict(zip(used, alike.argmax(axis=1).tolist(), strict=True))
    outcomes = 2**document.n_qubits
    groups: list[list[_Record]] = []
    unfinished: dict[tuple[int | None, ...], list[_Record]] = {}
    for record in document.data:
        basis = tuple(basis_of.get(name) for name in record.basis)
        if basis not in unfinished or len(unfinished[basis]) == outcomes:
            groups.append([])
            unfinished[basis] = groups[-1]
        unfinished[basis].append(record)

    def ports(record: _Record, first: _Record) -> tuple[bool, ...]:
        pairs = zip(record.basis, first.basis, strict=True)
        return tuple(bool(abs(np.vdot(kets[a], kets[b])) < 0.5) for a, b in pairs)

    for group in groups:
        first = min(group, key=lambda record: record.detectors_used or [])
        by_ports = {ports(record, first): record for record in group}
        if len(by_ports) != outcomes or len({r.integration_time for r in group}) > 1:
            raise InputError(
                f"{source}: with two detectors per qubit, the record of {' '.join(first.basis)} "
                f"must be one of {outcomes} with the same integration_time, one for each "
                "combination of its states and their opposites."
            )
        group[:] = [by_ports[key] for key in sorted(by_ports)]
    return groups


def _by_detectors(
    document: _Document, key: str, groups: list[list[_Record]], source: str
) -> list[float] | None:
    """The entry of a matrix over detectors for each outcome."""
    array = real_array({key: getattr(document, key)}, key, source)
    if array is None or array.ndim < 2 or document.n_detectors_per_qubit == 1 == array.size:
        return None if array is None else list(array.ravel().tolist())
    qubits = document.n_qubits
    found = set()
    for group in groups:
        used = [record.detectors_used or range(qubits) for record in group]
        named = len(group) == 1 or all(record.detectors_used for record in group)
        if not named or array.ndim != qubits or (np.array(used) >= array.shape).any():
            raise InputError(
                f"{source}: {key} is looked up by each record's detectors_used, so it needs an "
                "entry for every pair of detectors, and every record needs detectors_used."
            )
        found.add(tuple(float(array[tuple(detectors)]) for detectors in used))
    if len(found) > 1:
        raise InputError(
            f"{source}: the settings use different detectors, so {key} has no single value for "
            "each outcome. Put the counts in a table with weight columns instead."
        )
    return list(found.pop())


def _crosstalk(document: _Document, source: str) -> list[Any] | None:
    array = real_array({"crosstalk": document.crosstalk}, "crosstalk", source)
    if array is not None and array.shape == (document.n_qubits, 2, 2):
        array = reduce(np.kron, array)
    return None if array is None or not array.ndim else list(array.tolist())
