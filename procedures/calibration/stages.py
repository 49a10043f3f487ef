"""Which stages a calibration has, and carrying them out in order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from labtomo.analysis.loading import load
from labtomo.analysis.runs import iso_time
from labtomo.bench.spec import BenchSpec
from labtomo.calibration.findings import Finding, RefusedError
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError, LabtomoError, suggestion
from labtomo.formats.calibration import Calibration, parse_calibration, part_name
from labtomo.formats.text import FilePath
from labtomo.inference.readings import in_terms_of_readings
from labtomo.inference.threads import one_blas_thread
from labtomo.options.declaration import checked, declared, split
from labtomo.options.keywords import keywords
from labtomo.options.measuring import CalibrateOptions, CurveOptions, Out, StageOptions
from labtomo.procedures.bench import Bench
from labtomo.procedures.calibration import stored
from labtomo.procedures.calibration.darks import measure_darks
from labtomo.procedures.calibration.delays import measure_delays
from labtomo.procedures.calibration.optics import calibrate_beam
from labtomo.procedures.calibration.result import CalibrationResult, IncompleteError, Keeper
from labtomo.procedures.calibration.scans import Scanner
from labtomo.procedures.events import Listener
from labtomo.procedures.measurement import dated_folder
from labtomo.store.writer import quoted, require_unused

# One scan calibrates all that is in a beam, so these names only choose the beams.
_KINDS = {
    "waveplates": ("quarter-wave", "half-wave"),
    "liquid-crystal": ("liquid-crystal",),
    "compensator": ("compensator",),
}
MEASURED = ("all", "darks", "delays", *_KINDS, "ports")
_STORED = ("self", "curve")

Stage = Callable[[Scanner], Finding]
Source = FilePath | DataSet


@keywords
def calibrate(
    what: str,
    bench: Bench,
    *,
    out: Out = None,
    sources: Source | Sequence[Source] = (),
    **options: Unpack[CalibrateOptions],
) -> CalibrationResult:
    """Calibrate into a new folder, on top of any calibration that `bench` has.

    The bench and its file are left as they were. If a stage is refused the others still run, and
    `IncompleteError` is raised at the end.

    Args:
        what: all, darks, delays, waveplates, liquid-crystal, compensator or ports, which are
            measured; or self or curve, which read `sources`.
        bench: An open `Bench`.
        sources: For self, runs, counts files or data sets; for curve, a vendor's table.
    """
    if what not in (*MEASURED, *_STORED):
        raise InputError(f"Cannot calibrate {what!r}. {suggestion(what, (*MEASURED, *_STORED))}")
    if not isinstance(bench, Bench):
        raise InputError("Give calibrate an open bench, as in labtomo.Bench('bench.toml').")
    given, reading = split(StageOptions, options)
    how = checked(StageOptions, given, "A calibration")
    folder = Path(out) if out else dated_folder(Path("calibrations"), what)
    require_unused(folder)
    listed = [sources] if isinstance(sources, str | PathLike | DataSet) else list(sources)
    result = _beginning(bench, folder)
    if what == "curve":
        stages = _curve_stage(bench.spec, listed, reading)
    elif what == "self":
        stages = _self_stage(bench, result, listed, reading)
    elif listed or reading:
        unfit = f"The option {min(reading)}" if reading else "A file"
        raise InputError(f"{unfit} is for 'calibrate self' or 'calibrate curve', not for {what}.")
    else:
        stages = _measured_stages(what, bench.spec, how, result)
    missing = list(dict.fromkeys([*result.calibration.missing, *stages]))
    result.calibration = result.calibration.model_copy(update={"missing": missing})
    names = [s.origin.source if isinstance(s, DataSet) else str(s) for s in listed]
    record = {"sources": names, "built_on": bench.calibration and bench.calibration.date}
    keeper = Keeper(result, plots=how["report"])
    _carry_out(stages, bench, keeper, how["dwell"], list(how["listeners"]), record)
    if result.refusals:
        lines = [f"{stage} was refused. {text}" for stage, text in result.refusals.items()]
        raise IncompleteError("\n".join([*lines, _what_is_kept(result)]), result)
    return result


def _carry_out(
    stages: Mapping[str, Stage],
    bench: Bench,
    keeper: Keeper,
    dwell_s: float,
    listeners: Sequence[Listener],
    record: Mapping[str, Any],
) -> None:
    result, earlier = keeper.result, bench.calibration
    try:
        for name, stage in stages.items():
            bench.calibration = result.calibration
            scanner = Scanner(bench, result.folder / name, dwell_s, listeners)
            date = iso_time(bench.clock.unix_time_s())
            try:
                with one_blas_thread():
                    finding = (
                        _with_meters(stage, scanner) if bench.rig.counter.unit else stage(scanner)
                    )
            except RefusedError as refusal:
                keeper.refuse(name, refusal, {**record, "date": date, "serials": scanner.serials})
                if name == "darks":  # Without light, nothing else can be measured either.
                    return
            else:
                keeper.accept(name, finding, {**record, "date": date, "serials": scanner.serials})
    except BaseException as cause:
        if result.findings and isinstance(cause, LabtomoError):
            raise type(cause)(f"{cause}\n{_what_is_kept(result)}") from cause
        if result.findings:
            cause.add_note(_what_is_kept(result))
        raise
    finally:
        bench.calibration = earlier


def _with_meters(stage: Stage, scanner: Scanner) -> Finding:
    """A stage's finding in the words of readings, with its channels named as a meter's."""
    try:
        finding = stage(scanner)
    except RefusedError as refusal:
        raise RefusedError(in_terms_of_readings(str(refusal)), refusal.panels) from None
    unit = scanner.bench.rig.counter.unit
    return replace(
        finding,
        values={part_name(part, unit): values for part, values in finding.values.items()},
        choices=list(map(in_terms_of_readings, finding.choices)),
        warnings=list(map(in_terms_of_readings, finding.warnings)),
    )


def _beginning(bench: Bench, folder: Path) -> CalibrationResult:
    """A result that holds what carries over from the bench's calibration."""
    date, wavelength_nm = iso_time(bench.clock.unix_time_s()), bench.described.wavelength_nm
    fresh = Calibration(
        date=date, wavelength_nm=wavelength_nm, simulated=bench.simulated, values={}
    )
    result = CalibrationResult(folder, fresh)
    if bench.calibration:
        _build_on(result, bench.calibration, bench)
    return result


