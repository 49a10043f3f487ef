"""The tomography procedures."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from labtomo.bench.spec import ArmSpec, BeamSpec, BenchSpec
from labtomo.errors import InputError, suggestion
from labtomo.options.measuring import InputsOptions, TwoQubitOptions
from labtomo.physics.states import BASES
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.parameters import with_parameters
from labtomo.procedures.settings import JAMES, PROJECTIONS, ROTATIONS, GoalLike, Setting
from labtomo.procedures.sweep import Sweep


class OneQubit(Sweep):
    """Six projections, or three bases with two detectors. A herald is used if there is one."""

    name = "one-qubit"
    arm_count = 1


@with_parameters(TwoQubitOptions)
class TwoQubit(Sweep):
    """36 projections with one detector per arm, 9 bases with two, or the 16 of James et al."""

    name = "two-qubit"
    arm_count = 2

    def settings(self, beams: Sequence[BeamSpec]) -> Sequence[Sequence[GoalLike]]:
        return JAMES if self.projections == "james" else super().settings(beams)


class ThreeQubit(Sweep):
    """216 projections with one detector per arm, or 27 bases with two."""

    name = "three-qubit"
    arm_count = 3


class FourQubit(Sweep):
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


PROCEDURES: dict[str, type[Measurement]] = {
    procedure.name: procedure
    for procedure in (
        OneQubit, TwoQubit, ThreeQubit, FourQubit, SelfConsistent, SelfConsistentTwoQubit,
        Process, Detector,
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
