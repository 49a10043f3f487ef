"""The run that holds every step of a tuning: one short tomogram for each position that is tried."""

from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

from labtomo.bench.optics import Positions
from labtomo.bench.spec import BeamSpec, BenchSpec
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.likelihood import maximum_likelihood
from labtomo.inference.threads import one_blas_thread
from labtomo.physics.arrays import Complex
from labtomo.physics.coordinates import maximally_mixed
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.progress import Progress
from labtomo.procedures.route import fastest_route
from labtomo.procedures.settings import TETRAHEDRON, Setting, as_setting, complete_settings
from labtomo.procedures.steps import Step

NAME = "tuning"
# The variance of an element of the matrix is about this over the counts, and never below the least.
_VARIANCE_PER_COUNT, _LEAST_VARIANCE = 2.0, 0.003**2


@dataclass(frozen=True, eq=False)
class Seen:
    """The state at some positions, with the variance of one of its elements."""

    positions: Positions
    rho: Complex
    variance: float

    @classmethod
    def of(cls, positions: Positions, data: DataSet) -> "Seen":
        if (counts := (data.counts - data.background).sum()) < 1:
            return cls(positions, maximally_mixed(data.dimension), _LEAST_VARIANCE)
        variance = _VARIANCE_PER_COUNT * data.counts.sum() / counts**2
        return cls(positions, maximum_likelihood(data).rho, variance + _LEAST_VARIANCE)


@dataclass(frozen=True)
class Probe:
    """Positions to try, the seconds to count there in all, and what to tell the operator."""

    positions: Positions
    seconds: float
    purpose: str


#: Asks for each probe, is sent what that showed, and returns the positions to keep.
Strategy = Generator[Probe, Seen, Positions]


class Probes(Measurement):
    """Takes the probes of a `strategy` with the axes `moved`. `outcome` is what it returned."""

    name = NAME
    experiment = "counts"
    # A position that is tried may well be dark.
    needs_light = False

    def __init__(self, strategy: Strategy, qubits: int, moved: Sequence[str], **given: Any) -> None:
        super().__init__(**given)
        self._strategy, self._qubits, self._taken = strategy, qubits, 0
        self._moved = moved
        self._probe: Probe | None = next(strategy)
        self._settings = self._fewest_settings()
        self.outcome: Positions = {}

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        return [*self.chosen_arms(bench, self._qubits)]

    def next_step(self, progress: Progress) -> Step | None:
        number, index = divmod(progress.done, size := len(self._settings))
        if self._probe and number > self._taken:
            data = progress.data.select(range(progress.done - size, progress.done))
            try:
                with one_blas_thread():
                    self._probe = self._strategy.send(Seen.of(self._probe.positions, data))
            except StopIteration as end:
                self._probe, self.outcome = None, end.value
            self._taken = number
        if self._probe is None:
            return None
        positions = {axis: self._probe.positions[axis] for axis in self._moved}
        if not index:
            progress.note(self._probe.purpose, kind="probe", positions=positions)
        # Every other probe runs backwards, from where the last one ended.
        goals = self._settings[-1 - index if number % 2 else index]
        dwell_s = max(round(self._probe.seconds / size, 3), 0.001)
        return Step(goals, positions, dwell_s)

    def _fewest_settings(self) -> Sequence[Setting]:
        bench = self._bench()
        beams = self.beams(bench.spec)
        tetrahedra = [as_setting(s, len(beams)) for s in product(TETRAHEDRON, repeat=len(beams))]
        if len(tetrahedra) < len(ordinary := complete_settings(beams)):
            with suppress(InputError):
                return [setting for setting, _ in fastest_route(bench.rig, beams, tetrahedra)]
        return [setting for setting, _ in fastest_route(bench.rig, beams, ordinary)]