def _build_on(result: CalibrationResult, earlier: Calibration, bench: Bench) -> None:
    # Taken over, foreign values would lose the stamp by which every run warns of them.
    if foreign := earlier.foreign_signs(bench.described, {}, bench.simulated):
        result.warnings.append(f"Nothing was taken over. The calibration was made {foreign[0]}.")
    else:
        kept = {key: getattr(earlier, key) for key in ("values", "serials", "missing")}
        result.calibration = result.calibration.model_copy(update=kept)


def _measured_stages(
    what: str, spec: BenchSpec, how: StageOptions, result: CalibrationResult
) -> dict[str, Stage]:
    def optics(name: str) -> Stage:
        def stage(scanner: Scanner) -> Finding:
            first = f"optics-{spec.arms[0].name}"
            if spec.preparation and name == spec.preparation.name and first in result.refusals:
                raise RefusedError(f"The preparation is measured through {first}, which failed.")
            dark_std_hz = {q.part: q.std for q in result.findings["darks"].quantities}
            return calibrate_beam(scanner, name, dark_std_hz, how["polarizer_tolerance_deg"])

        return stage

    stages: dict[str, Stage] = {} if what == "delays" else {"darks": measure_darks}
    if what == "delays" and spec.counter.unit:
        raise InputError("A meter finds no coincidences, so it has no delays to calibrate.")
    if what in ("all", "delays") and not spec.counter.unit:
        stages["delays"] = partial(measure_delays, max_delay_ps=round(1000 * how["max_delay_ns"]))
    if what not in ("darks", "delays"):
        beams = _chosen_beams(what, spec, how["arms"])
        stages |= {f"optics-{name}": optics(name) for name in beams}
    return stages


def _chosen_beams(what: str, spec: BenchSpec, arms: str | None) -> list[str]:
    """The arms come first, because the preparation is seen through one of them."""
    beams = [*spec.arms, *([spec.preparation] if spec.preparation and what != "ports" else [])]
    names = [beam.name for beam in beams]
    wanted = [name.strip() for name in arms.split(",")] if arms else names
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(f"The bench has no arm {unknown[0]!r}. {suggestion(unknown[0], names)}")
    chosen = [
        beam.name
        for beam in beams
        if beam.name in wanted
        and (what not in _KINDS or any(element.kind in _KINDS[what] for element in beam.elements))
    ]
    if not chosen:
        raise InputError(f"There is no {what.removesuffix('s')} element in {', '.join(wanted)}.")
    return chosen


def _curve_stage(
    spec: BenchSpec, sources: Sequence[Source], options: dict[str, Any]
) -> dict[str, Stage]:
    if len(sources) != 1 or isinstance(path := sources[0], DataSet):
        raise InputError("Name one table: labtomo calibrate curve FILE --element A.cell1 ...")
    if unfit := options.keys() - declared(CurveOptions):
        raise InputError(f"The option {min(unfit)} does not apply to a cell's table. Leave it out.")
    cell = stored.chosen_cell(spec, options.pop("element", None))
    return {f"curve-{cell}": lambda _: stored.from_vendor_table(spec, cell, path, **options)}


def _self_stage(
    bench: Bench, result: CalibrationResult, sources: Sequence[Source], options: dict[str, Any]
) -> dict[str, Stage]:
    if not sources:
        raise InputError("Name the tomograms: labtomo calibrate self RUN1 RUN2 ... --bench FILE")
    equal_purity = options.pop("equal_purity", False)
    if result.calibration.values:
        options["calibration"] = result.calibration
    tomograms = [
        s if isinstance(s, DataSet) else load(s, bench=bench.file, **options) for s in sources
    ]
    # The fit rests on the zeros that the runs were analysed with, so the result must hold them.
    theirs = tomograms[0].origin.record.get("calibration")
    if theirs and not result.calibration.values:
        _build_on(result, parse_calibration(theirs, tomograms[0].origin.source), bench)
    if any(data.origin.simulated for data in tomograms):
        result.calibration = result.calibration.model_copy(update={"simulated": True})
    return {
        "self": lambda scanner: stored.from_tomograms(scanner.bench.spec, tomograms, equal_purity)
    }


def _what_is_kept(result: CalibrationResult) -> str:
    if not result.findings:
        return f"Nothing was calibrated. What was seen is in {result.folder}."
    return (
        f"What was calibrated ({', '.join(result.findings)}) is kept in {result.folder}. "
        f"To build on it, add: --calibration {quoted(result.folder)}"
    )
