"""Thorlabs KLC101 K-Cube liquid-crystal controller."""

from pydantic import Field

from labtomo.drivers.apt import CHANNEL, AptAxis
from labtomo.drivers.cell_drive import CellDrive, CellOptions
from labtomo.drivers.roles import PassingFault

_SET_VOLTAGE, _REQUEST_VOLTAGE, _VOLTAGE = 0x2001, 0x2002, 0x2003
_SET_CARRIER = 0x2005
_SET_MODE, _REQUEST_MODE, _MODE = 0x2016, 0x2017, 0x2018
_REQUEST_ENABLED, _ENABLED = 0x0211, 0x0212
_REQUEST_OUTPUT, _OUTPUT = 0x2029, 0x2030
_PANEL_REPORTS = 0x2040
_PRESET = 1


class KLC101Options(CellOptions):
    carrier_hz: int = Field(default=2000, ge=500, le=10000)


class KLC101(CellDrive, AptAxis):
    """Uses the first of the two voltage presets."""

    options_model = KLC101Options
    model = "KLC101"
    highest_v = 25.0
    _asks_for_mode = True

    def settings(self) -> dict[str, str | float]:
        return {**super().settings(), "carrier_hz": self.config.carrier_hz}

    def _write_counts(self, counts: int) -> None:
        self._set(_SET_VOLTAGE, "2H", _PRESET, counts)

    def _read_position(self) -> float:
        millivolts: int = self._request(_REQUEST_VOLTAGE, _VOLTAGE, "<4xH", CHANNEL, _PRESET)[0]
        return millivolts / 1000

    def _switch_on(self) -> None:
        self._command(_PANEL_REPORTS, CHANNEL, 0)
        self._set(_SET_CARRIER, "2H", _PRESET, self.config.carrier_hz)
        self._command(_SET_MODE, CHANNEL, _PRESET)
        self._enable()

    def _is_on(self) -> bool:
        try:
            if self._asks_for_mode:
                is_active = self._request(_REQUEST_MODE, _MODE, "xB") == (_PRESET,)
            else:
                is_active = self._request(_REQUEST_OUTPUT, _OUTPUT, "<2xH6x") == (1,)
        except PassingFault:  # Neither request is sure to be answered, so try them in turn.
            self._asks_for_mode = not self._asks_for_mode
            raise
        return is_active and self._request(_REQUEST_ENABLED, _ENABLED, "xB") == (1,)
