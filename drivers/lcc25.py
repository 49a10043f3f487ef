"""Thorlabs LCC25 liquid-crystal controller."""

import re

from labtomo.drivers.cell_drive import CellDrive, CellOptions
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import Identity, PassingFault

# Output `volt1` alone, with no external modulation. Enabling comes last.
_STEADY_OUTPUT = {"extern": 0, "mode": 1, "enable": 1}


class LCC25(CellDrive):
    """Each reply is the echo of the command, any value, and a prompt of two characters."""

    options_model = CellOptions
    line = Line(115200, "\r", "> ")
    highest_v = 25.0

    def identify(self) -> Identity:
        text = self._converse("*idn?", "(?i)[ -~]*LCC25[ -~]*")
        return Identity("LCC25", firmware=re.split("(?i)LCC25", text)[-1].strip(" ,"))

    def _write_counts(self, counts: int) -> None:
        self._converse(f"volt1={counts / 1000:.3f}", "")

    def _read_position(self) -> float:
        return float(self._converse("volt1?", r"\d\d?(\.\d+)?"))

    def _switch_on(self) -> None:
        self.retry(lambda: [self._converse(f"{k}={v}", "") for k, v in _STEADY_OUTPUT.items()])

    def _is_on(self) -> bool:
        return all(int(self._converse(f"{k}?", r"\d")) == v for k, v in _STEADY_OUTPUT.items())

    def _converse(self, command: str, pattern: str) -> str:
        with self.exchange():
            reply = self.ask(command)
            if "CMD_" in reply:
                raise PassingFault(
                    f"{self.name} refused {command!r} with {reply[-40:].strip()!a}. "
                    "Check the cable, and that it is an LCC25."
                )
            echo, line_end, value = reply.partition("\r")
            value = value.strip(" \r\n")
            if echo != command or not line_end or not re.fullmatch(pattern, value, re.ASCII):
                raise self.unreadable(reply)
            return value
