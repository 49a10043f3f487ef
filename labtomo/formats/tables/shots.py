"""Frequencies and expectation values, turned back into the counts that they came from."""

import numpy as np

from labtomo.data.dataset import DataSet, Origin
from labtomo.errors import InputError
from labtomo.formats.checks import are_frequencies, check_size
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.tables.cells import pauli_or_letters
from labtomo.formats.tables.numbers import decimal_mark, read_numbers
from labtomo.formats.tables.settings import ideal_effects
from labtomo.formats.tables.table import Table
from labtomo.formats.text import shorten
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import Handedness

# By how much the rounded frequencies of a basis may exceed 1.
_ROUNDING = 0.02
# By what factor a stated error may differ from that of the shots.
_SAME_ERROR = 1.5


def from_frequencies(table: Table, values: Real, options: ReadOptions) -> tuple[Real, Real] | None:
    """The counts (S, K) and the shots (S,), or None for raw `values` and without shots."""
    totals = values.sum(axis=1)
    is_whole_basis = values.shape[1] > 1
    is_percent = is_whole_basis and np.allclose(totals, 100, rtol=_ROUNDING / 2)
    is_certain = is_whole_basis and (totals == 1).all()
    if not (options["shots"] or are_frequencies(values) or is_percent or is_certain):
        for column in table.of("shots"):
            if column.cells != [f"{total:.0f}" for total in totals]:
                table.warnings.append(f"Not used: {column.title}, beside raw counts.")
        return None
    if (shots := _shots(table, options)) is None:
        return None
    if is_percent:
        values, totals = values / 100, totals / 100
    refuse(options, table.source, "a table of frequencies", "rates")
    if totals.max() > 1 + _ROUNDING:
        cause = (
            f"the row adds up to {totals.max():g}, so these are no frequencies. Raw counts need "
            "no shots: leave them out."
        )
        raise table.error(table.of("counts")[0], int(totals.argmax()), cause)
    return _whole(values * shots[:, None], _last_digit(values) * shots[:, None]), shots


def from_expectations(table: Table, mark: str, origin: Origin, options: ReadOptions) -> DataSet:
    """Each Pauli product as a measurement with two outcomes, its eigenvalues +1 and -1."""
    refuse(options, table.source, "a table of expectation values", "rates", "plates", "bench")
    table, labels = _products(table, mark)
    column = table.of("expectation")[0]
    values = read_numbers(table, [column], mark)[:, 0]
    if (beyond := np.abs(values) > 1).any():
        cause = (
            f"{values[beyond][0]:g} lies outside -1 to 1, so no counts give it. Give the values "
            "as measured, before any correction."
        )
        raise table.error(column, int(beyond.argmax()), cause)
    shots = _shots(table, options)
    errors = read_numbers(table, table.of("error"), mark)[:, 0] if table.of("error") else None
    fractions = (1 + np.outer(values, [1, -1])) / 2
    if shots is None:
        counts = fractions * _equivalent_shots(table, values, errors)[:, None]
    else:
        _compare_errors(table, np.sqrt((1 - values**2) / shots), errors)
        counts = _whole(fractions * shots[:, None], _last_digit(values) / 2 * shots[:, None])
    table.warnings.append(
        "Each expectation value was taken to come from shots of its own. If some share their "
        "shots, as XI and XX often do, the error bars are only rough: give the counts instead."
    )
    qubits = len(labels[0])
    check_size(len(labels), [2] * qubits, [2] * qubits, table.source)
    counts = np.pad(counts, ((0, 0), (0, 2**qubits - 2)))
    return DataSet(
        counts=counts,
        effects=tuple(_effects(arm, origin.handedness) for arm in zip(*labels, strict=True)),
        live_time_s=np.full(len(labels), options["live_time_s"] or 1.0),
        background=np.zeros_like(counts),
        labels=tuple(labels),
        crosstalk=_parity(qubits) if qubits > 1 else None,
        origin=origin,
    )


def are_parities(data: DataSet) -> bool:
    """Whether the counts are those of expectation values of several qubits."""
    return (
        data.crosstalk is not None
        and np.array_equal(data.crosstalk, _parity(len(data.dims)))
        and len(data.dims) > 1
    )


