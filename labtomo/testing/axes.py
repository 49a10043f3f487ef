"""What rotators, actuators and the drives of liquid-crystal cells must do."""

from contextlib import suppress
from dataclasses import dataclass
from math import inf, nan, remainder
from typing import ClassVar

import pytest

from labtomo.clock import Cancelled, Clock
from labtomo.drivers.roles import Actuator, Axis, PassingFault, RetarderDrive, Rotator
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.emulator import LINE_FAULTS, Emulator
from labtomo.mock_hardware.parts import Cell, Stage
from labtomo.testing.devices import PATIENCE_S, DeviceConformance, Specimen

# A fault is tried on each of the first replies of a move in turn.
_REPLIES_TRIED = 12
_NOISY_READINGS = 24


@dataclass(frozen=True, kw_only=True)
class AxisSpecimen(Specimen):
    """`part` is what the emulator moves. The tests trust it, and not the driver's read-back."""

    part: Stage | Cell


class AxisConformance(DeviceConformance):
    #: Positions to visit, at least three and not in order. Override them to suit the device.
    targets: ClassVar[tuple[float, ...]]
    #: How far the part may truly be from a target or a read-back.
    accuracy: ClassVar[float]

    def error(self, specimen: AxisSpecimen, position: float) -> float:
        """How far the part truly is from `position`."""
        assert isinstance(specimen.part, Stage)
        return abs(specimen.part.true_position() - position)

    @pytest.fixture
    def axis(self, device: Axis) -> Axis:
        """Connected and prepared."""
        device.connect()
        device.prepare()
        return device

    def _visit(self, axis: Axis, specimen: AxisSpecimen, target: float) -> None:
        axis.start_move(target)
        axis.wait()
        now = specimen.part.clock.now()
        assert not specimen.part.moves_between(now, inf), "wait returned during the move"
        assert self.error(specimen, target) <= self.accuracy
        assert self.error(specimen, axis.position()) <= self.accuracy

    def test_connecting_moves_nothing(self, device: Axis, specimen: AxisSpecimen) -> None:
        device.connect()
        device.settings()
        assert not specimen.part.moves_between(-1.0, inf)

    def test_truly_arrives_and_reads_back(self, axis: Axis, specimen: AxisSpecimen) -> None:
        for target in (*self.targets, self.targets[-1]):
            self._visit(axis, specimen, target)

    def test_estimates_travel_without_a_connection(self, device: Axis) -> None:
        assert 0 < device.travel_time_s(*self.targets[:2]) < inf

    def test_travel_time_is_about_right(
        self, clock: Clock, axis: Axis, specimen: AxisSpecimen
    ) -> None:
        self._visit(axis, specimen, self.targets[0])
        for start, end in zip(self.targets, self.targets[1:], strict=False):
            began = clock.now()
            axis.start_move(end)
            axis.wait()
            expected = axis.travel_time_s(start, end)
            assert clock.now() - began == pytest.approx(expected, rel=0.1, abs=0.15)

    def test_refuses_a_target_beyond_its_limits(
        self, clock: Clock, axis: Axis, specimen: AxisSpecimen
    ) -> None:
        began = clock.now()
        for target in (axis.limits[0] - 0.5, axis.limits[1] + 0.5, nan):
            with pytest.raises(InputError):
                axis.start_move(target)
        assert not specimen.part.moves_between(began, inf)

    def test_carries_on_after_a_stop(self, axis: Axis, specimen: AxisSpecimen) -> None:
        axis.start_move(self.targets[0])
        axis.stop()
        self._visit(axis, specimen, self.targets[1])

    def test_a_wait_can_be_cancelled(
        self, clock: Clock, axis: Axis, specimen: AxisSpecimen, emulator: Emulator
    ) -> None:
        axis.start_move(self.targets[0])
        clock.cancel()
        with pytest.raises(Cancelled):
            axis.wait()
        axis.stop()
        self._visit(axis, specimen, self.targets[1])

    @pytest.mark.parametrize("fault", LINE_FAULTS)
    def test_one_bad_reply_gives_no_wrong_position(
        self, axis: Axis, specimen: AxisSpecimen, emulator: Emulator, fault: str
    ) -> None:
        for after in range(_REPLIES_TRIED):
            target = self.targets[after % 2]
            emulator.inject(fault, after=after)
            try:
                self._visit(axis, specimen, target)
            except PassingFault:
                axis.connect()
                self._visit(axis, specimen, target)
            emulator.clear_faults()
            axis.connect()

    def test_a_noisy_line_gives_no_wrong_position(
        self, axis: Axis, specimen: AxisSpecimen, emulator: Emulator
    ) -> None:
        self._visit(axis, specimen, self.targets[0])
        for attempt in range(_NOISY_READINGS):
            emulator.inject("bit-flip", 1 + attempt % 3, after=attempt % 2)
            with suppress(HardwareError):
                assert self.error(specimen, axis.position()) <= self.accuracy
            emulator.clear_faults()
        assert self.error(specimen, axis.position()) <= self.accuracy

    @pytest.mark.parametrize("fault", ["silence", "truncated", "disconnect"])
    def test_a_lasting_fault_is_reported_in_time_and_survived(
        self, clock: Clock, axis: Axis, specimen: AxisSpecimen, emulator: Emulator, fault: str
    ) -> None:
        emulator.inject(fault, None)
        began = clock.now()
        with pytest.raises(HardwareError, match=self.device_name):
            self._visit(axis, specimen, self.targets[0])
        assert clock.now() - began < PATIENCE_S
        emulator.clear_faults()
        axis.connect()
        self._visit(axis, specimen, self.targets[1])


