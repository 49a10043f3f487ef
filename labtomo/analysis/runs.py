"""From a run's rows to a data set, by the positions read back and the calibrated bench."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from math import prod
from typing import Any

import numpy as np

from labtomo.bench.dark_readings import with_dark_readings
from labtomo.bench.dead_time import with_dead_time
from labtomo.bench.detection import ChannelSpec
from labtomo.bench.motors import scanned_values
from labtomo.bench.optics import analyser, axes
from labtomo.bench.pairing import stated_corrections
from labtomo.bench.spec import ArmSpec, BeamSpec, BenchSpec
from labtomo.data.apparatus import Analyser
from labtomo.data.build import as_readings, from_analysers
from labtomo.data.dataset import DataSet, Origin
from labtomo.errors import InputError
from labtomo.formats.bench_file import parse_bench
from labtomo.formats.calibration import Calibration, parse_calibration
from labtomo.inference.experiments import KINDS
from labtomo.model.accidentals import chance_coincidences, manyfold_accidentals
from labtomo.physics.arrays import Real
from labtomo.store.records import Contents, Header, Layout, Row

#: The kind of a run's note that every result repeats, though it is no warning.
REMARK = "remark"


def run_dataset(
    contents: Contents,
    source: str,
    *,
    bench: BenchSpec | None = None,
    calibration: Calibration | None = None,
) -> DataSet:
    """The counts of a run. A `bench` or a `calibration` takes the place of the stored one."""
    header, rows = contents.header, contents.rows
    if header.plan.experiment is None:
        raise InputError(f"{source} is a calibration scan, which holds no state to reconstruct.")
    if not rows:
        raise InputError(f"{source} holds no finished setting yet. 'labtomo resume' continues it.")
    described = bench or parse_bench(header.bench, f"The bench of {source}")
    if calibration is None and header.calibration is not None:
        calibration = parse_calibration(header.calibration, f"The calibration of {source}")
    calibrated = calibration.apply(described) if calibration else described
    data = rows_dataset(header, calibrated, rows)

    warnings = [note.text for note in contents.notes if note.warning]
    is_partial = not (contents.finished or KINDS[header.plan.experiment].is_open_ended)
    if is_partial:
        planned = header.plan.total(len(rows))
        share = f"{len(rows)} of {planned}" if planned else len(rows)
        warnings.insert(0, f"This run is partial: it has {share} settings.")
    if calibration:
        serials = {name: device.get("serial", "") for name, device in header.devices.items()}
        warnings += calibration.mismatches(described, serials, header.simulated)
    warnings += _accidentals_check(header, calibrated, rows, data)
    origin = Origin(
        source=source,
        is_run=True,
        simulated=header.simulated,
        partial=is_partial,
        handedness=header.analysis.get("handedness", "plus"),
        corrections=_corrections(header, data, calibration is not None),
        warnings=tuple(warnings),
        analysis=header.analysis,
        record=_provenance(contents, described, calibration),
        notes=tuple(note.text for note in contents.notes if note.kind == REMARK),
    )
    return replace(data, origin=origin)


def rows_dataset(header: Header, bench: BenchSpec, rows: Sequence[Row]) -> DataSet:
    """The measurement model of some rows, on a bench with its calibration applied."""
    plan, layout = header.plan, header.layout
    arms, beams = _measured_beams(header, bench)
    seconds = np.array([row.live_time_s for row in rows])
    positions = dict(zip(layout.axes, np.array([row.positions for row in rows]).T, strict=True))
    standing = {axis: at for axis, at in header.standing.items() if at is not None}
    positions |= {axis: np.full(len(rows), at) for axis, at in standing.items()}
    if plan.scanned:
        positions |= scanned_values(bench, plan.scanned, positions)
    sweep: dict[str, Any] = {
        "times_s": np.array([row.start_unix_s - header.started_unix_s for row in rows]),
        "passes": np.array([row.pass_index for row in rows]),
        "experiment": plan.experiment or "state",
        "prepared": plan.prepared,
        "positions": positions,
    }
    is_set = [all(axis.name in layout.axes for axis in axes(beam)) for beam in beams]
    settings = from_analysers(
        [
            analyser(beam, positions, len(rows)) if known else _blind(beam)
            for beam, known in zip(beams, is_set, strict=True)
        ],
        np.zeros((len(rows), prod(len(arm.ports) for arm in arms))),
        live_time_s=seconds,
        labels=[row.label for row in rows],
    )
    if layout.unit:
        return _with_readings(replace(settings, **sweep), layout, arms[0], rows)
    all_singles = np.array([row.singles for row in rows], dtype=float)

    def singles(detectors: Sequence[ChannelSpec]) -> Real:
        return all_singles[:, [layout.channels.index(d.channel) for d in detectors]]

    dark_rates = tuple(np.array([d.dark_rate_hz for d in arm.ports]) for arm in arms)
    by_arm = tuple(singles(arm.ports) for arm in arms)
    if layout.groups:
        counts = np.array([row.coincidences for row in rows], dtype=float)
        herald = [singles([bench.herald])] if bench.herald else []
        background = _accidentals(header, bench, rows, [*herald, *by_arm], seconds)
    else:
        counts, background = by_arm[0], seconds[:, None] * dark_rates[0]
    has_singles = bool(layout.groups) and not plan.prepared
    data = replace(
        settings,
        counts=counts,
        background=background,
        singles=by_arm if has_singles else None,
        dark_rates_hz=dark_rates if has_singles else None,
        heralds=singles([bench.herald])[:, 0] if bench.herald else None,
        herald_dark_rate_hz=bench.herald.dark_rate_hz if bench.herald else 0.0,
        **sweep,
    )
    return with_dead_time(data, arms, bench.herald, by_arm)


def _with_readings(settings: DataSet, layout: Layout, arm: ArmSpec, rows: Sequence[Row]) -> DataSet:
    columns = [layout.channels.index(detector.channel) for detector in arm.ports]
    readings, scatter, samples = (
        np.array([getattr(row, name) for row in rows])[:, columns]
        for name in ("readings", "scatter", "independent_samples")
    )
    data = as_readings(settings, readings, layout.unit, scatter=scatter, samples=samples)
    return with_dark_readings(data, arm.ports)


def iso_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")


def _blind(beam: BeamSpec) -> Analyser:
    """For a beam that the run left alone: ports that favour no polarization."""
    ports = len(beam.ports) if isinstance(beam, ArmSpec) else 1
    return Analyser(beam.name, (), np.full((ports, 2), 0.5), 0.0, np.ones(ports), np.zeros(ports))


def _measured_beams(header: Header, bench: BenchSpec) -> tuple[list[ArmSpec], list[BeamSpec]]:
    """The run's arms, and the same with its preparation; refuses a bench of another shape."""
    plan, layout = header.plan, header.layout
    arms = [arm for arm in bench.arms if arm.name in plan.arms]
    preparation = [bench.preparation] if plan.prepared and bench.preparation else []
    beams: list[BeamSpec] = [*preparation, *arms]
    known = (*layout.axes, *header.standing)
    moved = {axis for axis in known if axis.split(".")[0] in {beam.name for beam in beams}}
    if layout.unit and bench.counter.unit != layout.unit:
        raise InputError(f"That bench is not this run's, whose meter read in {layout.unit}.")
    if (
        [arm.name for arm in arms] != list(plan.arms)
        or len(preparation) != plan.prepared
        or not {axis.name for beam in beams for axis in axes(beam)} == moved
        or bench.coincidence_groups(arms) != list(layout.groups)
        or not {detector.channel for detector in bench.detectors} <= set(layout.channels)
    ):
        raise InputError(
            f"That bench is not this run's, which has the arms {', '.join(plan.arms)}, the axes "
            f"{', '.join(layout.axes)} and the channels {list(layout.channels)}."
        )
    return arms, beams