def _parity(qubits: int) -> Real:
    """The first two outcomes gather the clicks of even and of odd parity; the rest stay empty."""
    outcomes = np.arange(2**qubits)
    return np.asarray(np.equal.outer(outcomes, np.bitwise_count(outcomes) % 2), dtype=float)


def _shots(table: Table, options: ReadOptions) -> Real | None:
    if not (columns := table.of("shots")):
        shots = options["shots"]
        return np.full(len(table.columns[0].cells), float(shots)) if shots else None
    refuse(options, table.source, "a table with a column of shots", "shots")
    given = read_numbers(table, columns, options["decimal"] or decimal_mark(table, "shots"))[:, 0]
    if not given.all():
        raise table.error(columns[0], int(given.argmin()), "a setting needs shots. Delete the row.")
    return given


def _last_digit(values: Real) -> float:
    """The step to which the values were rounded; single precision keeps about six decimals."""
    steps = (10.0**-n for n in range(1, 6) if np.allclose(values, values.round(n), 0, 1e-7))
    return next(steps, 1e-6)


def _whole(counts: Real, step: Real) -> Real:
    """Whole counts, unless that changes them by more than their rounding did."""
    return counts.round() if (np.abs(counts - counts.round()) <= 0.51 * step).all() else counts


def _products(table: Table, mark: str) -> tuple[Table, list[str]]:
    """The table without the identity, which measures nothing, and each row's Pauli product."""
    columns = table.of("label")
    if not columns or table.of("input"):
        raise InputError(
            f"{table.source} holds expectation values, so it needs a column of Pauli products "
            "such as IX and ZZ, or --labels, and no column of inputs."
        )
    rows = zip(*(column.cells for column in columns), strict=True)
    labels = ["".join(pauli_or_letters(cell) or "?" for cell in row) for row in rows]
    for index, label in enumerate(labels):
        if set(label) - set("IZXY") or len(label) != len(labels[0]):
            cause = (
                f"'{shorten(columns[0].cells[index])}' is not a Pauli product like the others. "
                "Give one letter from IXYZ for each qubit."
            )
            raise table.error(columns[0], index, cause)
    kept = [index for index, label in enumerate(labels) if label.strip("I")]
    values = read_numbers(table, table.of("expectation"), mark)[:, 0]
    if not kept or not np.allclose(np.delete(values, kept), 1):
        raise InputError(
            f"{table.source}: the identity must have the expectation value 1, and other products "
            "beside it. Divide all the values by that of the identity."
        )
    return table.only(kept), [labels[index] for index in kept]


def _equivalent_shots(table: Table, values: Real, errors: Real | None) -> Real:
    if errors is None:
        raise InputError(
            f"{table.source} holds expectation values, whose error bars depend on how many shots "
            "each had. Give --shots N, or a column called shots or std_err."
        )
    column = table.of("error")[0]
    if (useless := (errors < 1e-7) | (errors**2 > 1 - values**2)).any():
        cause = "no number of shots gives this value such an error. Give --shots N."
        raise table.error(column, int(useless.argmax()), cause)
    table.warnings.append(
        f"The errors in {column.title} were taken for standard errors, and turned into the "
        "numbers of shots that would give them."
    )
    return (1 - values**2) / errors**2


def _compare_errors(table: Table, expected: Real, stated: Real | None) -> None:
    if stated is None or not expected.any():
        return
    ratio = np.sqrt((stated**2).sum() / (expected**2).sum())
    if not 1 / _SAME_ERROR < ratio < _SAME_ERROR:
        table.warnings.append(
            f"The errors in {table.of('error')[0].title} are {ratio:.2g} times those of the shots, "
            "and the shots were used. To use the errors, leave the shots out."
        )


def _effects(arm: tuple[str, ...], handedness: Handedness) -> Complex:
    """For I, the first port takes all the light."""
    effects = ideal_effects([letter.replace("I", "Z") for letter in arm], 2, handedness)
    effects[np.array(arm) == "I"] = [np.eye(2), np.zeros((2, 2))]
    return effects
