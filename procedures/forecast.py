"""How long a precision will take: the run is rehearsed on the counts that a rough source gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtomo.analysis.loading import load
from labtomo.analysis.stored import stored_target
from labtomo.bench.spec import BeamSpec
from labtomo.data.dataset import DataSet, Origin
from labtomo.errors import InputError
from labtomo.formats.text import FilePath
from labtomo.physics.states import StateLike, density_matrix
from labtomo.procedures.expectation import RoughSource, unmeasured
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.precision import Passes
from labtomo.procedures.progress import Progress
from labtomo.store.records import Note, PlacedStep, Plan

# Beyond so many gates the time is extrapolated.
_MOST_GATES = 20_000
# A source that is known only by its target is taken to have this much white noise.
_WHITE_NOISE = 0.02


@dataclass(frozen=True)
class Forecast:
    """The whole `time_s` that the goal needs, or None if no time will do, and the `reason`."""

    time_s: float | None
    reason: str
    assumed: str


def forecast(
    procedure: Measurement, rate: float | None, state: StateLike | None, like: FilePath | None
) -> Forecast:
    """`rate` is the coincidences a second in a whole basis. It and `state` override a run's."""
    plan, bench = procedure.plan(), procedure._bench()
    if not plan.precision or plan.experiment != "state":
        raise InputError("A forecast is of the time that --precision takes, in a state's run.")
    if bench.rig.counter.unit:
        raise InputError("A forecast rests on counting noise, so there is none for meters.")
    beams = procedure.beams(bench.spec)
    analysis = procedure._analysis_to_store(plan, procedure.analysis.get("method"))
    source, assumed = _source(unmeasured(beams, plan.steps), analysis, rate, state, like)
    longest_s = _MOST_GATES * bench.rig.counter.gate_time_s(procedure.dwell)
    plan = plan.model_copy(update={"time_limit_s": longest_s})
    rehearsal = _Rehearsal(plan, beams, source, Origin(analysis=analysis))
    next_step, here = procedure._stepper(plan), dict[str, float]()
    while step := next_step(rehearsal):
        moving_s, here = bench.rig.travel_time_s(here, step.positions), step.positions
        rehearsal.take(step, moving_s + bench.rig.counter.gate_time_s(step.dwell_s))
    last = rehearsal.notes[-1]
    time_s = rehearsal.time_s if last.details.get("is_met") else last.details.get("needed_s")
    return Forecast(time_s, "" if time_s else last.details.get("reason", last.text), assumed)


def _source(
    settings: DataSet,
    analysis: dict[str, Any],
    rate: float | None,
    state: StateLike | None,
    like: FilePath | None,
) -> tuple[RoughSource, str]:
    target = stored_target(analysis)
    if like is not None:
        source, assumed = RoughSource.fitted(load(like)), "no excess noise"
    elif rate is None:
        raise InputError("A forecast needs the brightness: give --rate, or a run with --like.")
    elif state is not None:
        source, assumed = RoughSource(density_matrix(state), 0.0), "no accidentals or excess noise"
    elif target:
        source = RoughSource(target.matrix, 0.0).hedged(_WHITE_NOISE)
        assumed = (
            f"the target with {_WHITE_NOISE:.0%} of white noise, and no accidentals or excess noise"
        )
    else:
        raise InputError("A forecast needs a state: give --rough-state, or a run with --like.")
    if state is not None:
        source = replace(source, rho=density_matrix(state, analysis["handedness"]))
    if len(source.rho) != settings.dimension:
        raise InputError(
            f"The forecast's state has dimension {len(source.rho)}, but this run measures "
            f"{settings.dimension}."
        )
    if rate is not None:
        source = replace(
            source, flux=rate / (settings.dimension * settings.signal(source.rho).mean())
        )
    return source, assumed


class _Rehearsal(Progress):
    """A run that is only imagined. The repeats of a setting are added up."""

    def __init__(
        self, plan: Plan, beams: Sequence[BeamSpec], source: RoughSource, origin: Origin
    ) -> None:
        self._plan, self._beams, self._source, self._origin = plan, beams, source, origin
        self._notes: list[Note] = []
        super().__init__(keep_note=self._keep)
        self._passes = Passes(plan)

    def take(self, step: PlacedStep, seconds: float) -> None:
        self._steps.append(step)
        self._time_s += seconds
        self._data = None

    @property
    def plan(self) -> Plan:
        return self._plan

    @property
    def done(self) -> int:
        return len(self._steps)

    @property
    def notes(self) -> Sequence[Note]:
        return self._notes

    @property
    def data(self) -> DataSet:
        if self._data is None:
            seconds = dict.fromkeys((step.label for step in self._steps), 0.0)
            for step in self._steps:
                seconds[step.label] += step.dwell_s
            settings = unmeasured(self._beams, list({s.label: s for s in self._steps}.values()))
            timed = replace(
                settings, live_time_s=np.array([*seconds.values()]), origin=self._origin
            )
            self._data = self._source.counted(timed)
        return self._data

    def _keep(self, kind: str, text: str, **fields: Any) -> None:
        self._notes.append(Note(kind=kind, text=text, rows=self.done, unix_s=0.0, **fields))
