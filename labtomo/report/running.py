"""The estimate that a live display shows while the counts come in."""

import logging
from dataclasses import dataclass
from threading import Lock
from time import monotonic

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.estimators.kalman.states import StateFilter
from labtomo.inference.experiments import KINDS
from labtomo.inference.readings import in_terms_of_readings
from labtomo.inference.result import Metric, Target
from labtomo.model.stand_in import brightest, stand_in
from labtomo.report import numbers, wording
from labtomo.report.matrices import Matrix, basis_labels

log = logging.getLogger(__name__)

_SHORTEST_PAUSE_S = 0.2
_PAUSE_PER_COST = 15


@dataclass(frozen=True, eq=False)
class Glimpse:
    """The estimate from `settings` settings. `caveat` says what its error bar leaves out."""

    settings: int
    matrix: Matrix
    target: Target | None
    label: str
    metric: Metric
    caveat: str

    def line(self, sign: str = "±") -> str:
        """Such as `Purity: 0.981 ± 0.012`."""
        return f"{self.label}: {numbers.with_error(self.metric.value, self.metric.std, sign)}"


class RunningEstimate:
    """The Kalman filter of one run. It works only when asked, and takes little of the time."""

    def __init__(self, target: Target | None) -> None:
        self._target = target
        self._waiting: list[DataSet] = []
        self._filter: StateFilter | None = None
        self._settings = 0
        self._latest: Glimpse | None = None
        self._due = float("-inf")
        self._has_failed = False
        self._lock = Lock()

    def add(self, data: DataSet | None) -> None:
        """Note new settings, from any thread. Those that measure no state are ignored."""
        if data is not None and KINDS[data.experiment].live_caveat:
            self._waiting.append(data)

    def glimpse(self, *, fresh: bool = False) -> Glimpse | None:
        """The latest estimate. Unless it must be `fresh`, it may lag a little behind the counts."""
        with self._lock:
            start = monotonic()
            if self._waiting and not self._has_failed and (fresh or start >= self._due):
                try:
                    self._latest = self._renewed()
                except Exception as error:
                    # The runner's own thread redraws around a prompt, and must not fail for this.
                    log.warning("The running estimate is off, and the run goes on: %r", error)
                    self._latest, self._has_failed = None, True
                end = monotonic()
                self._due = end + max(_SHORTEST_PAUSE_S, _PAUSE_PER_COST * (end - start))
            return self._latest

    def _renewed(self) -> Glimpse:
        new = [self._waiting.pop(0) for _ in range(len(self._waiting))]
        first, kind = new[0], KINDS[new[0].experiment]
        self._filter = self._filter or StateFilter(first.dims)
        for data in new:
            # Each stand-in is in units of its own brightest reading, and the filter needs one unit.
            counts = (
                stand_in(data).reweighted(np.array(1 / brightest(data))) if data.analogue else data
            )
            self._filter.update(counts)
            self._settings += data.settings
        if not kind.is_direct(first):
            kind, self._target = KINDS["state"], None
        target = self._target
        running = self._filter.running(target)
        label, metric = "Purity", "purity"
        if target:
            name = kind.headline.replace("_", " ").capitalize()
            label, metric = f"{name} to {wording.shortened(target.name, 30)}", "fidelity"
        shown, caveat = running.metrics[metric], kind.live_caveat or ""
        caveat = in_terms_of_readings(caveat) if first.analogue else caveat
        if not running.complete:
            caveat = "too few settings so far"
            # Only the fidelity to a pure state has an error bar that covers the unmeasured part.
            if target is None or not target.is_pure:
                shown = Metric(shown.value, 0.5, (0.0, 1.0))
        matrix = Matrix(kind.matrix_title, basis_labels(first.dims), running.rho, None)
        return Glimpse(self._settings, matrix, target, label, shown, caveat)
