"""Counts of ideal settings, given the optics and the tolerances of the bench that took them."""

from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np

from labtomo.bench.dark_readings import with_dark_readings
from labtomo.bench.dead_time import with_dead_time
from labtomo.bench.optics import analyser, positions_for
from labtomo.bench.spec import ArmSpec, BeamSpec, BenchSpec
from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.model.corrections import DARK_READING, noted, with_background
from labtomo.physics.arrays import Complex, Integer
from labtomo.physics.metrics import stokes


def with_optics(data: DataSet, bench: BenchSpec) -> DataSet:
    """Replace ideal projectors by the bench's analysers, each set as labtomo would set it."""
    beams: list[BeamSpec] = bench.beams if data.prepared else [*bench.arms]
    _check_fit(data, beams)
    detectors = tuple(len(beam.ports) if isinstance(beam, ArmSpec) else 1 for beam in beams)
    if data.ports != detectors:
        if set(data.ports) != {1}:
            raise InputError(
                f"{data.origin.source} has two detectors in every arm, but the bench does not. "
                "Give the bench file of this measurement."
            )
        data = _ports_together(data, detectors)
    analysers = tuple(
        _set_to(beam, arm[:, 0], data.labels) for beam, arm in zip(beams, data.effects, strict=True)
    )
    effects = tuple(optics.effects(data.settings) for optics in analysers)
    return replace(data, effects=effects, analysers=analysers)


def stated_corrections(data: DataSet) -> list[str]:
    """The names of the stated flaws of the apparatus that are in the expected counts."""
    optics = data.analysers or ()
    applied = {
        "port efficiencies": any(np.ptp(arm.efficiency) for arm in optics),
        "splitter leakage": any((arm.splitter % 1).any() for arm in optics),
    }
    return [*(name for name, is_used in applied.items() if is_used), *data.origin.corrections]


def with_detectors(data: DataSet, bench: BenchSpec, timed: bool) -> DataSet:
    """List the bench's corrections, with its dead times and dark rates where the file has none."""
    if data.analogue:
        return _with_meters(data, bench)
    if bench.counter.unit:
        raise InputError(
            f"{data.origin.source} was read as counts, but the bench has a meter. Give "
            f"--readings-in {bench.counter.unit}, or else the bench file of this measurement."
        )
    if "dead time" not in data.origin.corrections:
        is_alone = not bench.coincidence_groups(bench.arms)
        singles = (data.counts,) if is_alone else data.singles and data.singles[data.prepared :]
        data = with_dead_time(data, bench.arms, bench.herald, singles if timed else None)
    data = noted(data, corrections=["bench optics", *stated_corrections(data)])
    rates = tuple(np.array([d.dark_rate_hz for d in arm.ports]) for arm in bench.arms)
    rates = (np.zeros(1), *rates) if data.prepared else rates
    if data.dark_rates_hz or data.background.any() or not any(map(np.any, rates)):
        return data
    if not timed:
        warning = "The bench's dark rates were not used: they need times, as from --live-time-s."
        return noted(data, warnings=[warning])
    data = replace(data, dark_rates_hz=rates)
    if bench.coincidence_groups(bench.arms):
        return data
    return with_background(data, data.live_time_s[:, None] * rates[-1], "dark counts")


def _with_meters(data: DataSet, bench: BenchSpec) -> DataSet:
    data = noted(data, corrections=["bench optics", *stated_corrections(data)])
    detectors = bench.arms[0].ports
    is_stated = len(bench.arms) == 1 and any(d.dark_reading is not None for d in detectors)
    if DARK_READING in data.origin.corrections or not is_stated:
        return data
    if bench.counter.unit != data.unit:
        warning = f"The bench's dark readings were not used: they are not in {data.unit}."
        return noted(data, warnings=[warning])
    return with_dark_readings(data, detectors)


