"""Any meter that answers a line of text with one number, such as a photodiode's multimeter."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from math import inf
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from labtomo.drivers.base import Options, PortDriver, Site
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import OVERLOAD, Identity, Meter, PassingFault
from labtomo.errors import HardwareError, InputError

_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *([A-Za-z][A-Za-z ]{0,7})?", re.ASCII
)
_OVERLOAD_WORD = re.compile(r"[-+ ]*(OVER ?(LOAD|FLOW|RANGE)|OV?LD?|INF)[A-Z ]*", re.IGNORECASE)
_LINE_ENDS = {"lf": "\n", "cr": "\r", "crlf": "\r\n"}


def _one_line(text: str) -> str:
    if not re.fullmatch(r"[ -~]{1,200}", text):
        raise ValueError("A command is one line of plain ASCII")
    return text


def _without_reply(text: str) -> str:
    if "?" in text:
        raise ValueError("A set-up command must not be a query, whose reply nobody would read")
    return text


def _measuring(text: str) -> str:
    if re.match(r"[ :]*FETC", text, re.IGNORECASE):
        raise ValueError("FETCh repeats an old reading. Use READ? or MEASure?")
    return text


_Command = Annotated[str, AfterValidator(_one_line)]
_Query = Annotated[_Command, AfterValidator(_measuring)]


class TextMeter(Meter, PortDriver):
    """What the meters share that speak SCPI, or text like it."""

    #: What the user can do about a reading beyond the range.
    overload_remedy = "Choose a higher range in setup, or dim the light."

    def __init__(self, site: Site, config: Options) -> None:
        PortDriver.__init__(self, site, config)
        self._suffixes: dict[str, str] = {}
        self._is_set_up = False

    def identity_fields(self) -> list[str]:
        """Maker, model, serial number and firmware. No late reading looks like these."""
        self._is_set_up = False
        text = self.query("*IDN?", r"(?=.*[A-Za-z]{2})[ -~]+,[ -~]+")[0]
        return [field.strip() for field in [*text.split(","), "", ""][:4]]

    @abstractmethod
    def set_up(self) -> None:
        """Send the function and the range. It is called again after any fault."""

    def apply(self) -> None:
        self._is_set_up = False
        self._suffixes.clear()
        self.retry(self._in_step)

    def reading(self, query: str) -> float:
        """A long gate has thousands of these, so a damaged reply is asked for again in place."""

        def attempt() -> tuple[float, str]:
            self._in_step()
            return self._number(query)

        value, suffix = self.retry(attempt)
        if abs(value) >= OVERLOAD:
            raise PassingFault(f"{self.name}: the meter is over its range. {self.overload_remedy}")
        if (first := self._suffixes.setdefault(query, suffix)) != suffix:
            raise PassingFault(
                f"{self.name}: the meter's unit changed from {first!r} to {suffix!r}. Fix its "
                "function and its range."
            )
        return value

    def _in_step(self) -> None:
        """A meter that stopped answering may have lost its settings."""
        with self.exchange():
            if not self._is_set_up:
                self.set_up()
                self._is_set_up = True

    def _number(self, query: str) -> tuple[float, str]:
        with self.exchange():
            reply = self.ask(query).strip(" \r\n")
            if _OVERLOAD_WORD.fullmatch(reply):
                return inf, ""
            if not (found := _NUMBER.fullmatch(reply)):
                raise self.unreadable(reply)
            return float(found[1]), found[2] or ""

    def require_no_error(self, query: str, command: str) -> None:
        code, text = self.query(query, r"([-+]?\d+)(?: *,([ -~]*))?").groups("")
        if int(code):
            raise HardwareError(
                f"{self.name}: the meter refused {command!r} with the error {code} {text}".rstrip()
                + ". Correct the options of [counter] in the bench file."
            )


class ScpiOptions(Options):
    unit: str
    query: _Query | dict[Annotated[str, Field(pattern=r"^[0-9]+$")], _Query] = "READ?"
    setup: list[Annotated[_Command, AfterValidator(_without_reply)]] = Field(default=[])
    error_query: _Command | None = None
    scale: float = 1.0
    baud_rate: int = Field(default=9600, gt=0)
    line_end: Literal["lf", "cr", "crlf"] = "lf"
    timeout_s: float = Field(default=3.0, gt=0, le=20)


class ScpiMeter(TextMeter):
    """A reading is `scale` times the answer to `query`, of which each input may have its own."""

    options_model = ScpiOptions
    config: ScpiOptions

    def __init__(self, site: Site, config: ScpiOptions) -> None:
        end = _LINE_ENDS[config.line_end]
        self.line = Line(config.baud_rate, write_termination=end, read_termination=end[-1])
        super().__init__(site, config)
        if not config.scale:
            raise InputError(f"{self.name}.scale cannot be 0. Leave it out, or give the gain.")
        self.unit, self.reply_timeout_s = config.unit, config.timeout_s

    def identify(self) -> Identity:
        maker, model, serial, firmware = self.identity_fields()
        return Identity(f"{maker} {model}", "" if serial == "0" else serial, firmware)

    def configure(self, channels: Sequence[int], wavelength_nm: float | None) -> None:
        queries = [self._query(channel) for channel in channels]
        if len(set(queries)) < len(queries):
            raise InputError(
                f"{self.name}: the channels {list(channels)} would all read the same input. Give "
                "each its own query, as in query = { 1 = '...', 2 = '...' }, or each detector its "
                "own address."
            )
        self.apply()

    def sample(self, channel: int) -> float:
        return self.config.scale * self.reading(self._query(channel))

    def _query(self, channel: int) -> str:
        queries = self.config.query
        if (query := queries if isinstance(queries, str) else queries.get(str(channel))) is None:
            raise InputError(f"{self.name}: the table query has no channel {channel}. Add it.")
        return query

    def set_up(self) -> None:
        if self.config.error_query:
            self.send("*CLS")
        for command in self.config.setup:
            self.send(command)
            if self.config.error_query:
                self.require_no_error(self.config.error_query, command)
