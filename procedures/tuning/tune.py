"""A tuning from its first tomogram to its last."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labtomo.awake import awake
from labtomo.bench.optics import Positions
from labtomo.errors import InputError, LabtomoError
from labtomo.files import make_folder
from labtomo.formats.presets import START, TRIALS, TUNED, require_new_preset
from labtomo.inference.result import Estimate, Target
from labtomo.physics.states import StateLike, density_matrix
from labtomo.procedures.bench import Bench
from labtomo.procedures.interrupts import Interrupted
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.tuning.elements import Elements, elements_of, tunable_axes
from labtomo.procedures.tuning.probes import Probes, Seen
from labtomo.procedures.tuning.strategy import Tuner
from labtomo.procedures.tuning.verdict import Verdict, whereabouts
from labtomo.report.numbers import of_metric
from labtomo.store.writer import quoted, require_unused

#: The simulated table of a tuning that names none.
SIMULATED_TABLE = "fibre"
# The counting time of the first tomogram and of all the probes, in units of the last tomogram's.
_BEFORE, _PROBES = 0.4, 2.4


@dataclass(frozen=True)
class Tuning:
    """What `tune` did. Positions are by axis, in each device's own unit.

    Attributes:
        folder: Holds the runs `before`, `steps` and `after`, and the presets of both ends.
        before: The tomogram at the `start`.
        after: The fresh tomogram at the final `positions`.
        preset: The file that holds those positions.
        remarks: What could not be mended and, if it ended worse, how to go back. They are among
            the warnings of `after`, and stay with its run.
        way_back: The command that takes the motors back to the `start`.
    """

    folder: Path
    before: Estimate
    after: Estimate
    start: Positions
    positions: Positions
    preset: Path
    remarks: tuple[str, ...]
    way_back: str

    @property
    def summary(self) -> str:
        """How the fidelity changed, in a sentence."""
        before, after = (of_metric(end.metrics["fidelity"]) for end in (self.before, self.after))
        return f"The fidelity went from {before} to {after}."

    def to_dict(self) -> dict[str, Any]:
        """The last tomogram's `to_dict`, with the rest under `tuning`."""
        own = {
            "folder": str(self.folder),
            "fidelity_before": self.before.to_dict()["metrics"]["fidelity"],
            "start": self.start,
            "positions": self.positions,
            "preset": str(self.preset),
            "remarks": list(self.remarks),
            "way_back": self.way_back,
        }
        return self.after.to_dict() | {"tuning": own}


def tomography_for(target: StateLike | Target | None) -> str:
    """The name of the procedure that measures a state of the target's size."""
    if target is None:
        raise InputError("A tuning needs the state to aim at. Give --target, such as phi+.")
    size = len(target.matrix if isinstance(target, Target) else density_matrix(target))
    if size not in (2, 4):
        raise InputError(f"A tuning takes a target of one or two qubits, not of dimension {size}.")
    return "one-qubit" if size == 2 else "two-qubit"


@awake()
def tune_table(
    bench: Bench,
    make: Callable[[Path], Measurement],
    folder: Path,
    *,
    elements: str | None,
    search: bool,
    save: str | None,
) -> Tuning:
    """`make` gives the tomography for a folder, with any positions to start from as `held`."""
    require_unused(folder)
    if save:
        require_new_preset(bench.described, bench.folder, save)
    first = make(folder / "before")
    arms = first.plan().arms
    tuned = tunable_axes(bench, arms, elements)
    found = bench.where() | first.held
    if lost := [axis.name for axis in tuned if axis.name not in found]:
        raise InputError(
            f"{lost[0]} cannot tell where it stands, so there would be no way back. Give it a "
            "position to start from, with --set or --preset."
        )
    chosen = elements_of(bench, arms, tuned, found, search=search)
    start = {axis: found[axis] for axis in (*chosen.ranges, *first.held)}
    bench.rig.require_within_limits(start)
    make_folder(folder)
    bench.save_preset(folder / START, start)
    table = quoted(bench.file) if bench.file else "FILE"
    way_back = f"labtomo move --bench {table} --preset {quoted(folder / START)}"
    try:
        before, positions, remarks = _choose(bench, first, chosen, found, start, folder)
        preset = bench.save_preset(folder / TUNED, positions)
        last = make(folder / "after")
        verdict = Verdict(before, chosen, positions, bench.rig.limits, way_back, remarks)
        last.held, last.when_counted = positions, verdict.note
        after = last.run()
    except Interrupted as stop:
        where = _where_it_stopped(bench, start, way_back)
        raise Interrupted(f"Stopped. The steps so far are in {folder}.\n{where}", folder) from stop
    except BaseException as error:
        error.add_note(_where_it_stopped(bench, start, way_back))
        raise
    preset = bench.save_preset(save, positions) if save else preset
    return Tuning(folder, before, after, start, positions, preset, tuple(verdict.remarks), way_back)


def _choose(
    bench: Bench,
    first: Measurement,
    elements: Elements,
    found: Positions,
    start: Positions,
    folder: Path,
) -> tuple[Estimate, Positions, list[str]]:
    """The first tomogram, the positions that the probes lead to, and any remarks on the way."""
    plan = first.plan()
    tomogram_s = plan.passes * sum(step.dwell_s for step in plan.steps)
    first.held, first.report = start, False
    first.dwell = max(round(_BEFORE * first.dwell, 3), 0.001)
    before = first.run()
    if before.details.get("no_signal"):
        raise InputError("The first tomogram shows no signal. Check the light, or count longer.")
    assert before.target
    tuner = Tuner(elements, before.target.matrix, Seen.of(found, before.data), _PROBES * tomogram_s)
    shared = {name: getattr(first, name) for name in ("arms", "sample", "listeners")}
    probes = Probes(
        tuner.probes(),
        len(plan.arms),
        list(start),
        bench=bench,
        out=folder / TRIALS,
        report=False,
        **shared,
    )
    probes.run()
    return before, {axis: probes.outcome[axis] for axis in start}, tuner.remarks


def _where_it_stopped(bench: Bench, start: Positions, way_back: str) -> str:
    try:
        found = bench.where(start)
    except (LabtomoError, KeyboardInterrupt):
        found = {}
    return whereabouts(found, way_back)
