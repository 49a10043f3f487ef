"""Meadowlark D3050 and D5020 liquid-crystal controllers. Experimental: no manual was consulted."""

import re
from typing import Any, ClassVar

from pydantic import Field

from labtomo.drivers.base import Site
from labtomo.drivers.cell_drive import CellDrive, CellOptions
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import Identity

_LONGEST_LINE = 200


class D3050Options(CellOptions):
    channel: int = Field(default=1, ge=1, le=4)


class D5020Options(CellOptions):
    channel: int = Field(default=1, ge=1, le=2)
    baud_rate: int = Field(default=115200, ge=300, le=921600)


class _Meadowlark(CellDrive):
    #: The other model, whose scale differs by a factor of 6.55.
    _other_model: ClassVar[str]
    _set_command: ClassVar[str]

    def __init__(self, site: Site, config: Any) -> None:
        super().__init__(site, config)
        self.sub_address = f"channel {config.channel}"
        self._version: str | None = None

    def identify(self) -> Identity:
        version = self.confirmed(
            lambda: self._ask_line("ver:?", "(?!ld:|inv:)([ -~]+)"), self._version
        )
        if self._other_model in version:
            raise self.wrong_model(version, f"a {type(self).__name__}")
        self._version = version
        return Identity(type(self).__name__, firmware=version.removeprefix("ver:"))

    def _write_counts(self, counts: int) -> None:
        with self.exchange():
            self.write(f"{self._set_command}:{self.config.channel},{counts}")
            self.adapter.stale = True  # Whether this is answered is not known for certain.

    def _ask_line(self, command: str, pattern: str) -> str:
        """The reply may end in CR, LF or both."""
        with self.exchange():
            self.write(command)
            reply = ""
            while len(reply) < _LONGEST_LINE and not re.search("[^\r\n][\r\n]$", reply):
                reply += self.adapter.read_exactly(1).decode("latin-1")
            if match := re.fullmatch(pattern, reply.strip("\r\n"), re.ASCII):
                return match[1]
            raise self.unreadable(reply)


class D3050(_Meadowlark):
    options_model = D3050Options
    line = Line(38400, "\r")
    highest_v = 10.0
    counts_per_volt = 6553.5
    _other_model = "5020"
    _set_command = "ld"

    def _read_position(self) -> float:
        head = f"ld:{self.config.channel},"
        return int(self._ask_line(f"{head}?", head + r" *(\d{1,5})")) / self.counts_per_volt


class D5020(_Meadowlark):
    """No source says how it tells its voltage, so that is not read back."""

    options_model = D5020Options
    highest_v = 20.0
    _other_model = "3050"
    _set_command = "inv"
    reads_back = False
    _counts = 0

    def __init__(self, site: Site, config: D5020Options) -> None:
        self.line = Line(config.baud_rate, "\r")
        super().__init__(site, config)

    def settings(self) -> dict[str, str | float]:
        return {"max_voltage_v": self.limits[1]}

    def _write_counts(self, counts: int) -> None:
        super()._write_counts(counts)
        self._counts = counts

    def _read_position(self) -> float:
        """The voltage that was last set, provided that the controller still answers."""
        self.identify()
        return self._counts / self.counts_per_volt
