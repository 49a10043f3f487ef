"""Controllers of liquid-crystal cells: Thorlabs LCC25 and KLC101, Meadowlark D3050 and D5020."""

import re
from collections.abc import Mapping

from labtomo.clock import Clock
from labtomo.mock_hardware.apt import AptEmulator, word
from labtomo.mock_hardware.emulator import LineEmulator
from labtomo.mock_hardware.parts import Cell

_LCC25_RANGES = {
    "volt1": (0, 25),
    "volt2": (0, 25),
    "freq": (0.5, 150),
    "mode": (0, 2),
    "enable": (0, 1),
    "extern": (0, 1),
}


class LCC25Emulator(LineEmulator):
    """Starts disabled, alternating between two voltages left by the last user.

    While it alternates, the cell is given the higher voltage.
    """

    baud_rate = 115200

    def __init__(self, clock: Clock, cell: Cell) -> None:
        super().__init__(clock)
        self.cell = cell
        self.values = dict.fromkeys(_LCC25_RANGES, 0.0) | {"volt1": 24, "volt2": 25, "freq": 10}

    def execute(self, line: str) -> None:
        answer = self._answer(line.lower())
        self.reply((line + "\r" + (answer and answer + "\r") + "> ").encode("latin-1"))

    def _answer(self, command: str) -> str:
        values = self.values
        name, _, text = command.removesuffix("?").partition("=")
        if command == "*idn?":
            return "THORLABS LCC25 vers 1.0.4"
        if name not in values:
            return "Command error CMD_NOT_DEFINED"
        if command == f"{name}?":
            return f"{values[name]:.3f}" if name.startswith("volt") else f"{values[name]:g}"
        low, high = _LCC25_RANGES[name]
        if not re.fullmatch(r"[0-9]+(\.[0-9]*)?", text) or not low <= float(text) <= high:
            return "Command error CMD_ARG_RANGE_ERR"
        values[name] = round(float(text), 3)
        presets = [max(values["volt1"], values["volt2"]), values["volt1"], values["volt2"]]
        self.cell.apply(values["enable"] * presets[int(values["mode"])])
        return ""


class KLC101Emulator(AptEmulator):
    """Starts disabled, with voltages left by the last user."""

    latency_s = 0.02

    def __init__(self, clock: Clock, cell: Cell) -> None:
        super().__init__(clock, "KLC101", 39000789)
        self.cell = cell
        self.mode = 2
        #: A quirk to switch on: the request for the mode gets no answer.
        self.hides_mode = False
        self._millivolts = {1: 24000, 2: 25000}
        self._carriers_hz = {1: 2000, 2: 2000}

    def handle(self, ident: int, data: bytes) -> None:
        for set_ident, presets in ((0x2001, self._millivolts), (0x2005, self._carriers_hz)):
            if ident == set_ident and len(data) == 6 and data[2] in presets:
                presets[data[2]] = data[4] + 256 * data[5]
            elif ident == set_ident + 1 and data[1] in presets:
                self.send_long(ident + 1, word(1) + word(data[1]) + word(presets[data[1]]))
        if ident == 0x2016:
            self.mode = data[1]
        elif ident == 0x2017 and not self.hides_mode:
            self.send_short(0x2018, 1, self.mode)
        chosen = (
            max(self._millivolts.values()) if self.mode == 3 else self._millivolts.get(self.mode)
        )
        self.cell.apply(min(chosen or 0, 25000) / 1000 if self.enabled else 0.0)
        if ident == 0x2029:
            active = int(self.enabled and self.mode > 0)
            self.send_long(0x2030, b"".join(map(word, (1, active, chosen or 0, 2000, 0))))


class D3050Emulator(LineEmulator):
    """Cells by channel, 1 to 4."""

    baud_rate: int | None = 38400
    version = "D3050 firmware 1.0"
    full_scale = (65535, 10.0)
    voltage_command = r"(ld):([0-9]),(\?|[0-9]+)"

    def __init__(self, clock: Clock, cells: Mapping[int, Cell]) -> None:
        super().__init__(clock)
        self.cells = cells
        #: What is not known of the real device: how lines end, and whether a set is answered.
        self.line_end = "\r\n"
        self.answers_sets = True
        self._counts = dict.fromkeys(cells, 0)

    def execute(self, line: str) -> None:
        match = re.fullmatch(self.voltage_command, line)
        if line == "ver:?":
            self.reply(f"{self.version}{self.line_end}".encode())
        elif match and (channel := int(match[2])) in self.cells:
            if match[3] != "?":
                most_counts, most_volts = self.full_scale
                self._counts[channel] = min(int(match[3]), most_counts)
                self.cells[channel].apply(most_volts * self._counts[channel] / most_counts)
            if match[3] == "?" or self.answers_sets:
                self.reply(f"{match[1]}:{channel},{self._counts[channel]}{self.line_end}".encode())


class D5020Emulator(D3050Emulator):
    """Cells by channel, 1 or 2."""

    baud_rate = None
    version = "D5020 firmware 1.0"
    full_scale = (20000, 20.0)
    voltage_command = r"(inv):([0-9]),([0-9]+)"
