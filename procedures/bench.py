"""An optical table: its description, its calibration and its devices."""

import sys
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, Protocol, Self, runtime_checkable

from labtomo.awake import awake
from labtomo.bench.motors import named_positions, preparing_positions
from labtomo.bench.optics import axes
from labtomo.bench.spec import ArmSpec, BenchSpec
from labtomo.clock import Clock
from labtomo.drivers.roles import CountingRule
from labtomo.errors import InputError, suggestion
from labtomo.formats.bench_file import parse_bench, read_bench
from labtomo.formats.calibration import read_calibration
from labtomo.formats.presets import find_preset, save_preset
from labtomo.formats.text import FilePath
from labtomo.physics.states import Handedness, StateLike, density_matrix
from labtomo.procedures.closing import on_closing
from labtomo.procedures.rig import COUNTER, Rig
from labtomo.procedures.route import textbook_route
from labtomo.procedures.settings import GoalLike, as_setting
from labtomo.requests import Operator, Request

# On Windows a sleep may end this much too soon.
_COARSEST_TIMER_S = 0.016


@runtime_checkable
class Simulation(Protocol):
    """A table that brings its own bench, clock and operator, as a simulated one does."""

    @property
    def bench(self) -> Mapping[str, Any]: ...
    @property
    def clock(self) -> Clock: ...
    @property
    def operator(self) -> Operator: ...


BenchSource = FilePath | Mapping[str, Any] | Simulation


