"""From the columns of a table to a data set."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from labtomo.data.dataset import DataSet, Experiment, Origin
from labtomo.errors import InputError
from labtomo.formats.checks import are_frequencies, check_size, with_whole_counts_checked
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.tables import settings, shots
from labtomo.formats.tables.angles import compare_with_labels, from_angles
from labtomo.formats.tables.cells import JOINT, MARKS, is_dark, number
from labtomo.formats.tables.columns import read_table
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.numbers import decimal_mark, read_numbers
from labtomo.formats.tables.readings import from_readings
from labtomo.formats.tables.roles import ABOUT, ANGLES
from labtomo.formats.tables.sheet import Sheet
from labtomo.formats.tables.table import Table, role
from labtomo.formats.text import listed, shorten
from labtomo.inference.experiments import KINDS
from labtomo.inference.experiments.bell import find_bell_test
from labtomo.inference.experiments.scans import find_fringes
from labtomo.model.corrections import noted, with_background
from labtomo.physics.arrays import Real

_LONGEST_GATE_S = 1e7
_FACT_VALUES: dict[str, dict[str, Any]] = {
    **{name: {"true": True, "false": False} for name in ("simulated", "partial", "prepared")},
    "handedness": {name: name for name in ("plus", "minus")},
    "experiment": {name: name for name in get_args(Experiment)},
}


class _Rows:
    """Reads the numbers of some rows of a table, with rates turned into counts."""

    def __init__(self, table: Table, indices: list[int], mark: str, options: ReadOptions) -> None:
        self.table = table.only(indices)
        self._mark, self._rates = mark, options["rates"]
        times = self.values("time")
        if times is not None and options["live_time_s"]:
            refuse(options, table.source, "a table with a column of times", "live_time_s")
        self.timed = times is not None or options["live_time_s"] is not None
        self.seconds = (
            np.full(len(indices), options["live_time_s"] or 1.0) if times is None else times
        )

    def numbers(self, columns: list[Column]) -> Real:
        return read_numbers(self.table, columns, self._mark)

    def values(self, kind: str) -> Real | None:
        columns = self.table.of(kind)
        return self.numbers(columns)[:, 0] if columns else None

    def counts(self, columns: list[Column]) -> Real:
        is_rate = np.array([self._rates or role(column).scale is not None for column in columns])
        if is_rate.any() and not self.timed:
            raise InputError(
                f"{self.table.source}: {columns[is_rate.argmax()].title} holds rates, and error "
                "bars need counts. Add a column of times, or give --live-time-s."
            )
        return self.numbers(columns) * np.where(is_rate, self.seconds[:, None], 1.0)


def table_to_data(sheet: Sheet, options: ReadOptions) -> tuple[DataSet, bool]:
    """The data set of a sheet, and whether its counting times are known."""
    table = read_table(sheet, options)
    try:
        data, timed = _built(table, options)
        lacks_shots = are_frequencies(data.counts) and not (options["shots"] or data.analogue)
        if sheet.header is not None and lacks_shots:
            raise InputError(
                f"{table.source} holds frequencies, whose error bars depend on how many shots "
                "each setting had. Give --shots N; or --readings-in, for a meter's readings."
            )
    except InputError as error:
        columns = (f"{title}: {meaning}" for title, meaning in table.understood().items())
        error.add_note(f"Understood so far: {listed(columns)}.")
        raise
    origin = replace(data.origin, record={**_about(table), "columns": table.understood()})
    return replace(data, origin=origin), timed


def _built(table: Table, options: ReadOptions) -> tuple[DataSet, bool]:
    mark = options["decimal"] or decimal_mark(table)
    marks = zip(*(column.cells for column in table.of("label", *ANGLES)), strict=True)
    dark = {index for index, cells in enumerate(marks) if any(map(is_dark, cells))}
    lit = [index for index in range(len(table.columns[0].cells)) if index not in dark]
    if not lit:
        raise InputError(f"{table.source} has only a dark row. Add the measured settings.")
    rows = _Rows(table, lit, mark, options)
    _check_times(rows)
    facts = _facts(rows.table)
    origin = Origin(
        source=table.source,
        simulated=facts.get("simulated", False),
        partial=facts.get("partial", False),
        handedness=facts.get("handedness", options["handedness"] or "plus"),
        corrections=facts["corrections"],
        warnings=facts["warnings"],
    )
    if table.of("expectation"):
        data = shots.from_expectations(table, mark, origin, options)
        return noted(data, warnings=table.warnings), rows.timed
    if table.of("mean_photons"):
        unused = ("bench", "plates", "half_window_ps", "shots")
        refuse(options, table.source, "a photon-number table", *unused)
        data = _photon_numbers(rows, origin)
    else:
        data = _polarization(rows, mark, origin, options)
        data = replace(data, **{n: facts[n] for n in ("experiment", "prepared") if n in facts})
    if table.unit:
        blocked = table.only(sorted(dark)) if dark else None
        data = from_readings(data, rows.table, blocked, mark, options)
        return noted(data, warnings=table.warnings), rows.timed
    if dark:
        data = _with_darks(data, _Rows(table, sorted(dark), mark, options))
    return with_whole_counts_checked(noted(data, warnings=table.warnings)), rows.timed


def _photon_numbers(rows: _Rows, origin: Origin) -> DataSet:
    table = rows.table
    columns = sorted(table.of("clicks"), key=lambda column: int(role(column).outcome))
    numbers = [int(role(column).outcome) for column in columns]
    if len(columns) < 2 or numbers != list(range(len(columns))):
        raise InputError(
            f"{table.source} has a column mean_photons, so it needs the columns n0, n1, ... "
            "without a gap, for the number of pulses that gave 0, 1, ... clicks."
        )
    if unused := table.of("background", "weight", "singles", "label", "counts"):
        table.warnings.append(f"Not used for a photon-number detector: {unused[0].title}.")
    counts = rows.counts(columns)
    means = rows.numbers(table.of("mean_photons"))[:, 0]
    return DataSet(
        counts=counts,
        effects=(np.ones((*counts.shape, 1, 1), dtype=complex),),
        live_time_s=rows.seconds,
        background=np.zeros_like(counts),
        labels=tuple(f"{mean:g}" for mean in means),
        mean_photons=means,
        experiment="photon-number",
        origin=origin,
    )


def _polarization(rows: _Rows, mark: str, origin: Origin, options: ReadOptions) -> DataSet:
    table = rows.table
    columns = table.of("counts")
    if table.of("operator"):
        measured = settings.from_operators(table, mark)
    else:
        digits = _check_outcomes(table, columns)
        angles = table.of(*ANGLES)
        if angles and (options["plates"] or options["bench"] or not table.of("label")):
            measured = from_angles(table, digits, mark, options)
            compare_with_labels(table, measured, digits, origin.handedness)
        else:
            refuse(options, table.source, "a table without plate angles", "plates")
            measured = settings.from_labels(table, digits, origin.handedness)
            if angles:
                has_both = table.of("qwp") and table.of("hwp")
                option = "--plates" if has_both else '--columns "ignore=NAME" for the labels'
                table.warnings.append(f"The labels were used; {option} uses the angles instead.")
    ports = [arm.shape[1] for arm in measured.effects]
    check_size(len(measured.labels), ports, [2] * len(ports), table.source)
    if np.prod(ports) != len(columns):
        raise InputError(
            f"{table.source} has {len(columns)} columns of counts, but its arms have "
            f"{' and '.join(map(str, ports))} detectors. It needs one for each combination."
        )
    # Readings take the place of these zeros once the settings are known.
    counts, trials = np.zeros((len(rows.seconds), len(columns))), None
    if not table.unit:
        counts = rows.counts(columns)
        counts, trials = shots.from_frequencies(table, counts, options) or (counts, None)
    heralds, passes = table.of("heralds"), rows.values("pass")
    data = DataSet(
        counts=counts,
        effects=measured.effects,
        live_time_s=rows.seconds,
        background=np.zeros_like(counts),
        labels=measured.labels,
        analysers=measured.analysers,
        heralds=rows.counts(heralds)[:, 0] if heralds else None,
        times_s=rows.values("elapsed"),
        passes=None if passes is None else passes.astype(np.int64),
        experiment="process" if table.of("input") else "state",
        prepared=bool(table.of("input")),
        origin=origin,
    )
    if measured.analysers and not table.unit:
        data = _with_kind(data, is_state_by_default=bool(table.of("qwp") and table.of("hwp")))
    if not table.unit and (stated := _by_outcome(table, "background", columns)):
        data = with_background(data, rows.counts(stated), "background")
    if stated := _by_outcome(table, "weight", columns):
        weights = np.broadcast_to(rows.numbers(stated), counts.shape).copy()
        data = noted(replace(data, weights=weights), corrections=["weights"])
    if trials is not None and len(columns) == 1 and np.ptp(pace := trials / rows.seconds):
        data = data.reweighted(pace[:, None] / pace.mean())
    if origin.corrections:
        data = replace(data, origin=replace(origin, analysis=data.origin.analysis))
    return replace(data, singles=None if table.unit else _singles(rows, ports))


def _with_kind(data: DataSet, *, is_state_by_default: bool) -> DataSet:
    """Angles may make up a Bell test, or fringes."""
    if not ((is_bell := find_bell_test(data)) or find_fringes(data)):
        return data
    kind: Experiment = "bell" if is_bell else "fringe"
    analysis = {"method": KINDS["state"].methods[0]} if is_state_by_default else {}
    return replace(data, experiment=kind, origin=replace(data.origin, analysis=analysis))


def _check_outcomes(table: Table, columns: list[Column]) -> int:
    """The number of qubits that the names of the count columns imply; 0 for a single column."""
    present = [role(column).outcome for column in columns]
    digits = max(map(len, present))
    expected = [f"{n:0{digits}b}" for n in range(2**digits)] if digits else [""]
    if present != expected:
        raise InputError(
            f"{table.source} has counts in {', '.join(column.title for column in columns[:16])}, "
            f"but it needs exactly {', '.join('c' + name for name in expected[:16])}. "
            '--columns names them, as in "c00=NAME,c01=NAME"; "counts=NAME" names a single one.'
        )
    return digits


def _by_outcome(table: Table, kind: str, counts: list[Column]) -> list[Column]:
    columns = table.of(kind)
    outcomes = [role(column).outcome for column in columns]
    shared = outcomes == [""] and kind == "weight"
    if columns and not shared and outcomes != [role(column).outcome for column in counts]:
        raise InputError(
            f"{table.source}: {columns[0].title} does not match the columns of counts. Give one "
            f'for each, such as {kind}_00, or leave it out with --columns "ignore=NAME".'
        )
    return columns


def _singles(rows: _Rows, ports: list[int]) -> tuple[Real, ...] | None:
    arms = rows.table.by_arm("singles")
    if [len(arm) for arm in arms] == ports:
        return tuple(rows.counts(arm) for arm in arms)
    if arms:
        rows.table.warnings.append(
            f"The singles in {arms[0][0].title} and beside it were not used: they must have one "
            "column for each detector of each arm, such as A0, A1, B0 and B1."
        )
    return None


def _with_darks(data: DataSet, dark: _Rows) -> DataSet:
    def rates(columns: list[Column]) -> Real:
        return np.asarray(dark.counts(columns).sum(axis=0) / dark.seconds.sum())

    if data.singles:
        data = replace(data, dark_rates_hz=tuple(map(rates, dark.table.by_arm("singles"))))
    if data.heralds is not None:
        data = replace(data, herald_dark_rate_hz=float(rates(dark.table.of("heralds"))[0]))
    expected = data.live_time_s[:, None] * rates(dark.table.of("counts"))
    return with_background(data, expected, "dark counts")


def _check_times(rows: _Rows) -> None:
    for column in rows.table.of("time"):
        cure = 'If it holds clock readings, give --columns "ignore=NAME".'
        if rows.seconds.max() > _LONGEST_GATE_S:
            index = int(rows.seconds.argmax())
            cause = f"{column.cells[index]} is too long for a counting time. {cure}"
            raise rows.table.error(column, index, cause)
        if not column.chosen and len(rows.seconds) > 3 and (np.diff(rows.seconds) > 0).all():
            rows.table.warnings.append(
                f"The time in {column.title} rises from each row to the next, and was taken for "
                f"the counting time. {cure}"
            )


def _about(table: Table) -> dict[str, Any]:
    """What an export says of its run."""
    about: dict[str, Any] = {c.kind or "": shorten(c.cells[0], 1000) for c in table.of(*ABOUT)}
    name, text = about.pop("scanned", ""), about.pop("scannedvalue", "")
    values = [value for mark in MARKS if (value := number(text, mark)) is not None]
    return about | ({"point": {name: values[0]}} if name and values else {})


def _facts(table: Table) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for name, values in _FACT_VALUES.items():
        for column in table.of(name):
            found = {cell.lower() for cell in column.cells}
            if len(found) == 1 and found <= set(values):
                facts[name] = values[found.pop()]
            elif name == "simulated" and "true" in found:
                facts[name] = True
            else:
                table.warnings.append(
                    f"Not used: {column.title}, which would have to hold one of "
                    f"{', '.join(values)} in every row."
                )
    for name in ("corrections", "warnings"):
        cells = [cell for column in table.of(name) for cell in column.cells if cell]
        parts = [shorten(part, 1000) for cell in cells for part in cell.split(JOINT)]
        facts[name] = tuple(dict.fromkeys(parts))[:50]
    return facts
