"""A bench's devices in their roles: connecting, moving together, and stopping."""

import hashlib
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from labtomo.bench.optics import AxisSpec, Limits, Positions, axes
from labtomo.bench.spec import BenchSpec
from labtomo.bench.tables import DeviceSpec
from labtomo.clock import Clock
from labtomo.data.analogue import check_unit
from labtomo.drivers.ports import port_key
from labtomo.drivers.rack import Rack
from labtomo.drivers.roles import (
    LARGEST_MISS,
    Actuator,
    Axis,
    Counter,
    Device,
    Identity,
    Meter,
    PassingFault,
    RetarderDrive,
    Rotator,
)
from labtomo.errors import HardwareError, InputError
from labtomo.procedures.meters import Meters
from labtomo.requests import Operator

COUNTER = "counter"

# A resting axis is read again this often: reading all at every setting would slow the sweep.
_READ_AGAIN_S = 10.0


class Rig:
    """The devices of a bench. Making one opens nothing."""

    def __init__(
        self,
        spec: BenchSpec,
        clock: Clock,
        operator: Operator,
        simulated: bool,
        folder: Path | None = None,
    ) -> None:
        self.clock = clock
        self._rack = Rack(clock, operator, folder)
        self._settle_s = spec.settle_s
        specs = [axis for beam in spec.groups for axis in axes(beam)]
        self.counter: Counter = (
            self._meters(spec)
            if spec.counter.unit
            else self._device(COUNTER, spec.counter, Counter)
        )
        self.axes = {axis.name: self._axis(axis) for axis in specs}
        self._specs = specs
        #: Each axis's limits: the bench's, and the device's as far as they are known yet.
        self.limits = self._limits()
        addresses = {port_key(d.address) for d in (spec.counter, *(a.device for a in specs))}
        addresses |= {port_key(d.address) for arm in spec.arms for d in arm.ports if d.address}
        #: The laboratory's own modules, which connecting imports.
        self.modules = sorted(self._rack.modules.named)
        addresses |= {str(self._rack.modules.folder / module) for module in self.modules}
        # A simulated table exists in this process alone.
        self._addresses = [] if simulated else sorted(addresses - {""})
        self._locks: ExitStack | None = None
        self._identities: dict[str, Identity] = {}
        self._prepared: set[str] = set()
        self._targets: Positions = {}
        self._readings: dict[str, tuple[float, float]] = {}

    def connect(self, names: Iterable[str]) -> dict[str, Identity]:
        """Open and identify the named devices, or resynchronise them. Nothing moves."""
        self._claim()
        self._targets.clear()
        found = {name: self.device(name).connect() for name in names}
        for name, identity in found.items():
            if self._identities.setdefault(name, identity).serial != identity.serial:
                raise HardwareError(
                    f"{name} now has the serial number {identity.serial}, not "
                    f"{self._identities[name].serial}. Check that no cables were swapped."
                )
        self.limits = self._limits()
        return found

    def describe(self, names: Iterable[str]) -> dict[str, dict[str, Any]]:
        """Connect, and give each device's identity and settings for the run's record."""
        described: dict[str, dict[str, Any]] = {}
        for name, identity in self.connect(names).items():
            try:
                settings = self.device(name).settings()
            except HardwareError as fault:
                settings = {"unreadable": str(fault)}
            described[name] = asdict(identity) | {"settings": settings}
            if name in self.axes:
                described[name]["read_back"] = self.axes[name].reads_back
        return described

    def device(self, name: str) -> Device:
        return self.counter if name == COUNTER else self.axes[name]

    def require_within_limits(self, positions: Mapping[str, float]) -> None:
        for name, position in positions.items():
            low, high = self.limits[name]
            if not low <= position <= high:
                raise InputError(
                    f"{name} cannot go to {position:g} {self.axes[name].unit}: its limits are "
                    f"{low:g} and {high:g}. Nothing has moved."
                )

    def move(self, positions: Mapping[str, float]) -> None:
        """Home what needs it, start every move, wait once, and settle."""
        self.require_within_limits(positions)
        for name in positions:
            if name not in self._prepared:
                self._targets.pop(name, None)
                self.axes[name].prepare()
                self._prepared.add(name)
        moves = {name: goal for name, goal in positions.items() if self._targets.get(name) != goal}
        # Starting a move on a shared bus waits for the one before it, so those start last.
        for name in sorted(moves, key=lambda name: bool(self.axes[name].shared_bus)):
            self._targets.pop(name, None)
            self._readings.pop(name, None)
            self.axes[name].start_move(moves[name])
        for name, goal in moves.items():
            self.axes[name].wait()
            self._targets[name] = goal
        if moves:
            self.clock.sleep(self._settle_s)

    def read_back(self, names: Iterable[str]) -> tuple[float, ...]:
        """Where the axes say they are. One that is off its target is a passing fault."""
        return tuple(self._read(name) for name in names)

    def where(self, name: str) -> float | None:
        """Where an axis stands, without moving it; None if its device cannot tell."""
        if not (axis := self.axes[name]).reads_back:
            return self._targets.get(name)
        if name not in self._identities:
            self.connect([name])
        is_homed = name in self._prepared or axis.settings().get("homed") != "no"
        return axis.position() if is_homed else None

    def is_near(self, name: str, position: float, target: float) -> bool:
        """Whether a reading is on its target, to within what any device of its kind can do."""
        miss = position - target
        if isinstance(axis := self.axes[name], Rotator):
            miss = (miss + 180) % 360 - 180
        return abs(miss) <= LARGEST_MISS[axis.unit]

    def travel_time_s(self, start: Mapping[str, float], end: Mapping[str, float]) -> float:
        """How long `move` should take."""
        lanes = self.lane_times_s(start, end)
        return max(lanes.values()) + self._settle_s if lanes else 0.0

    def lane_times_s(
        self, start: Mapping[str, float], end: Mapping[str, float]
    ) -> dict[str, float]:
        """The time that a move takes on each lane: an axis, or a bus whose axes take turns."""
        lanes: dict[str, float] = defaultdict(float)
        for name, goal in end.items():
            if (origin := start.get(name, 0.0)) != goal:
                lanes[self.lane(name)] += self.axes[name].travel_time_s(origin, goal)
        return lanes

    def lane(self, name: str) -> str:
        return self.axes[name].shared_bus or name

    def stop(self) -> None:
        """Stop every axis that may be moving, whatever the others do."""
        for name in self.axes.keys() & self._identities.keys() - self._targets.keys():
            with suppress(Exception):
                self.axes[name].stop()

    @contextmanager
    def overheard(self, listener: Callable[[str, str, bytes], None]) -> Iterator[None]:
        """Tell `listener` the address, the event and the bytes of all that happens at a port."""
        self._rack.report_traffic_to(listener)
        try:
            yield
        finally:
            self._rack.report_traffic_to(None)

    def close(self) -> None:
        """Close every port and let other processes have the bench. `connect` reopens it."""
        self._prepared.clear()
        self._identities.clear()
        locks, self._locks = self._locks, None
        with locks or ExitStack():
            self._rack.close()

    def _read(self, name: str) -> float:
        position, read_at = self._readings.get(name, (0.0, -float("inf")))
        if self.clock.now() - read_at < _READ_AGAIN_S:
            return position
        axis = self.axes[name]
        position = axis.position()
        if not self.is_near(name, position, self._targets.get(name, position)):
            raise PassingFault(
                f"{name} reads {position:g} {axis.unit}, not {self._targets.get(name)}. "
                "Check that nothing touches or blocks it."
            )
        self._readings[name] = position, self.clock.now()
        return position

    def _limits(self) -> dict[str, Limits]:
        return {axis.name: _overlap(axis, self.axes[axis.name].limits) for axis in self._specs}

    def _claim(self) -> None:
        if self._locks is not None:
            return
        with ExitStack() as locks:
            for address in self._addresses:
                name = f"labtomo-{hashlib.sha256(address.encode()).hexdigest()[:16]}.lock"
                path = _shared_folder() / name
                try:
                    locks.enter_context(FileLock(path, timeout=0, mode=0o666, thread_local=False))
                except Timeout:
                    raise HardwareError(
                        f"Another labtomo is driving this bench: it holds {address}. Let it finish "
                        "or stop it. If it is a Bench that is still open here, use that Bench."
                    ) from None
                except OSError as error:
                    raise HardwareError(
                        f"Cannot lock {address} with {path}: {error.strerror}. If no other labtomo "
                        "is running, delete that file."
                    ) from None
            self._locks = locks.pop_all()

    def _meters(self, spec: BenchSpec) -> Meters:
        """One for each address. A detector that names none is read at that of the counter."""
        at_address: dict[str, Meter] = {}
        by_channel = {}
        for detector in (detector for arm in spec.arms for detector in arm.ports):
            address = detector.address or spec.counter.address
            if (key := port_key(address)) not in at_address:
                name = (
                    f"{spec.channel_names[detector.channel]}.{COUNTER}" if at_address else COUNTER
                )
                own = spec.counter.model_copy(update={"address": address})
                at_address[key] = self._device(name, own, Meter)
            by_channel[detector.channel] = at_address[key]
        return Meters(by_channel, check_unit(spec.counter.unit), spec.wavelength_nm, self.clock)

    def _axis(self, spec: AxisSpec) -> Axis:
        if spec.unit == "deg":
            rotator: Axis = self._device(spec.name, spec.device, Rotator)
            return rotator
        if spec.unit == "v":
            limit = spec.limits[1]
            drive: Axis = self._device(spec.name, spec.device, RetarderDrive, max_voltage_v=limit)
            return drive
        actuator: Actuator = self._device(spec.name, spec.device, Actuator)
        return self._rack.compensator(actuator, _overlap(spec, actuator.limits))

    def _device(self, name: str, spec: DeviceSpec, role: type[Any], **options: float) -> Any:
        device = self._rack.device(spec.driver, spec.address, spec.options | options, name=name)
        if not isinstance(device, role):
            raise InputError(
                f"{name}: the driver {spec.driver!r}, with these options, is no "
                f"{role.__name__.lower()}. Choose a driver that is one."
            )
        return device


def _shared_folder() -> Path:
    """A folder that all users and processes share, which their temporary folders need not be."""
    folder = os.environ.get("PUBLIC", "") if os.name == "nt" else "/tmp"
    return Path(folder if os.access(folder, os.W_OK) else tempfile.gettempdir())


def _overlap(spec: AxisSpec, device_limits: Limits) -> Limits:
    low, high = max(spec.limits[0], device_limits[0]), min(spec.limits[1], device_limits[1])
    if low >= high:
        raise InputError(
            f"{spec.name}: the limits {list(spec.limits)} lie outside the device's own, "
            f"{list(device_limits)}. Correct them in the bench file."
        )
    return low, high