def _accidentals(
    header: Header, bench: BenchSpec, rows: Sequence[Row], sides: Sequence[Real], seconds: Real
) -> Real:
    """Expected chance coincidences, shape (rows, groups). Darks are among the singles."""
    layout = header.layout
    width_s = bench.accidental_window_s(layout.half_window_ps, layout.window_ps)
    if layout.subgroups:
        parts = [*((channel,) for channel in layout.channels), *layout.subgroups]
        counts = np.array([(*row.singles, *row.partial_coincidences) for row in rows], dtype=float)
        return manyfold_accidentals(
            layout.groups, dict(zip(parts, counts.T, strict=True)), seconds, width_s
        )
    if len(layout.groups[0]) > 2 and all(row.delayed for row in rows):
        return np.array([row.delayed for row in rows], dtype=float)
    return chance_coincidences(sides, seconds, width_s)


def _accidentals_check(
    header: Header, bench: BenchSpec, rows: Sequence[Row], data: DataSet
) -> list[str]:
    layout = header.layout
    if layout.groups and len(layout.groups[0]) > 2 and not layout.subgroups:
        return [
            "This run did not count the coincidences of fewer detectors, so most kinds of "
            "accidentals are not allowed for, such as a true pair with a stray click in the last "
            "arm. They make the state look more mixed than it is. A new run with a time tagger "
            "counts them."
        ]
    if bench.repetition_rate_hz or not layout.groups or any(row.delayed is None for row in rows):
        return []
    seen = sum(sum(row.delayed or ()) for row in rows)
    expected = _delayed_expected(layout, rows) if layout.subgroups else data.background.sum()
    if abs(seen - expected) < 0.2 * expected + 6 * (expected + 1) ** 0.5:
        return []
    return [
        f"The delayed window saw {seen} accidentals, but the singles predict {expected:.0f}, which "
        "the analysis uses. If the source is pulsed, give the bench its repetition_rate_hz."
    ]


