"""The tomography procedures, and the list of all that `labtomo run` offers."""

from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from labtomo.bench.spec import ArmSpec, BeamSpec, BenchSpec
from labtomo.errors import InputError, suggestion
from labtomo.formats.projections import read_projections
from labtomo.options.measuring import InputsOptions, ProjectionsOptions
from labtomo.physics.states import BASES
from labtomo.procedures.adaptive import AdaptableSweep
from labtomo.procedures.chsh import Chsh
from labtomo.procedures.dip import Dip
from labtomo.procedures.fringe import Fringe
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.parameters import with_parameters
from labtomo.procedures.settings import (
    JAMES,
    PROJECTIONS,
    ROTATIONS,
    TETRAHEDRON,
    GoalLike,
    Setting,
)
from labtomo.procedures.steps import Step
from labtomo.procedures.sweep import Sweep


@with_parameters(ProjectionsOptions)
class _State(AdaptableSweep):
    """A state, from a named set of projections or from those of a file."""

    def settings(self, beams: Sequence[BeamSpec]) -> Iterable[Sequence[GoalLike] | Step]:
        named: dict[str, Iterable[Sequence[GoalLike] | Step]] = {
            "all": super().settings(beams),
            "tetrahedron": product(TETRAHEDRON, repeat=len(beams)),
            **({"james": JAMES} if len(beams) == 2 else {}),
        }
        if self.projections.lower() in named:
            return named[self.projections.lower()]
        if not Path(self.projections).suffix and not Path(self.projections).exists():
            raise InputError(
                f"{self.name} has no projections {self.projections!r}, and there is no such file. "
                f"{suggestion(self.projections, named)}"
            )
        settings = read_projections(self.projections, self.analysis.get("handedness") or "plus")
        if wrong := [len(setting) for setting in settings if len(setting) != len(beams)]:
            raise InputError(
                f"{self.projections} has a setting for {wrong[0]} arm(s), but {self.name} "
                f"measures {len(beams)}."
            )
        return settings


class OneQubit(_State):
    """Six projections, or three bases with two detectors. A herald is used if there is one."""

    name = "one-qubit"
    arm_count = 1


class TwoQubit(_State):
    """36 projections with one detector per arm, 9 bases with two, or the 16 of James et al."""

    name = "two-qubit"
    arm_count = 2


class ThreeQubit(_State):
    """216 projections with one detector per arm, or 27 bases with two."""

    name = "three-qubit"
    arm_count = 3


class FourQubit(_State):
    """1296 projections with one detector per arm, or 81 bases with two."""

    name = "four-qubit"
    arm_count = 4


class SelfConsistent(Sweep):
    """The ten rotations of Stephens et al., which give the state and the detector together."""

    name = "self-consistent"
    arm_count = 1
    experiment = "self-consistent"

    def settings(self, beams: Sequence[BeamSpec]) -> list[Setting]:
        return [(rotation,) for rotation in ROTATIONS]

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        (arm,) = self.chosen_arms(bench, 1)
        if len(arm.detectors) == 1 and bench.herald is None:
            raise InputError(f"{self.name} needs two detectors in arm {arm.name}, or a herald.")
        return [arm]


class SelfConsistentTwoQubit(Sweep):
    """Ten rotations for each detector, conditioned on the other arm, then nine for the state."""

    name = "self-consistent-two-qubit"
    arm_count = 2
    experiment = "self-consistent"

    def settings(self, beams: Sequence[BeamSpec]) -> list[Setting]:
        if any(isinstance(arm, ArmSpec) and len(arm.detectors) == 1 for arm in beams):
            raise InputError(f"{self.name} needs two detectors in each arm.")
        return [*product(ROTATIONS, ["U1"]), *product(["U1"], ROTATIONS), *product(BASES, BASES)]


@with_parameters(InputsOptions)
class Process(Sweep):
    """A one-qubit channel, from six prepared inputs or from one half of an entangled pair."""

    name = "process"
    arm_count = 1
    experiment = "process"

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        if self.inputs == "entangled":
            return [*self.chosen_arms(bench, 2)]
        advice = " To use one half of an entangled pair instead, give --inputs entangled."
        return [_preparation(bench, self.name, advice), *self.chosen_arms(bench, 1)]

    def simulated_table(self) -> dict[str, Any]:
        pair = {"arms": 2, "preparation": False, "state": "phi+"}
        return super().simulated_table() | (pair if self.inputs == "entangled" else {})


class Detector(Sweep):
    """The POVM of an arm that is set to H and V, from six prepared inputs."""

    name = "detector"
    arm_count = 1
    experiment = "detector"

    def settings(self, beams: Sequence[BeamSpec]) -> list[Setting]:
        return list(product(PROJECTIONS, ["Z"]))

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        return [_preparation(bench, self.name), *self.chosen_arms(bench, 1)]


#: The built-in procedures by name.
PROCEDURES: dict[str, type[Measurement]] = {
    procedure.name: procedure
    for procedure in (
        OneQubit, TwoQubit, ThreeQubit, FourQubit, SelfConsistent, SelfConsistentTwoQubit,
        Process, Detector, Chsh, Fringe, Dip,
    )
}  # fmt: skip


def find_procedure(procedure: str | type[Measurement]) -> type[Measurement]:
    if not isinstance(procedure, str):
        is_class = isinstance(procedure, type) and issubclass(procedure, Measurement)
        if not (is_class and hasattr(procedure, "name") and hasattr(procedure, "arm_count")):
            raise InputError(
                "A procedure is a name, or a subclass of Measurement or Sweep that sets name and "
                f"arm_count. {procedure!r} is neither."
            )
        return procedure
    if procedure not in PROCEDURES:
        hint = suggestion(procedure, PROCEDURES)
        raise InputError(f"There is no procedure {procedure!r}. {hint}")
    return PROCEDURES[procedure]


def _preparation(bench: BenchSpec, procedure: str, advice: str = "") -> BeamSpec:
    if bench.preparation is None:
        raise InputError(f"{procedure} needs a [preparation] in the bench file.{advice}")
    return bench.preparation
