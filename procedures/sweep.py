"""The base of every tomography procedure."""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, ClassVar

from pymeasure.experiment import Procedure

from labtomo.analysis.stored import analysis_to_store, conclude
from labtomo.bench.spec import ArmSpec, BeamSpec, BenchSpec
from labtomo.data.dataset import Experiment
from labtomo.errors import InputError
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate
from labtomo.options.analysis import AnalysisOptions
from labtomo.options.declaration import checked_given, require_known
from labtomo.options.measuring import MeasurementOptions, SweepOptions
from labtomo.procedures.acquisition import record_run
from labtomo.procedures.bench import Bench
from labtomo.procedures.events import Counted, Event, Listener
from labtomo.procedures.interrupts import Interrupted
from labtomo.procedures.parameters import checked_parameter, with_parameters
from labtomo.procedures.route import fastest_route, textbook_route
from labtomo.procedures.settings import GOALS, Setting, complete_settings, label
from labtomo.procedures.warm_up import WarmUp
from labtomo.store.records import Plan, Step
from labtomo.store.writer import require_unused

_ROUTES = {"fastest": fastest_route, "textbook": textbook_route}


@with_parameters(MeasurementOptions)
@with_parameters(SweepOptions)
class Sweep(Procedure):  # type: ignore[misc]
    """A tomography sweep. `run` is the blocking call; PyMeasure's `Worker` can run it too.

    A subclass sets `name` and `arm_count`, and may override `settings`.

    Args:
        bench: The table. It is left open.
        out: The new run folder; by default a dated one under `runs`.
        analysis: The method, target, seed, handedness and options of the inline analysis.
        listeners: Called with each event, in order, on a thread of their own.
        parameters: Values for the class's PyMeasure parameters.
    """

    name: ClassVar[str]
    arm_count: ClassVar[int]
    experiment: ClassVar[Experiment] = "state"

    DATA_COLUMNS: ClassVar[list[str]] = ["Setting", "Singles per second", "Coincidences per second"]

    def __init__(
        self,
        bench: Bench | None = None,
        *,
        out: FilePath | None = None,
        analysis: Mapping[str, Any] | None = None,
        listeners: Iterable[Listener] = (),
        **parameters: Any,
    ) -> None:
        super().__init__(**parameters)
        require_known(parameters, self._parameters, f"The procedure {self.name}")
        self.bench, self.out = bench, out
        self.analysis, self.listeners = dict(analysis or {}), list(listeners)
        #: Positions of other axes, held throughout the sweep.
        self.held: dict[str, float] = {}
        #: Where this sweep stands in a series, for the record.
        self.point: dict[str, float] = {}
        #: The run folder and the result, once there are any.
        self.folder: Path | None = None
        self.estimate: Estimate | None = None

    def settings(self, beams: Sequence[BeamSpec]) -> list[Setting]:
        """One tuple per setting, with a goal for each beam.

        A goal is a projection (H, V, D, A, R, L), a basis (Z, X, Y) or a rotation (U1 to U10).
        """
        return complete_settings(beams)

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        """The beams that the sweep sets: any preparation, then the measured arms."""
        return [*self.chosen_arms(bench, self.arm_count)]

    def chosen_arms(self, bench: BenchSpec, number: int) -> list[ArmSpec]:
        """The arms named by the parameter `arms`, or else the bench's first ones."""
        names = [name.strip() for name in self.arms.split(",") if name.strip()]
        arms = [arm for arm in bench.arms if arm.name in names] if names else bench.arms[:number]
        if len(arms) != number or (names and names != [arm.name for arm in arms]):
            raise InputError(
                f"{self.name} takes {number} of the bench's arms, in the bench's order. "
                f"This bench has {', '.join(arm.name for arm in bench.arms)}."
            )
        return arms

    def plan(self) -> Plan:
        """The positions of one pass. Nothing is opened or moved."""
        for name, parameter in self._parameters.items():
            setattr(self, name, checked_parameter(name, parameter, getattr(self, name)))
        bench = self._bench()
        beams = self.beams(bench.spec)
        settings = [tuple(setting) for setting in self.settings(beams)]
        if not settings or any(len(s) != len(beams) or set(s) - set(GOALS) for s in settings):
            raise InputError(f"Each setting needs {len(beams)} goals from {', '.join(GOALS)}.")
        steps = [
            Step(
                label=label(setting),
                goals=setting,
                positions=self.held | positions,
                dwell_s=self.dwell,
                keep_tags=self.keep_tags,
            )
            for setting, positions in _ROUTES[self.order](bench.rig, beams, settings)
        ]
        if any(self.held.items() - step.positions.items() for step in steps):
            raise InputError(f"{self.name} sets {', '.join(self.held)} itself; it cannot be held.")
        return Plan(
            procedure=self.name,
            experiment=self.experiment,
            arms=tuple(beam.name for beam in beams if isinstance(beam, ArmSpec)),
            prepared=not isinstance(beams[0], ArmSpec),
            steps=tuple(steps),
            passes=self.passes,
            precision=self.precision or None,
            time_limit_s=self.time_limit if self.precision else None,
        )

    def run(self) -> Estimate:
        """Measure, store and analyse. Ctrl+C raises `Interrupted`, which names the folder."""
        plan = self.plan()
        dims = (2,) * len(plan.steps[0].goals)
        given = checked_given(AnalysisOptions, self.analysis, "The analysis")
        analysis = analysis_to_store(self.experiment, dims, **given)
        if plan.precision and not analysis["target"]:
            raise InputError("The precision is that of the fidelity, so it needs a target.")
        self.folder = Path(self.out) if self.out else dated_folder(Path("runs"), self.name)
        require_unused(self.folder)
        # Some controllers tell their limits only when asked.
        bench, limits = self._bench(), self._bench().rig.limits
        with bench.reserved():
            bench.rig.connect(plan.axes)
        plan = plan if bench.rig.limits == limits else self.plan()
        warm_up = WarmUp(analysis["method"], report=self.report)
        contents = record_run(
            bench,
            plan,
            self.folder,
            sample=self.sample,
            point=self.point,
            analysis=analysis,
            listeners=[warm_up, self._emit_counts, *self.listeners],
            should_stop=self.should_stop,
        )
        warm_up.wait()
        self.estimate = conclude(contents, self.folder, report=self.report)
        return self.estimate

    def execute(self) -> None:
        """What PyMeasure's `Worker` calls. It marks an abort by itself."""
        with suppress(Interrupted):
            self.run()

    def emit(self, topic: str, record: Any) -> None:
        """PyMeasure's `Worker` puts its own in place of this."""

    def should_stop(self) -> bool:
        """PyMeasure's `Worker` puts its own in place of this."""
        return False

    def _bench(self) -> Bench:
        if self.bench is None:
            raise InputError(f"The procedure {self.name} has no bench. Give it one.")
        return self.bench

    def _emit_counts(self, event: Event) -> None:
        if isinstance(event, Counted):
            singles = sum(rate for name, rate in event.rates_hz.items() if " & " not in name)
            row = (event.done, singles, sum(event.rates_hz.values()) - singles)
            self.emit("results", dict(zip(self.DATA_COLUMNS, row, strict=True)))
            self.emit("progress", 100 * event.done / event.total)


def dated_folder(parent: Path, name: str) -> Path:
    """A folder name that is not yet taken, such as `2027-01-31_142501_two-qubit`."""
    stem = f"{time.strftime('%Y-%m-%d_%H%M%S')}_{name}"
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return next(parent / name for name in names if not (parent / name).exists())
