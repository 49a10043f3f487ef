"""What tells one kind of experiment from another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.inference.completeness import Completeness
from labtomo.inference.result import Target
from labtomo.model.counts import CountModel
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import Handedness, StateLike


@dataclass(frozen=True, eq=False)
class Quantities:
    """What is reported of N reconstructions. Every array begins with that axis.

    The metrics in `unbounded` have no range that their intervals must keep to.
    """

    metrics: Mapping[str, Real]
    rho: Complex | None = None
    matrices: Mapping[str, Complex | Real] = field(default_factory=dict)
    unbounded: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()


#: From N fitted unknowns, the counts (N, S, K) that they were fitted to, and the target.
Describe = Callable[[NDArray[Any], Real, Target | None], Quantities]


@dataclass(frozen=True, eq=False)
class Tomography:
    """An experiment as the tomography of one matrix of trace 1.

    `completeness` may refuse the counts, and is asked only once they are known to hold a signal.
    """

    model: CountModel
    describe: Describe
    completeness: Callable[[], Completeness]
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ExperimentKind:
    """One kind of experiment.

    Attributes:
        subject: What is measured, in a word.
        title: That of a result. A state has none, since it is named by its size.
        methods: The estimators that suit it; the first is the default. A state's among the others
            take the counts for a state tomography.
        headline: The metric whose error bar `--precision` lowers.
        read_target: From what a user gives to the matrix that fidelity is taken to.
        tomography: From the counts and the method's options. Without one, the counts get no
            diagnosis, and the estimator says what is reported.
        figures: The drawing behind each figure that its results can have, by the figure's name.
        matrix_title: What `Estimate.rho` is called.
        live_caveat: What the running estimate leaves out; None if there can be none.
        is_direct: Whether the operators of these counts measure the unknown itself.
        has_inputs: Whether known states are usually prepared and sent in.
        takes_readings: False where a figure rests on raw counts, for which nothing can stand in.
        finds_channel: Whether a channel is sought, and `finds_detector` whether a detector is.
        seeks_matrix: False where only some figures are sought, which need no complete settings.
        corrections_note: What must be said beside the list of corrections.
        is_open_ended: Whether a run is whole wherever it was stopped.
    """

    subject: str
    methods: tuple[str, ...]
    title: str = ""
    headline: str = "fidelity"
    read_target: Callable[[StateLike, Handedness], Complex] | None = None
    tomography: Callable[[DataSet, Mapping[str, Any]], Tomography] | None = None
    figures: Mapping[str, str] = field(default_factory=dict)
    matrix_title: str = "Density matrix"
    live_caveat: str | None = None
    is_direct: Callable[[DataSet], bool] = lambda data: True
    has_inputs: bool = False
    finds_channel: bool = False
    finds_detector: bool = False
    takes_readings: bool = True
    seeks_matrix: bool = True
    corrections_note: str = ""
    is_open_ended: bool = False