def _delayed_expected(layout: Layout, rows: Sequence[Row]) -> float:
    """The delayed window shifts the first channel of each group, and leaves the rest together."""
    columns = [(layout.channels.index(g[0]), layout.subgroups.index(g[1:])) for g in layout.groups]
    return sum(
        row.singles[first]
        * row.partial_coincidences[rest]
        * 1e-12
        * layout.window_ps
        / row.live_time_s
        for row in rows
        for first, rest in columns
    )


def _corrections(header: Header, data: DataSet, calibrated: bool) -> tuple[str, ...]:
    applied = {
        "calibration": calibrated,
        "accidentals" if header.layout.groups else "dark counts": data.background.any()
        and not data.analogue,
    }
    return (*(name for name, is_used in applied.items() if is_used), *stated_corrections(data))


def _motors(contents: Contents) -> dict[str, float | None]:
    """The reading of each axis that is no analyser's, and that stayed put throughout the run."""
    header, first = contents.header, contents.rows[0]
    held = {
        axis: first.positions[n]
        for n, axis in enumerate(header.layout.axes)
        if axis.partition(".")[0] not in header.plan.arms
        and all(row.requested[n] == first.requested[n] for row in contents.rows)
    }
    return {**header.standing, **held}


def _provenance(
    contents: Contents, bench: BenchSpec, calibration: Calibration | None
) -> dict[str, Any]:
    header = contents.header
    return {
        "id": header.id,
        "procedure": header.plan.procedure,
        "sample": header.sample,
        **({"parameters": header.parameters} if header.parameters else {}),
        **({"point": header.point} if header.point else {}),
        **({"motors": motors} if (motors := _motors(contents)) else {}),
        "started": iso_time(header.started_unix_s),
        "outcome": contents.ending.outcome if contents.ending else "not ended",
        "devices": header.devices,
        "versions": header.versions,
        "bench": bench.model_dump(exclude_none=True),
        "calibration": calibration.model_dump() if calibration else None,
        "events": [f"{iso_time(note.unix_s)} {note.text}" for note in contents.notes],
    }
