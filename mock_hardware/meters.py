"""A Thorlabs power meter and a multimeter with photodiodes, which read the light's power."""

import re
from collections.abc import Callable, Sequence
from math import inf, log10, sqrt

import numpy as np

from labtomo.clock import Clock
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.emulator import LineEmulator
from labtomo.mock_hardware.light import Light

#: The power that stands for one photon a second in `Light`. Its usual rate is then 1.2 mW.
WATTS_PER_HZ = 2e-8
VOLTS_PER_WATT = 2500.0

_OVERLOAD = 9.9e37
# A query after a pause this long begins a gate of the table.
_PAUSE_S = 0.02
_RANGES_W = [5.5e-8 * 10**decade for decade in range(7)]


def offset_w(dark_rate_hz: float) -> float:
    """What a meter reads without light. It was zeroed in a brighter room, so this is negative."""
    return -WATTS_PER_HZ * dark_rate_hz


class MeterEmulator(CounterEmulator, LineEmulator):
    """SCPI in long or short form and either case, with an error queue.

    `commands` maps patterns, in which lower case and [brackets] may be left out, to their actions.
    """

    #: Of one sample of 3 ms: the noise of the light as a fraction, and that of the electronics.
    relative_noise, noise_w = 0.006, 6e-7

    def __init__(self, clock: Clock, light: Light, identity: str, seed: Sequence[int]) -> None:
        super().__init__(clock, light)
        self.errors: list[str] = []
        self._random = np.random.default_rng(seed)
        self._busy_until = -inf
        self._overflows = False
        self.commands: dict[str, Callable[[str], object]] = {
            "*IDN?": lambda _: identity,
            "*CLS": lambda _: self.errors.clear(),
            "*RST": lambda _: None,
            "*OPC?": lambda _: 1,
            "SYSTem:ERRor?": lambda _: self.errors.pop(0) if self.errors else '+0,"No error"',
        }

    def execute(self, line: str) -> None:
        header, _, argument = line.strip().partition(" ")
        for pattern, action in self.commands.items():
            if re.fullmatch(_spellings(pattern), header, re.IGNORECASE):
                try:
                    answer = action(argument.strip().upper())
                except ValueError:
                    self.errors.append('-222,"Data out of range"')
                    return
                if answer is not None:
                    self.now = max(self.now, self._busy_until)
                    self.reply(f"{answer}\n".encode())
                return
        self.errors.append('-113,"Undefined header"')

    def power_w(self, channel: int, duration_s: float) -> float:
        """Measure from now on, or from the end of the measurement under way."""
        if self.now > self._busy_until + _PAUSE_S + self.latency_s:
            self._overflows = self._begin_gate()
        start = max(self.now, self._busy_until)
        self._busy_until = start + duration_s
        self._note_counted(start, self._busy_until)
        (detector,) = (d for d in self.light.detectors if d.channel == channel)
        power = WATTS_PER_HZ * self.light.arriving_hz(start + duration_s / 2)[channel]
        noise = np.hypot(self.relative_noise * power, self.noise_w) * sqrt(0.003 / duration_s)
        reading = self._random.normal(power + offset_w(detector.dark_rate_hz), noise)
        return inf if self._overflows else float(reading)


class PM100Emulator(MeterEmulator):
    """A PM100D whose head is the detector `channel`. Its last user left it in dBm."""

    def __init__(self, clock: Clock, light: Light, channel: int, seed: int = 0) -> None:
        super().__init__(clock, light, f"Thorlabs,PM100D,P00{channel:05},2.6.0", [seed, channel])
        self.head = f"S120C,1907{channel:04},01-Mar-2024,1,18,289"
        self.unit, self.wavelength_nm, self.averages = "DBM", 635.0, 1
        self.is_auto, self.range_w = True, _RANGES_W[0]
        self._channel, self._last = channel, "0.000000000E+00"
        power, limits = "[SENSe:]POWer[:DC]", {"MIN": 400.0, "MAX": 1100.0}
        self.commands |= {
            "SYSTem:SENSor:IDN?": lambda _: self.head,
            "[SENSe:]CORRection:WAVelength": self._set_wavelength,
            "[SENSe:]CORRection:WAVelength?": lambda w: f"{limits.get(w, self.wavelength_nm):.6E}",
            "[SENSe:]AVERage[:COUNt]": lambda n: setattr(self, "averages", int(n)),
            "[SENSe:]AVERage[:COUNt]?": lambda _: self.averages,
            f"{power}:RANGe:AUTO": lambda on: setattr(self, "is_auto", on in ("1", "ON")),
            f"{power}:RANGe:AUTO?": lambda _: int(self.is_auto),
            f"{power}:RANGe[:UPPer]": self._set_range,
            f"{power}:RANGe[:UPPer]?": lambda _: f"{self.range_w:.9E}",
            f"{power}:UNIT": lambda unit: setattr(self, "unit", unit),
            f"{power}:UNIT?": lambda _: self.unit,
            "CONFigure[:SCALar]:POWer": lambda _: None,
            "MEASure[:SCALar]:POWer?": self._measure,
            "READ?": self._measure,
            "FETCh?": lambda _: self._last,
        }

    def _set_wavelength(self, text: str) -> None:
        if not 400 <= float(text) <= 1100:
            raise ValueError
        self.wavelength_nm = float(text)

    def _set_range(self, text: str) -> None:
        self.range_w, self.is_auto = min(r for r in _RANGES_W if r >= float(text)), False

    def _measure(self, _: str) -> str:
        power = self.power_w(self._channel, 0.003 * self.averages)
        if self.is_auto:
            # Each range has a gain of its own.
            self.range_w = min((r for r in _RANGES_W if r >= power), default=_RANGES_W[-1])
            power *= 1 + 0.02 * (_RANGES_W.index(self.range_w) % 2)
        if power > self.range_w:
            power = _OVERLOAD
        elif self.unit == "DBM":
            power = 10 * log10(max(power, 1e-12) / 1e-3)
        self._last = f"{power:.9E}"
        return self._last


class MultimeterEmulator(MeterEmulator):
    """Its inputs (@101), (@102), ... have the amplified photodiodes of `channels`."""

    baud_rate = 9600

    def __init__(self, clock: Clock, light: Light, channels: Sequence[int], seed: int = 0) -> None:
        super().__init__(
            clock, light, f"Example,DMM-1,{4000 + channels[0]},1.02", [seed, *channels]
        )
        self.range_v = 10.0
        self._inputs = {f"(@{101 + n})": channel for n, channel in enumerate(channels)}
        self._inputs[""] = channels[0]
        self.commands |= {
            "CONFigure:VOLTage[:DC]": lambda volts: setattr(self, "range_v", float(volts)),
            "MEASure:VOLTage[:DC]?": self._measure,
            "READ?": self._measure,
        }

    def _measure(self, where: str) -> str:
        if where not in self._inputs:
            raise ValueError
        volts = VOLTS_PER_WATT * self.power_w(self._inputs[where], 0.02)
        return f"{volts if abs(volts) <= self.range_v else _OVERLOAD:+.5E}\r"


def _spellings(pattern: str) -> str:
    escaped = pattern.replace("*", r"\*").replace("?", r"\?").replace("[", "(").replace("]", ")?")
    return ":?" + re.sub(r"[a-z]+", r"(\g<0>)?", escaped)