class Bench:
    """An optical table. Its ports open at first use and stay open, across runs, until `close`.

    Args:
        source: A bench file, the tables of one as a mapping, or a simulated table.
        calibration: A calibration folder, in place of any that the bench file names; False for
            none at all.
        operator: Called for whatever must be done by hand; by default the terminal asks.
            A simulated table does it by itself.
    """

    def __init__(
        self,
        source: BenchSource,
        *,
        calibration: FilePath | Literal[False] | None = None,
        operator: Operator | None = None,
    ) -> None:
        self.file: Path | None = None
        self.clock = Clock()
        if isinstance(source, Simulation):
            self.described = parse_bench(source.bench, "The simulated bench")
            self.clock, operator = source.clock, source.operator
        elif isinstance(source, Mapping):
            self.described = parse_bench(source, "The bench")
        else:
            self.described, self.file = read_bench(source), Path(source).absolute()
        addresses = [axis.device.address for beam in self.described.groups for axis in axes(beam)]
        self.simulated = isinstance(source, Simulation) or any(
            "sim://" in address for address in (self.described.counter.address, *addresses)
        )
        self.simulation = source if isinstance(source, Simulation) else None
        if calibration is None and self.described.calibration:
            calibration = self.folder / self.described.calibration
        self.calibration = read_calibration(calibration) if calibration else None
        self.is_asking = False
        self._operator = operator or ask_at_terminal
        self._in_use = threading.Lock()
        self.rig = Rig(self.spec, self.clock, self.ask, self.simulated, self.folder)

    @property
    def spec(self) -> BenchSpec:
        """The description with the calibration applied."""
        return self.calibration.apply(self.described) if self.calibration else self.described

    @property
    def folder(self) -> Path:
        """That of the bench file, from which its calibration and presets are found."""
        return self.file.parent if self.file else Path()

    def set_element(
        self, name: str, *, angle_deg: float | None = None, retardance_deg: float | None = None
    ) -> None:
        """Set an element such as `A.hwp`: its fast axis from horizontal, and its retardance."""
        self.move(self.positions_of(name, angle_deg=angle_deg, retardance_deg=retardance_deg))

    def move(self, values: Mapping[str, float]) -> None:
        """Set several elements at once, by the names that `positions_for` takes."""
        positions = self.positions_for(values)
        with self.reserved(), on_closing(self.clock.cancel):
            self.rig.connect(positions)
            try:
                self.rig.move(positions)
            except BaseException:
                self.rig.stop()
                raise

    def rates(self, dwell_s: float = 0.5) -> Iterator[dict[str, float]]:
        """Singles and coincidences per second, one gate after another. Nothing moves.

        Meters give their readings instead, in the unit `rig.counter.unit`.
        """
        spec = self.spec
        rule = counting_rule(spec, [] if self.rig.counter.unit else spec.arms)
        with self.reserved():
            self.rig.connect([COUNTER])
        while True:
            with self.reserved():
                self.rig.counter.configure(rule)
                gate = self.rig.counter.count(dwell_s)
            if gate.readings:
                yield named_readings(spec, rule.channels, gate.readings)
            else:
                counts = (*gate.singles, *gate.coincidences)
                yield named_rates(spec, rule.channels, rule.groups, counts, gate.live_time_s)

    def close(self) -> None:
        """Close every port."""
        self.rig.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def positions_of(
        self, name: str, *, angle_deg: float | None = None, retardance_deg: float | None = None
    ) -> dict[str, float]:
        """The device positions that `set_element` would go to."""
        given = {f"{name}.angle_deg": angle_deg, f"{name}.retardance_deg": retardance_deg}
        return self.positions_for({key: v for key, v in given.items() if v is not None})

    def positions_for(
        self,
        values: Mapping[str, float] | None = None,
        *,
        preset: FilePath | None = None,
        prepare: StateLike | None = None,
        handedness: Handedness = "plus",
        goals: Mapping[str, GoalLike] | None = None,
    ) -> dict[str, float]:
        """Device positions by axis, within their limits, as a `Step` takes them. Nothing moves.

        Args:
            values: By an element's name, its angle in degrees, a delay stage's millimetres or a
                cell's retardance. A name may also end in `.angle_deg`, `.retardance_deg` or
                `.position_mm`, or be that of an axis, such as `pump.rotator`.
            preset: The name or the file of a preset. `prepare` and `values` override it.
            prepare: A state to make from H light, with the preparation or the arms' motors.
            handedness: That of the letters R and L in `prepare`.
            goals: By an arm's name, a goal as in a `Step`. `values` override it.
        """
        spec, limits = self.spec, self.rig.limits
        positions: dict[str, float] = {}
        if preset:
            positions |= named_positions(spec, limits, find_preset(spec, self.folder, preset))
        if prepare is not None:
            positions |= preparing_positions(spec, limits, density_matrix(prepare, handedness))
        arms = {arm.name: arm for arm in spec.arms}
        for name, goal in (goals or {}).items():
            if name not in arms:
                raise InputError(f"The bench has no arm {name!r}. {suggestion(name, arms)}")
            positions |= textbook_route(self.rig, [arms[name]], [as_setting([goal], 1)])[0][1]
        positions |= named_positions(spec, limits, values or {})
        self.rig.require_within_limits(positions)
        return positions

    def travel_mm(self, name: str) -> tuple[float, float]:
        """The lowest and the highest position that a delay stage may be sent to."""
        (axis,) = named_positions(self.spec, self.rig.limits, {f"{name}.position_mm": 0.0})
        return self.rig.limits[axis]

    @property
    def motor_axes(self) -> list[str]:
        """The axes that belong to no analyser: the preparation's and the motors'."""
        groups = (group for group in self.described.groups if not isinstance(group, ArmSpec))
        return [axis.name for group in groups for axis in axes(group)]

    def where(self, names: Iterable[str] | None = None) -> dict[str, float]:
        """The readings of these axes, or of the `motor_axes`, if they have any. Nothing moves."""
        with self.reserved():
            found = {n: self.rig.where(n) for n in (self.motor_axes if names is None else names)}
        return {name: at for name, at in found.items() if at is not None}

    def save_preset(self, name: FilePath, positions: Mapping[str, float] | None = None) -> Path:
        """Keep `positions`, by default `where()`, as a new preset. Gives its file.

        A name is kept in the folder `presets` beside the bench file, unless it ends in `.toml`.
        """
        kept = self.where() if positions is None else self.positions_for(positions)
        return save_preset(self.described, self.folder, name, kept)

    def window_warning(self) -> str:
        """A sentence if the counter has a window of its own that nobody has stated."""
        measured = self.calibration.values.get(COUNTER, {}) if self.calibration else {}
        stated = "half_window_ps" in {*self.described.counter.model_fields_set, *measured}
        if stated or self.rig.counter.sets_window or len(self.described.detectors) < 2:
            return ""
        return (
            "This counter's window cannot be set, and the bench file does not state it, so the "
            "accidentals may be wrong. Measure it, and give it as half_window_ps under [counter]."
        )

    def early_gate_warning(self, live_time_s: float, took_s: float) -> str:
        """A sentence if the counter answered before its gate can have ended."""
        if self.rig.counter.by_hand or took_s >= 0.9 * live_time_s - _COARSEST_TIMER_S:
            return ""
        return (
            f"The counter gave the counts of {live_time_s:.3g} s after only {took_s:.2f} s, so "
            "some may be from before the plates came to rest. Make it count afresh at each call."
        )

    def ask(self, request: Request) -> Sequence[str] | None:
        """Have the operator do something, and wait until it is done."""
        self.is_asking = True
        try:
            return self._operator(request)
        finally:
            self.is_asking = False

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep other threads off the devices, and the computer awake."""
        if not self._in_use.acquire(blocking=False):
            raise InputError("This bench is in the middle of another run. Wait for it to end.")
        try:
            with awake():
                yield
        finally:
            self._in_use.release()


def ask_at_terminal(request: Request) -> list[str]:
    def answer(prompt: str) -> str:
        print(prompt, end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            raise InputError(f"Nobody is at the terminal to do this: {request.text}")
        return line.strip()

    if request.fields:
        print(request.text, file=sys.stderr)
    else:
        answer(f"{request.text} Then press Enter. ")
    return [answer(f"  {field}: ") for field in request.fields]


def counting_rule(spec: BenchSpec, arms: Iterable[ArmSpec]) -> CountingRule:
    """Singles of every detector, and the coincidences of `arms`."""
    return CountingRule(
        channels=tuple(detector.channel for detector in spec.detectors),
        delays_ps=tuple(detector.delay_ps for detector in spec.detectors),
        groups=tuple(spec.coincidence_groups(arms)),
        half_window_ps=spec.counter.half_window_ps,
    )


def named_readings(
    spec: BenchSpec, channels: Sequence[int], readings: Sequence[float]
) -> dict[str, float]:
    return {spec.channel_names[c]: reading for c, reading in zip(channels, readings, strict=True)}


def named_rates(
    spec: BenchSpec,
    channels: Sequence[int],
    groups: Sequence[Sequence[int]],
    counts: Sequence[int],
    live_time_s: float,
) -> dict[str, float]:
    """Counts of the channels and then of the groups, per second and by name."""
    names = spec.channel_names
    labels = [" & ".join(names[c] for c in group) for group in (*zip(channels), *groups)]
    return {label: count / live_time_s for label, count in zip(labels, counts, strict=True)}
