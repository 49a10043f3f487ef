"""What every driver must do, whatever its role."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pytest

from labtomo.clock import Clock, VirtualClock
from labtomo.drivers.rack import Rack
from labtomo.drivers.roles import Device
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.emulator import Emulator
from labtomo.requests import Request

#: No fault may keep a caller waiting for longer than this.
PATIENCE_S = 120.0


@dataclass(frozen=True, kw_only=True)
class Specimen:
    """A driver's name and options, and the emulator that it is to talk to.

    `address` defaults to the emulator's. A device with no serial line has an address and no
    emulator, and the tests of line faults are then skipped.
    """

    driver: str
    emulator: Emulator | None = None
    address: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)


class DeviceConformance:
    role: ClassVar[type[Device]]
    device_name: ClassVar[str]

    def make(self, clock: Clock) -> Specimen:
        """A fresh emulated device that runs on `clock`."""
        raise NotImplementedError(f"{type(self).__name__} must implement make(self, clock).")

    def operate(self, request: Request) -> None:
        """Do what the driver asks of the person at the table."""
        pytest.fail(f"The driver asked the operator: {request.text}")

    @pytest.fixture
    def clock(self) -> Clock:
        return VirtualClock()

    @pytest.fixture
    def specimen(self, clock: Clock) -> Iterator[Specimen]:
        specimen = self.make(clock)
        yield specimen
        if specimen.emulator:
            specimen.emulator.close()

    @pytest.fixture
    def emulator(self, specimen: Specimen) -> Emulator:
        if specimen.emulator is None:
            pytest.skip("this device has no serial line")
        return specimen.emulator

    @pytest.fixture
    def rack(self, clock: Clock, specimen: Specimen) -> Iterator[Rack]:
        with Rack(clock, self.operate) as rack:
            yield rack

    @pytest.fixture
    def device(self, rack: Rack, specimen: Specimen) -> Device:
        """Made, but not yet connected."""
        return self._add(rack, specimen)

    def _add(self, rack: Rack, specimen: Specimen, **options: Any) -> Device:
        address = specimen.address or (specimen.emulator.address if specimen.emulator else "")
        options = {**specimen.options, **options}
        return rack.device(specimen.driver, address, options, name=self.device_name)

    def test_has_its_role(self, device: Device) -> None:
        assert isinstance(device, self.role)

    def test_refuses_an_unknown_option(self, rack: Rack, specimen: Specimen) -> None:
        with pytest.raises(InputError, match="no_such_option"):
            self._add(rack, specimen, no_such_option=1)

    def test_identifies_itself_the_same_way_twice(self, device: Device) -> None:
        identity = device.connect()
        assert identity.model
        assert device.connect() == identity

    def test_settings_are_plain_values(self, device: Device) -> None:
        device.connect()
        for key, value in device.settings().items():
            assert isinstance(key, str)
            assert isinstance(value, str | float | int)

    def test_holds_its_port_only_from_connect_to_close(
        self, rack: Rack, device: Device, emulator: Emulator
    ) -> None:
        held = [emulator.in_use]
        device.connect()
        held.append(emulator.in_use)
        rack.close()
        assert [*held, emulator.in_use] == [False, True, False]

    def test_connecting_to_a_silent_device_fails_in_time(
        self, clock: Clock, device: Device, emulator: Emulator
    ) -> None:
        emulator.inject("silence", None)
        with pytest.raises(HardwareError, match=self.device_name):
            device.connect()
        assert clock.now() < PATIENCE_S
