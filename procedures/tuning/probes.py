"""The run that holds every step of a tuning: one short tomogram for each position that is tried."""

from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from labtomo.bench.optics import Positions
from labtomo.bench.spec import BeamSpec, BenchSpec
from labtomo.data.dataset import DataSet, Origin
from labtomo.errors import InputError
from labtomo.estimators.dispatch import estimate
from labtomo.inference.threads import one_blas_thread
from labtomo.physics.arrays import Complex
from labtomo.physics.coordinates import maximally_mixed
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.progress import Progress
from labtomo.procedures.route import fastest_route
from labtomo.procedures.settings import TETRAHEDRON, Setting, as_setting, complete_settings
from labtomo.procedures.steps import Step

NAME = "tuning"
_RESAMPLES = 20
# No motor returns so exactly that an element of the matrix repeats better than this.
_LEAST_VARIANCE = 0.003**2


@dataclass(frozen=True, eq=False)
class Seen:
    """The state at some positions, with the variance of one of its elements."""

    positions: Positions
    rho: Complex
    variance: float

    @classmethod
    def of(cls, positions: Positions, data: DataSet) -> "Seen":
        """The apparatus is the same for every probe, so only the counting noise matters."""
        if not data.counts.any():
            return cls(positions, maximally_mixed(data.dimension), _LEAST_VARIANCE)
        state = replace(data, experiment="state", analysers=None, passes=None, origin=Origin())
        found = estimate(state, "mle", resamples=_RESAMPLES, noise="counting")
        assert found.rho is not None
        assert found.rho_std is not None
        return cls(positions, found.rho, float(np.mean(abs(found.rho_std) ** 2)) + _LEAST_VARIANCE)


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