class MotorConformance(AxisConformance):
    def test_a_stall_is_reported_and_survived(
        self, axis: Axis, specimen: AxisSpecimen, emulator: Emulator
    ) -> None:
        assert isinstance(specimen.part, Stage)
        specimen.part.stall()
        axis.start_move(self.targets[0])
        with pytest.raises(PassingFault, match=self.device_name):
            axis.wait()
        axis.connect()
        self._visit(axis, specimen, self.targets[0])


class RotatorConformance(MotorConformance):
    """The tests of a `Rotator`. Its `targets` and `accuracy` are in degrees."""

    role = Rotator
    device_name = "A.plate.rotator"
    targets = (45.0, 22.5, -30.0, 123.456)
    accuracy = 0.2

    def error(self, specimen: AxisSpecimen, position: float) -> float:
        return abs(remainder(super().error(specimen, position), 360))


class ActuatorConformance(MotorConformance):
    """The tests of an `Actuator`. Its `targets` and `accuracy` are in millimetres."""

    role = Actuator
    device_name = "A.wedge.actuator"
    targets = (2.0, 1.2345, 5.0, 0.5)
    accuracy = 0.01


class RetarderDriveConformance(AxisConformance):
    """The specimen's options must set `max_voltage_v`, as a bench file always does."""

    role = RetarderDrive
    device_name = "A.cell.controller"
    targets = (4.321, 1.234, 8.0, 0.0)
    accuracy = 0.001

    def error(self, specimen: AxisSpecimen, position: float) -> float:
        assert isinstance(specimen.part, Cell)
        return abs(specimen.part.voltage_v - position)

    def test_keeps_to_the_voltage_limit(self, axis: Axis, specimen: AxisSpecimen) -> None:
        assert isinstance(specimen.part, Cell)
        self._visit(axis, specimen, axis.limits[1])
        assert specimen.part.highest_voltage_v <= specimen.options["max_voltage_v"]

    def test_allows_no_less_time_for_a_falling_voltage(self, device: Axis) -> None:
        low, high = sorted(self.targets[:2])
        assert device.travel_time_s(high, low) >= device.travel_time_s(low, high)
