"""What meters must do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pytest

from labtomo.clock import Cancelled, Clock
from labtomo.drivers.roles import Meter, PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.emulator import Emulator
from labtomo.testing.devices import PATIENCE_S, DeviceConformance, Specimen

_SAMPLES = 6
_NOISE = 0.05


@dataclass(frozen=True, kw_only=True)
class MeterSpecimen(Specimen):
    """A meter under steady light, with less than 1 % of noise and of offset.

    `readings` holds what each channel should read, in the meter's unit; no two are alike.
    `block_light` shuts off the source from the moment it is called.
    """

    readings: Mapping[int, float]
    block_light: Callable[[], None]


def _assert_true_samples(meter: Meter, specimen: MeterSpecimen) -> None:
    for _ in range(_SAMPLES):
        found = {channel: meter.sample(channel) for channel in specimen.readings}
        assert found == pytest.approx(specimen.readings, rel=_NOISE, abs=0)


class MeterConformance(DeviceConformance):
    role = Meter
    device_name = "counter"

    @pytest.fixture
    def meter(self, device: Meter, specimen: MeterSpecimen) -> Meter:
        """Connected and configured."""
        device.connect()
        device.configure(list(specimen.readings), 810.0)
        return device

    def test_reads_each_channel_in_its_unit(self, meter: Meter, specimen: MeterSpecimen) -> None:
        assert meter.unit
        _assert_true_samples(meter, specimen)

    def test_refuses_more_channels_than_it_has(self, meter: Meter, specimen: MeterSpecimen) -> None:
        with pytest.raises(InputError):
            meter.configure([*specimen.readings, 999], 810.0)

    def test_only_the_first_sample_may_be_from_before_the_call(
        self, meter: Meter, specimen: MeterSpecimen
    ) -> None:
        _assert_true_samples(meter, specimen)
        specimen.block_light()
        for channel, lit in specimen.readings.items():
            meter.sample(channel)
            assert abs(meter.sample(channel)) < _NOISE * abs(lit)

    def test_a_sample_can_be_cancelled(
        self, clock: Clock, meter: Meter, specimen: MeterSpecimen, emulator: Emulator
    ) -> None:
        clock.cancel()
        with pytest.raises(Cancelled):
            _assert_true_samples(meter, specimen)
        _assert_true_samples(meter, specimen)

    @pytest.mark.parametrize("fault", ["silence", "late", "garbled", "truncated", "disconnect"])
    def test_one_bad_reply_gives_no_wrong_sample(
        self, meter: Meter, specimen: MeterSpecimen, emulator: Emulator, fault: str
    ) -> None:
        for after in range(_SAMPLES):
            emulator.inject(
                fault, after=after, delay_s=1.5 * getattr(meter, "reply_timeout_s", 1.0)
            )
            try:
                _assert_true_samples(meter, specimen)
            except PassingFault:
                meter.connect()
                meter.configure(list(specimen.readings), 810.0)
            _assert_true_samples(meter, specimen)

    @pytest.mark.parametrize("fault", ["silence", "disconnect"])
    def test_a_lasting_fault_is_reported_in_time(
        self, clock: Clock, meter: Meter, specimen: MeterSpecimen, emulator: Emulator, fault: str
    ) -> None:
        emulator.inject(fault, None)
        began = clock.now()
        with pytest.raises(HardwareError, match=self.device_name):
            _assert_true_samples(meter, specimen)
        assert clock.now() - began < PATIENCE_S
