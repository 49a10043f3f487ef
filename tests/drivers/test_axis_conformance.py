from dataclasses import replace

import motion
import pytest

from labtomo.mock_hardware.parts import Cell, Stage
from labtomo.testing import (
    ActuatorConformance,
    AxisSpecimen,
    RetarderDriveConformance,
    RotatorConformance,
)


class Each:
    @pytest.fixture
    def specimen(self, clock, kind):
        made = motion.specimen(kind, clock)
        with made.emulator:
            yield made


@pytest.mark.parametrize("kind", [kind for kind in motion.ROTATORS if kind != "ddr25"])
class TestRotators(Each, RotatorConformance):
    pass


@pytest.mark.parametrize("kind", ["ddr25"])
class TestRotatorWithinOneTurn(Each, RotatorConformance):
    targets = (45.0, 0.0, 330.0, 123.456)


@pytest.mark.parametrize("kind", motion.ACTUATORS)
class TestActuators(Each, ActuatorConformance):
    pass


@pytest.mark.parametrize("kind", motion.CELL_DRIVES)
class TestCellDrives(Each, RetarderDriveConformance):
    pass


class TestESP301ThroughVisa(RotatorConformance):
    def make(self, clock):
        made = motion.specimen("esp301", clock)
        return replace(made, address=made.emulator.visa_address)


class ByHand:
    def make(self, clock):
        self.stage = Stage(clock, speed=1e3, acceleration=1e5)
        return AxisSpecimen(driver="manual", part=self.stage)

    def operate(self, request):
        self.stage.move(request.arguments["value"])
        self.stage.clock.sleep(10)


class TestManualRotator(ByHand, RotatorConformance):
    pass


class TestManualActuator(ByHand, ActuatorConformance):
    pass


class TestManualCellDrive(RetarderDriveConformance):
    def make(self, clock):
        self.cell = Cell(clock)
        return AxisSpecimen(driver="manual", part=self.cell, options={"max_voltage_v": 9.9996})

    def operate(self, request):
        self.cell.apply(request.arguments["value"])
        self.cell.clock.sleep(10)
