"""Counts along one scanned quantity: the fringes of an analyser or a retarder, a dip, or a log."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.experiments.directions import LINEAR, directions, polarizer_deg
from labtomo.physics.arrays import TINY, Integer, Real
from labtomo.physics.metrics import stokes

#: A fringe is reported from this many different phases on.
FEWEST_PHASES = 5
_SAME_DIRECTION = np.cos(np.radians(6))
_LETTERS = {0: "h", 45: "d", 90: "v", 135: "a"}


@dataclass(frozen=True, eq=False)
class Fringe:
    """The counts at `rows` and `outcomes`, shape (n,), while the other arm passes `direction`.

    Attributes:
        phases: Of the scan at each count, in radians: twice a polarizer's angle, or a retardance.
        port: That of the scanned arm.
        efficiency: Of the other arm's port, as stated.
    """

    rows: Integer
    outcomes: Integer
    phases: Real
    direction: Real
    port: int
    efficiency: float

    @property
    def name(self) -> str:
        """The other arm's letter, or else its whole degrees."""
        angle = round(polarizer_deg(self.direction))
        return (
            _LETTERS.get(45 * round(angle / 45) % 180, "") if (angle + 2) % 45 <= 4 else str(angle)
        )

    @property
    def distinct_phases(self) -> int:
        return len(np.unique(np.rint(np.degrees(self.phases) / 2) % 180))

    @property
    def spans_half_a_period(self) -> bool:
        """A shorter arc fits a faint fringe as well as a full one."""
        phases = np.sort(self.phases % (2 * np.pi))
        return bool(np.diff(phases, append=phases[0] + 2 * np.pi).max() < 1.05 * np.pi)


def scanned(data: DataSet, quantity: str) -> tuple[str, Real] | None:
    """The element whose `position_mm` or `retardance_deg` a run scanned, and the values, (S,)."""
    names = (name for name in data.positions if name.endswith(f".{quantity}"))
    return next(((name.rpartition(".")[0], data.positions[name]) for name in names), None)


def find_fringes(data: DataSet) -> list[Fringe]:
    """The fringes that all the counts lie on; none unless each is determined, and one is full."""
    if data.dims != (2, 2) or data.prepared or data.crosstalk is not None:
        return []
    arms = [directions(arm) for arm in data.effects]
    if stepped := scanned(data, "retardance_deg"):
        other, phases = 0, np.radians(stepped[1])
    else:
        other = int(_kinds(arms[0][:, 0]).max() > _kinds(arms[1][:, 0]).max())
        turned = arms[1 - other][:, 0]
        if np.abs(turned[:, 1]).max() > LINEAR:
            return []
        phases = np.arctan2(turned[:, 0], turned[:, 2])
    if np.abs(arms[other][..., 1]).max() > LINEAR:
        return []
    kinds, fringes = _kinds(arms[other][:, 0]), []
    for outcome, ports in enumerate(np.ndindex(data.ports)):
        for kind in range(kinds.max() + 1):
            rows = np.flatnonzero(kinds == kind)
            direction = arms[other][rows, ports[other]].mean(axis=0)
            efficiency = float(stokes(data.effects[other][rows[0], ports[other]])[0])
            outcomes, port = np.full(len(rows), outcome), ports[1 - other]
            fringes.append(Fringe(rows, outcomes, phases[rows], direction, port, efficiency))
    sizes = [fringe.distinct_phases for fringe in fringes]
    is_determined = min(sizes) >= 3 and all(fringe.spans_half_a_period for fringe in fringes)
    return fringes if is_determined and max(sizes) >= FEWEST_PHASES else []


def reported(fringes: list[Fringe]) -> dict[str, int]:
    """The fringes that a result names: the fuller ones of the scanned arm's first detector."""
    names: dict[str, int] = {}
    for number, fringe in enumerate(fringes):
        if not fringe.port and fringe.distinct_phases >= FEWEST_PHASES:
            names.setdefault(fringe.name, number)
    return names


def delays_mm(data: DataSet) -> tuple[str, Real]:
    """The name of the delay stage, and its position at each setting."""
    if (found := scanned(data, "position_mm")) is None:
        raise InputError(
            "These counts do not say where the delay stage stood. Analyse the run itself, or its "
            "export as JSON or npz."
        )
    return found


def dip_shape(positions: ArrayLike, centre: ArrayLike, width: ArrayLike) -> Real:
    """A Gaussian of height 1 and of this full width at half maximum."""
    offsets = np.subtract(positions, centre) / np.maximum(width, TINY)
    return np.asarray(2.0 ** (-4 * offsets**2))


def logged_rates(data: DataSet) -> dict[str, Real]:
    """By name, each detector's singles and all the coincidences per second, or a meter's readings.

    Each has the shape (S,).
    """
    arms = [arm.name for arm in data.analysers or ()] or "ABCDEF"
    is_alone = len(data.dims) == 1 and data.heralds is None
    singles = zip(arms, [data.counts] if is_alone else data.singles or (), strict=False)
    log = {f"{arm}{port}": own for arm, table in singles for port, own in enumerate(table.T)}
    if data.heralds is not None:
        log["herald"] = data.heralds
    if not is_alone:
        log["coincidences"] = data.counts.sum(axis=1)
    return log if data.analogue else {name: own / data.live_time_s for name, own in log.items()}


def _kinds(vectors: Real) -> Integer:
    """Which of the distinct directions each of the vectors (S, 3) has, in order of appearance."""
    kinds = np.full(len(vectors), -1)
    while (left := np.flatnonzero(kinds < 0)).size:
        is_same = vectors[left] @ vectors[left[0]] > _SAME_DIRECTION
        kinds[left[0]] = kinds[left[is_same]] = kinds.max() + 1
    return kinds
