"""What every driver is built on: its options, its place in the rack, and strict exchanges."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict
from pymeasure.instruments import Instrument

from labtomo.clock import Clock
from labtomo.drivers.bridge.modules import LabModules
from labtomo.drivers.connection import Connection
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import Device, Identity, PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.requests import Operator

T = TypeVar("T")

_TRIES = 3
_MOST_READINGS = 8


class _OutOfStep(PassingFault):
    """Even resynchronising failed, so there is no point in asking again at once."""


class Options(BaseModel):
    """A driver's keys in the bench file. Unknown keys and loosely typed values are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Site:
    """Where a device sits in the rack, and what the rack lends it."""

    name: str
    address: str
    clock: Clock
    operator: Operator
    #: Gives the connection to `address`, the same one to every device there.
    connection: Callable[[Line], Connection]
    modules: LabModules = field(default_factory=LabModules)

    @property
    def role(self) -> str:
        """The last part of the name: `rotator`, `actuator`, `controller` or `counter`."""
        return self.name.rpartition(".")[2]


class Driver(Device):
    """A device that a `Rack` can make. Subclass it together with a role."""

    options_model: ClassVar[type[Options]] = Options

    #: For a driver that serves several roles: the role for each last part of a device's name.
    roles: ClassVar[Mapping[str, type[Device]]] = {}

    #: Tells apart the devices at one address, such as "axis 2"; empty if there can be only one.
    sub_address: str = ""

    def __init__(self, site: Site, config: Any) -> None:
        """`config` is an instance of `options_model`. Nothing may be opened here."""
        self.name = site.name
        self.address = site.address
        self.clock = site.clock
        self.config = config

    @classmethod
    def create(cls, site: Site, config: Any) -> "Driver":
        """Make the device, in the role that its name asks for."""
        if not cls.roles:
            return cls(site, config)
        if site.role not in cls.roles:
            raise InputError(
                f"{site.name}: this driver can serve only as {' or '.join(cls.roles)}. "
                "Choose another driver."
            )
        device: Driver = type(cls.__name__, (cls, cls.roles[site.role]), {})(site, config)
        return device

    def close(self) -> None:
        """Release whatever the driver holds besides the rack's connection."""


class PortDriver(Driver, Instrument):  # type: ignore[misc]
    """A PyMeasure instrument on a serial port or VISA resource.

    Talk to the device inside `with self.exchange():`, or through `ask`, `send` and `query`.
    """

    #: A class attribute, or a property where it depends on the options.
    line: Line
    reply_timeout_s: float = 1.0
    adapter: Connection

    # PyMeasure's version only forbids reading some reserved names, and makes every access slow.
    __getattribute__ = object.__getattribute__

    def __init__(self, site: Site, config: Any) -> None:
        Driver.__init__(self, site, config)
        Instrument.__init__(self, site.connection(self.line), site.name, includeSCPI=False)

    @abstractmethod
    def identify(self) -> Identity:
        """Ask the device what it is, changing nothing; raise `self.unreadable` for a bad reply.

        A recognised answer also proves that no older reply is still on its way. The caller tries
        again after a fault, so do not use `retry` here.
        """

    def connect(self) -> Identity:
        with self.adapter.held(self.name):
            was_open = self.adapter.is_open
            self.adapter.open()
            try:
                return self._resynchronise()
            except PassingFault:
                if not was_open or self.adapter.is_open:
                    raise
            self.adapter.open()  # The port turned out to be lost, and may be back by now.
            return self._resynchronise()

    @contextmanager
    def exchange(self, timeout_s: float | None = None) -> Iterator[None]:
        """Hold the line from command to reply, with one deadline for all the reads inside.

        Parse the reply inside too: after any failure here, the next exchange resynchronises.
        """
        with self.adapter.held(self.name):
            self._let_others_finish()
            if self.adapter.stale:
                self._resynchronise()
            self.adapter.allow(self.reply_timeout_s if timeout_s is None else timeout_s)
            yield

    def send(self, command: str) -> None:
        """Send a text command that has no reply."""
        with self.exchange():
            self.write(command)

    def ask(self, command: str, query_delay: float | None = None) -> str:
        """Send a text command and return the next line, without its terminator."""
        with self.exchange():
            self.write(command)
            self.clock.sleep(query_delay or 0.0)
            return str(self.read())

    def query(self, command: str, pattern: str) -> re.Match[str]:
        """Ask once, and match the whole reply, less outer blanks, or raise `PassingFault`."""
        with self.exchange():
            reply = self.ask(command)
            if match := re.fullmatch(pattern, reply.strip(" \r\n"), re.ASCII):
                return match
            raise self.unreadable(reply)

    def retry(self, action: Callable[[], T]) -> T:
        """Try `action` up to three times. It must be harmless to repeat: no relative move."""
        for _ in range(_TRIES - 1):
            try:
                return action()
            except PassingFault as fault:
                if not self.adapter.is_open or isinstance(fault, _OutOfStep):
                    raise
        return action()

    def confirmed(self, read: Callable[[], T], expected: T | None = None) -> T:
        """What `read` gives three times running, or once if that is `expected`.

        These protocols have no checksum, so one reply that parses may still be wrong.
        """
        values: list[T] = []
        for _ in range(_MOST_READINGS):
            values.append(read())
            if values[-1] == expected or values[-3:] == [values[-1]] * 3:
                return values[-1]
        raise self.unreadable(f"{values[-2]}, then {values[-1]}")

    def unreadable(self, reply: str | bytes) -> PassingFault:
        """The fault to raise for a reply that cannot be parsed."""
        return PassingFault(
            f"{self.name}: cannot understand the reply {reply[:60]!a} from {self.address}. "
            "Check the cable, and that the driver matches the device."
        )

    def wrong_model(self, found: str, expected: str) -> HardwareError:
        """The fault to raise when another kind of device answers."""
        return HardwareError(
            f"{self.name}: the device at {self.address} is {found!a}, not {expected}. "
            "Correct the address or the driver in the bench file."
        )

    def _let_others_finish(self) -> None:
        finish, self.adapter.unfinished = self.adapter.unfinished, None
        if finish is not None:
            finish()

    def _resynchronise(self) -> Identity:
        def attempt() -> Identity:
            self.adapter.flush_read_buffer()
            self.adapter.stale = False
            return self.identify()

        self._let_others_finish()
        try:
            return self.retry(attempt)
        except PassingFault as fault:
            where = f" It was asked at {self.sub_address}." if self.sub_address else ""
            raise _OutOfStep(f"{fault}{where}") from fault
