"""What a procedure asks for next, and how that becomes positions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from labtomo.bench.optics import Positions, axes
from labtomo.bench.spec import BeamSpec
from labtomo.errors import InputError, suggestion
from labtomo.options.declaration import Option, checked_value, declared
from labtomo.options.measuring import MeasurementOptions
from labtomo.procedures.rig import Rig
from labtomo.procedures.route import nearest_positions
from labtomo.procedures.settings import GoalLike, as_setting, label
from labtomo.store.records import PlacedStep

_POSITION, _TEXT = Option("", annotation=float), Option("", annotation=str)
_PASS = Option("", annotation=int, limits={"ge": 0})


@dataclass(frozen=True, eq=False)
class Step:
    """One gate that a procedure asks for.

    The first step of a run sets every axis that the run uses. After that, whatever a step leaves
    out stays where it was.

    Attributes:
        goals: One for each beam, or None to leave that beam to `positions`. A goal is a projection
            (H, V, D, A, R, L, T1 to T4), a basis (Z, X, Y), a rotation (U1 to U10), a polarizer's
            angle in degrees, or a ket: its amplitudes of H and V. An arm sends the ket to its first
            detector, and a preparation makes it. `{"qwp": 45, "hwp": 0}` gives the plates' angles.
        positions: Axes such as `A.hwp.rotator`, in their devices' own units.
        dwell_s: The length of the gate; by default the procedure's `dwell`.
        label: A name for the setting. Steps with the same label are taken as repeats.
        pass_index: The pass that it belongs to, from 0. Passes are compared, to find any drift.
    """

    goals: Sequence[GoalLike | None] | None = None
    positions: Mapping[str, float] = field(default_factory=dict)
    dwell_s: float | None = None
    label: str = ""
    pass_index: int = 0


@dataclass
class Placer:
    """Places the steps of one run, with its defaults. The axes in `held` keep their positions."""

    rig: Rig
    beams: Sequence[BeamSpec]
    dwell_s: float
    keep_tags: bool = False
    held: Mapping[str, float] = field(default_factory=dict)
    #: Whether the beams' axes may be left alone, since no matrix is sought.
    may_stand: bool = False
    _meanings: dict[str, str] = field(default_factory=dict)

    def place(self, step: Step | PlacedStep, last: PlacedStep | None) -> PlacedStep:
        """The step that follows `last`. One that cannot be taken is refused, and nothing moves."""
        if not isinstance(step, Step | PlacedStep):
            raise InputError(f"next_step must return a Step or None, not {step!r}.")
        placed = self._placed(step, last) if isinstance(step, Step) else step
        if held := [axis for axis, at in self.held.items() if placed.positions.get(axis) != at]:
            raise InputError(f"The procedure sets {held[0]} itself; it cannot be held.")
        of_beams = [axis.name for beam in self.beams for axis in axes(beam) if not self.may_stand]
        needed = last.positions if last else of_beams
        if unset := [axis for axis in needed if axis not in placed.positions]:
            raise InputError(
                f"The first step leaves {unset[0]} unset. Give it a position, or its beam a goal."
            )
        if last and (new := [axis for axis in placed.positions if axis not in needed]):
            raise InputError(
                f"Every setting of a run stores the same axes, so {new[0]} cannot join it now. "
                "Give it a position in the first step too."
            )
        self.rig.require_within_limits(placed.positions)
        if self.remember(placed) != self._name(placed.goals, placed.positions):
            raise InputError(
                f"The label {placed.label!r} already names another setting, and the analysis would "
                "take the two for repeats. Give each setting its own label, or none."
            )
        return placed

    def remember(self, step: PlacedStep) -> str:
        """Note what a step's label stands for. Gives the setting that had the label first."""
        return self._meanings.setdefault(step.label, self._name(step.goals, step.positions))

    def _placed(self, step: Step, last: PlacedStep | None) -> PlacedStep:
        given = [None] * len(self.beams) if step.goals is None else step.goals
        goals, raw = list(as_setting(given, len(self.beams))), self._checked(step.positions)
        here = last.positions if last else dict(self.held)
        positions = here | raw
        for number, beam in enumerate(self.beams):
            moved = [axis.name for axis in axes(beam) if axis.name in raw]
            if goals[number] and moved:
                raise InputError(
                    f"A step gives {beam.name} a goal, and {moved[0]} a position. Give only one."
                )
            if goals[number]:
                positions |= nearest_positions(self.rig, beam, goals[number], here)
            elif last and not moved:
                goals[number] = last.goals[number]
        dwell_s = self.dwell_s if step.dwell_s is None else step.dwell_s
        return PlacedStep(
            label=checked_value("label", _TEXT, step.label) or self._name(goals, positions),
            goals=tuple(goals),
            positions=positions,
            dwell_s=checked_value("dwell_s", declared(MeasurementOptions)["dwell"], dwell_s),
            keep_tags=self.keep_tags,
            pass_index=checked_value("pass_index", _PASS, step.pass_index) or None,
        )

    def _checked(self, positions: Mapping[str, float]) -> Positions:
        if unknown := [str(axis) for axis in positions if axis not in self.rig.axes]:
            hint = suggestion(unknown[0], self.rig.axes)
            raise InputError(f"The bench has no axis {unknown[0]!r}. {hint}")
        return {axis: checked_value(axis, _POSITION, at) for axis, at in positions.items()}

    def _name(self, goals: Sequence[str], positions: Positions) -> str:
        """Such as `HD`, or `- D at 0, 22.5` with the positions that no goal accounts for."""
        aimed = {beam.name for beam, goal in zip(self.beams, goals, strict=True) if goal}
        raw = [a for a in self.rig.axes if a in positions and a.partition(".")[0] not in aimed]
        places = ", ".join(f"{positions[axis]:g}" for axis in raw)
        return f"{label(goals)} at {places}" if raw else label(goals)
