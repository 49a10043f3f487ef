"""The base of every procedure."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from math import nan
from pathlib import Path
from typing import Any, ClassVar, cast

from pydantic_core import to_jsonable_python

from labtomo.analysis.stored import analysis_to_store, conclude
from labtomo.bench.spec import ArmSpec, BeamSpec, BenchSpec
from labtomo.data.dataset import Experiment
from labtomo.errors import InputError
from labtomo.estimators.dispatch import parse_target
from labtomo.formats.text import FilePath
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate
from labtomo.options.analysis import Method
from labtomo.options.declaration import require_known
from labtomo.options.measuring import MeasurementOptions
from labtomo.physics.arrays import Complex
from labtomo.procedures.acquisition import record_run
from labtomo.procedures.bench import Bench
from labtomo.procedures.events import Counted, Event, Listener
from labtomo.procedures.incomplete import incomplete_warning
from labtomo.procedures.interrupts import Interrupted
from labtomo.procedures.parameters import Procedure, checked_parameter, with_parameters
from labtomo.procedures.progress import NextStep, Progress
from labtomo.procedures.steps import Placer, Step
from labtomo.procedures.warm_up import WarmUp
from labtomo.store.records import PlacedStep, Plan
from labtomo.store.writer import require_unused

log = logging.getLogger(__name__)


@with_parameters(MeasurementOptions)
class Measurement(Procedure):  # type: ignore[misc]
    """A procedure that chooses each step. `run` blocks; PyMeasure's `Worker` can run it too.

    A subclass sets `name` and `arm_count`, and overrides `next_step`. It may add PyMeasure
    parameters, which are stored with the run. If its counts determine no state, it sets
    `experiment` to "counts". If it is dark on purpose, it sets `needs_light` to False.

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
    needs_light: ClassVar[bool] = True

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
        # A procedure that is only asked for its parameters has none.
        self.bench, self.out = cast(Bench, bench), out
        self._given = frozenset(parameters)
        self.analysis, self.listeners = dict(analysis or {}), list(listeners)
        #: Positions of other axes, held throughout the run.
        self.held: dict[str, float] = {}
        #: Where this run stands in a series, for the record.
        self.point: dict[str, float] = {}
        #: Called once the last setting is stored, while the run can still take notes.
        self.when_counted: Callable[[Progress], None] | None = None
        #: The run folder and the result, once there are any.
        self.folder: Path | None = None
        self.estimate: Estimate | None = None

    def next_step(self, progress: Progress) -> Step | PlacedStep | None:
        """The step to take next, or None to end the run.

        A step may be asked for more than once: before the run begins, and again after a kill.
        So work it out from `progress` and the parameters, and keep no count of your own.
        """
        raise InputError(f"The procedure {self.name} needs a method next_step(self, progress).")

    def default_method(self) -> Method | None:
        """The analysis where none is given: a method's name, or a function of the data set."""
        return None

    def scanned_quantity(self) -> str:
        """What a curve runs along, such as `delay.position_mm`; it joins the data's `positions`."""
        return ""

    def target_state(self) -> Complex | None:
        """The density matrix of the run's target, if it has one."""
        target, handedness = self.analysis.get("target"), self.analysis.get("handedness")
        goal = parse_target("state", (2,) * self.arm_count, target, handedness or "plus")
        return goal.matrix if goal else None

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        """The beams that take goals: any preparation, then the measured arms."""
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

    def simulated_table(self) -> dict[str, Any]:
        """The `arms`, `preparation`, `motors` and `misaligned_detectors` of a `mock` table."""
        return {
            "arms": self.arm_count,
            "preparation": KINDS[self.experiment].has_inputs,
            "misaligned_detectors": KINDS[self.experiment].finds_detector,
        }

    def plan(self) -> Plan:
        """The steps that are known beforehand, with their positions. Nothing is opened or moved."""
        for name, parameter in self._parameters.items():
            setattr(self, name, checked_parameter(name, parameter, getattr(self, name)))
        beams = self.beams(self._bench().spec)
        is_built_in = type(self).__module__.startswith("labtomo.")
        return Plan(
            procedure=self.name,
            outside_class="" if is_built_in else type(self).__name__,
            experiment=self.experiment,
            needs_light=self.needs_light,
            scanned=self.scanned_quantity(),
            arms=tuple(beam.name for beam in beams if isinstance(beam, ArmSpec)),
            prepared=not isinstance(beams[0], ArmSpec),
            **self._known_steps(beams),
        )

    def run(self, *, report_later: bool = False) -> Estimate:
        """Measure, store and analyse. Ctrl+C raises `Interrupted`, which names the folder.

        With `report_later` the caller writes any report, as after showing the result.
        """
        plan = self.plan()
        method = self.analysis.get("method") or self.default_method()
        analysis = self._analysis_to_store(plan, method)
        self.folder = Path(self.out) if self.out else dated_folder(Path("runs"), self.name)
        require_unused(self.folder)
        if warning := incomplete_warning(self._bench().spec, plan):
            log.warning("%s", warning)
        # Some controllers tell their limits only when asked.
        bench, limits = self._bench(), self._bench().rig.limits
        with bench.reserved():
            bench.rig.connect(plan.axes)
        plan = plan if bench.rig.limits == limits else self.plan()
        warm_up = WarmUp(method, report=self.report)
        parameters = {name: getattr(self, name) for name in self._parameters}
        contents = record_run(
            bench,
            plan,
            self.folder,
            next_step=partial(self._step_or_end, self._stepper(plan)),
            method=method,
            listeners=[warm_up, self._emit_counts, *self.listeners],
            should_stop=self.should_stop,
            sample=self.sample,
            point=self.point,
            analysis=analysis,
            parameters=to_jsonable_python(parameters, fallback=str),
        )
        warm_up.wait()
        report = self.report and not report_later
        self.estimate = conclude(contents, self.folder, method, report=report)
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

    def _analysis_to_store(self, plan: Plan, method: Method | None) -> dict[str, Any]:
        """The analysis as the run keeps it, checked against the plan."""
        given = self.analysis | {"method": method}
        analysis = analysis_to_store(self.experiment, (2,) * len(plan.steps[0].goals), **given)
        needs_target = KINDS[self.experiment].seeks_matrix and not plan.adaptive
        if plan.precision and needs_target and not analysis["target"]:
            raise InputError("The precision is that of the fidelity, so it needs a target.")
        return analysis

    def _known_steps(self, beams: Sequence[BeamSpec]) -> dict[str, Any]:
        """The fields of the plan that hold its steps."""
        if (first := self.next_step(Progress())) is None:
            raise InputError(f"The procedure {self.name} has no first step.")
        return {"steps": [self._placer(beams).place(first, None)], "computed": True}

    def _stepper(self, plan: Plan, taken: Iterable[PlacedStep] = ()) -> NextStep:
        """What the runner asks: `next_step`, with each answer placed and checked."""
        if not plan.computed:
            return Progress.planned_step
        placer = self._placer(self.beams(self._bench().spec))
        for step in taken:
            placer.remember(step)

        def placed(progress: Progress) -> PlacedStep | None:
            last = progress.steps[-1] if progress.done else plan.steps[0]
            return None if (step := self.next_step(progress)) is None else placer.place(step, last)

        return placed

    def _step_or_end(self, stepper: NextStep, progress: Progress) -> PlacedStep | None:
        if (step := stepper(progress)) is None and self.when_counted:
            self.when_counted(progress)
        return step

    def _placer(self, beams: Sequence[BeamSpec]) -> Placer:
        may_stand = KINDS[self.experiment].tomography is None
        return Placer(self._bench().rig, beams, self.dwell, self.keep_tags, self.held, may_stand)

    def _bench(self) -> Bench:
        if self.bench is None:
            raise InputError(f"The procedure {self.name} has no bench. Give it one.")
        return self.bench

    def _emit_counts(self, event: Event) -> None:
        if isinstance(event, Counted):
            singles = sum(rate for name, rate in event.rates_hz.items() if " & " not in name)
            row = (event.done, singles, sum(event.rates_hz.values()) - singles)
            if event.readings:  # These columns are for counts.
                row = (event.done, nan, nan)
            self.emit("results", dict(zip(self.DATA_COLUMNS, row, strict=True)))
            if event.total:
                self.emit("progress", 100 * event.done / event.total)


def dated_folder(parent: Path, name: str) -> Path:
    """A folder name that is not yet taken, such as `2027-01-31_142501_two-qubit`."""
    stem = f"{time.strftime('%Y-%m-%d_%H%M%S')}_{name}"
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return next(parent / name for name in names if not (parent / name).exists())
