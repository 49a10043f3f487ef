"""Thorlabs power meters: the PM100A, PM100D, PM100USB, PM101 and PM16."""

import re
from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from labtomo.drivers.base import Options, Site
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import Identity, PassingFault
from labtomo.drivers.scpi_meter import TextMeter
from labtomo.errors import HardwareError, InputError

_MEASURES_POWER, _TAKES_WAVELENGTH = 1, 32
_SAMPLE_S = 0.003
_OTHER_DRIVER = (
    "On Windows, VISA sees the meter only while it is bound to NI-VISA and not to Thorlabs's TLPM "
    "driver. Without NI-VISA, a USB address needs pyusb and libusb."
)


class PM100Options(Options):
    #: The most power that the head will see. A change of range changes the gain and the offset.
    range_w: float = Field(gt=0)
    averages: int = Field(default=10, ge=1, le=3000)
    unit: Literal["W"] = "W"


class PM100(TextMeter):
    """One head, in watts, on a fixed range. The meter's own zero is left as it is."""

    options_model = PM100Options
    config: PM100Options
    line = Line(115200, write_termination="\n", read_termination="\n")
    unit = "W"
    overload_remedy = "Raise range_w, or dim the light."

    def __init__(self, site: Site, config: PM100Options) -> None:
        super().__init__(site, config)
        self.reply_timeout_s = 1.0 + 2 * config.averages * _SAMPLE_S
        self._wavelength_nm: float | None = None

    def connect(self) -> Identity:
        try:
            return super().connect()
        except HardwareError as error:
            if self.adapter.is_open or not self.address.upper().startswith("USB"):
                raise
            raise type(error)(f"{error} {_OTHER_DRIVER}") from error

    def identify(self) -> Identity:
        maker, model, serial, firmware = self.identity_fields()
        if maker.lower() != "thorlabs" or not model.startswith("PM"):
            raise self.wrong_model(f"{maker} {model}", "a Thorlabs power meter")
        return Identity(model, serial, firmware)

    def settings(self) -> dict[str, str | float]:
        name, serial, *_ = self.retry(self._head)
        return {"head": name, "head_serial": serial}

    def configure(self, channels: Sequence[int], wavelength_nm: float | None) -> None:
        if len(channels) > 1:
            raise InputError(
                f"{self.name} has one head, but the channels {list(channels)} are to be read from "
                "it. Give each further detector the address of its own meter."
            )
        name, *_, flags = self.retry(self._head)
        if name.lower() == "no sensor" or not int(flags) & _MEASURES_POWER:
            raise HardwareError(f"{self.name}: the meter reports {name!r}. Plug in a power head.")
        self._wavelength_nm = wavelength_nm if int(flags) & _TAKES_WAVELENGTH else None
        self.apply()

    def sample(self, channel: int) -> float:
        return self.reading("READ?")

    def _head(self) -> list[str]:
        text = self.query("SYST:SENS:IDN?", r"(?i:no sensor)[ -~]*|[ -~]*(,[ -~]*){4}, *\d+")[0]
        fields = [field.strip(' "') for field in text.split(",")]
        return fields if re.fullmatch(r"\d+", fields[-1]) else [fields[0], "", "0"]

    def set_up(self) -> None:
        commands = [
            "CONF:POW",
            "SENS:POW:UNIT W",
            *([f"SENS:CORR:WAV {self._wavelength_nm:g}"] if self._wavelength_nm else []),
            f"SENS:AVER:COUN {self.config.averages}",
            "SENS:POW:RANG:AUTO 0",
            f"SENS:POW:RANG {self.config.range_w:g}",
        ]
        self.send("*CLS")
        for command in commands:
            self.send(command)
            self.require_no_error("SYST:ERR?", command)
        unit = self.query("SENS:POW:UNIT?", r'"?([A-Za-z]+)"?')[1]
        if unit != "W" or self.query("SENS:POW:RANG:AUTO?", "[01]")[0] != "0":
            raise PassingFault(
                f"{self.name}: the meter did not go to watts on a fixed range. Use its panel."
            )