def _check_fit(data: DataSet, beams: list[BeamSpec]) -> None:
    source = data.origin.source
    if data.dims != (2,) * len(beams):
        raise InputError(
            f"{source} has {len(data.dims)} arms and the bench has {len(beams)}. Give the bench "
            "file of this measurement."
        )
    ideal = all(np.allclose(arm @ arm, arm) for arm in data.effects)
    if not ideal or data.crosstalk is not None or np.ptp(data.exposure, axis=1).any():
        raise InputError(
            f"{source} already describes its own optics or detectors, and a bench file would "
            "correct for them twice. Leave out --bench."
        )


def _set_to(beam: BeamSpec, projectors: Complex, labels: tuple[str, ...]) -> Analyser:
    _, firsts, which = np.unique(
        stokes(projectors).round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    kets = np.linalg.eigh(projectors[firsts])[1][..., -1]
    # The effects of a preparation are transposed states.
    goals = kets if isinstance(beam, ArmSpec) else kets.conj()
    found = [
        positions_for(beam, goal, label=labels[row])[0]
        for goal, row in zip(goals, firsts, strict=True)
    ]
    positions = {axis: np.array([f[axis] for f in found])[which.ravel()] for axis in found[0]}
    return analyser(beam, positions, len(projectors))


def _ports_together(data: DataSet, detectors: tuple[int, ...]) -> DataSet:
    """Join the rows of opposite projections into settings, with H, D and H + iV transmitted."""
    rows = _rows_by_outcome(data, detectors)
    times = data.live_time_s[rows]
    if (uneven := np.ptp(times, axis=1) > 0.01 * times.min(axis=1)).any():
        names = ", ".join(data.labels[row] for row in rows[uneven.argmax()])
        raise InputError(
            f"{data.origin.source}: the bench counts {names} at once, but their times differ. If "
            "one detector took them in turn, give a bench file with one detector in each arm."
        )
    singles = None
    if data.singles:
        grid = rows.reshape(-1, *detectors)
        by_port = [np.moveaxis(grid, arm + 1, 1) for arm in range(len(detectors))]
        singles = tuple(
            counted[at.reshape(*at.shape[:2], -1)[..., 0], 0]
            for counted, at in zip(data.singles, by_port, strict=True)
        )
    first = data.select(rows[:, 0])
    weights = data.exposure[rows, 0] / (1.0 if data.analogue else times[:, :1])
    return replace(
        first,
        counts=data.counts[rows, 0],
        background=data.background[rows, 0],
        weights=None if (weights == 1).all() else weights,
        effects=tuple(
            np.concatenate([arm, np.eye(2) - arm], axis=1)[:, :ports]
            for arm, ports in zip(first.effects, detectors, strict=True)
        ),
        singles=singles,
        analogue=data.analogue and data.analogue.mapped(lambda values: values[rows, 0]),
        dark_rates_hz=data.dark_rates_hz
        and tuple(np.repeat(r, n) for r, n in zip(data.dark_rates_hz, detectors, strict=True)),
    )


def _rows_by_outcome(data: DataSet, detectors: tuple[int, ...]) -> Integer:
    """The row of each outcome of each setting, shape (settings, outcomes)."""
    vectors = np.stack([stokes(arm[:, 0])[:, 1:].round(3) for arm in data.effects], axis=1)
    leading = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], axis=-1)
    reflected = (leading[..., 0] < 0) & (np.array(detectors) == 2)
    bases = np.where(reflected[..., None], -vectors, vectors) + 0.0
    outcomes = list(product(*map(range, detectors)))
    groups: dict[tuple[bytes, int], dict[tuple[int, ...], int]] = {}
    seen: Counter[tuple[bytes, tuple[int, ...]]] = Counter()
    for row in range(data.settings):
        basis, outcome = bases[row].tobytes(), tuple(reflected[row].astype(int).tolist())
        groups.setdefault((basis, seen[basis, outcome]), {})[outcome] = row
        seen[basis, outcome] += 1
    for group in groups.values():
        if len(group) < len(outcomes):
            names = ", ".join(data.labels[row] for row in group.values())
            raise InputError(
                f"{data.origin.source}: the bench counts {len(outcomes)} projections at once, but "
                f"of one such set the table has only {names}. Add the others, or give a bench "
                "file with one detector in each arm."
            )
    return np.array([[group[outcome] for outcome in outcomes] for group in groups.values()])
