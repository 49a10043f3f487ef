"""Finds drivers by name, makes devices, and owns their connections."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from labtomo.clock import Clock
from labtomo.drivers.base import Driver, Options, Site
from labtomo.drivers.bridge.modules import LabModules
from labtomo.drivers.connection import Connection, TrafficListener
from labtomo.drivers.ports import Line, check_address, port_key
from labtomo.drivers.roles import Actuator, Counter, Device, Meter, RetarderDrive, Rotator
from labtomo.drivers.soleil_babinet import SoleilBabinet
from labtomo.errors import InputError, suggestion
from labtomo.requests import Operator

_ENTRY_POINT_GROUP = "labtomo.drivers"
_BUILT_IN = {
    "abacus": "labtomo.drivers.abacus:Abacus",
    "conex-cc": "labtomo.drivers.smc100:ConexCC",
    "d3050": "labtomo.drivers.meadowlark:D3050",
    "d5020": "labtomo.drivers.meadowlark:D5020",
    "de2": "labtomo.drivers.de2:DE2",
    "ell14": "labtomo.drivers.elliptec:ELL14",
    "ell16": "labtomo.drivers.elliptec:ELL14",
    "ell18": "labtomo.drivers.elliptec:ELL14",
    "ell21": "labtomo.drivers.elliptec:ELL14",
    "esp300": "labtomo.drivers.esp300:ESP300",
    "esp301": "labtomo.drivers.esp300:ESP300",
    "esp302": "labtomo.drivers.esp300:ESP300",
    "hydraharp": "labtomo.drivers.picoquant.models:HydraHarp",
    "k10cr1": "labtomo.drivers.apt_motors:K10CR1",
    "k10cr2": "labtomo.drivers.apt_motors:K10CR2",
    "kbd101": "labtomo.drivers.apt_motors:KBD101",
    "kdc101": "labtomo.drivers.apt_motors:KDC101",
    "klc101": "labtomo.drivers.klc101:KLC101",
    "lcc25": "labtomo.drivers.lcc25:LCC25",
    "manual": "labtomo.drivers.manual:Manual",
    "multiharp": "labtomo.drivers.picoquant.models:MultiHarp",
    "picoharp": "labtomo.drivers.picoquant.models:PicoHarp",
    "pm100": "labtomo.drivers.pm100:PM100",
    "python": "labtomo.drivers.bridge.axes:PythonMotor",
    "scpi": "labtomo.drivers.scpi_meter:ScpiMeter",
    "smc100": "labtomo.drivers.smc100:SMC100",
    "swabian": "labtomo.drivers.swabian:SwabianTimeTagger",
    "tdc1": "labtomo.drivers.tdc1:TDC1",
    "tdc001": "labtomo.drivers.apt_motors:TDC001",
}
# In these roles a name stands for another driver, with options of its own.
_IN_ROLE = {
    "controller": {"python": "labtomo.drivers.bridge.axes:PythonCell"},
    "counter": {
        "manual": "labtomo.drivers.manual_counter:ManualCounter",
        "python": "labtomo.drivers.bridge.counter:PythonCounter",
    },
    "meter": {"python": "labtomo.drivers.bridge.meter:PythonMeter"},
}
_ROLES: dict[str, type | tuple[type, ...]] = {
    "rotator": Rotator,
    "actuator": Actuator,
    "controller": RetarderDrive,
    "counter": (Counter, Meter),
}


class Rack:
    """The devices of one table. Leaving its `with` block closes every port.

    The driver `python` finds its modules in `folder`, by default the working one.
    """

    def __init__(self, clock: Clock, operator: Operator, folder: Path | None = None) -> None:
        self.modules = LabModules(folder)
        self._clock = clock
        self._operator = operator
        self._connections: dict[str, Connection] = {}
        self._devices: list[Driver] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def device(self, driver: str, address: str, options: Mapping[str, Any], *, name: str) -> Device:
        """Make a device without opening or sending anything; bad arguments raise `InputError`.

        `name`, such as `A.hwp.rotator`, starts every message. Its last part picks the role where
        a driver serves several.
        """
        kind = _find_driver(driver, name, is_meter="unit" in options)
        config = _validate(kind.options_model, options, driver, name)
        connection = partial(self._connection, name, address)
        site = Site(name, address, self._clock, self._operator, connection, self.modules)
        device = kind.create(site, config)
        for other in self._devices:
            if _same_hardware(device, other):
                where = " ".join(filter(None, [device.address, device.sub_address]))
                raise InputError(
                    f"{name} and {other.name} are the same device ({where}). "
                    "Give each its own address, or its own axis, channel, bus_address or args."
                )
        self._devices.append(device)
        return device

    def compensator(self, actuator: Actuator, limits_mm: tuple[float, float]) -> Actuator:
        """The axis of a compensator that `actuator` drives, with its backlash taken up."""
        return SoleilBabinet(None, actuator, limits_mm).wedge

    def report_traffic_to(self, listener: TrafficListener | None) -> None:
        """Have all that passes over the ports told to `listener`, or no longer told."""
        for connection in self._connections.values():
            connection.listener = listener

    def close(self) -> None:
        """Release every device and port. A later `connect` opens them again."""
        with ExitStack() as stack:
            for connection in self._connections.values():
                stack.callback(connection.close)
            for device in self._devices:
                stack.callback(device.close)

    def _connection(self, name: str, address: str, line: Line) -> Connection:
        check_address(address, name)
        key = port_key(address)
        if key not in self._connections:
            self._connections[key] = Connection(address, line, self._clock)
        elif self._connections[key].line != line:
            raise InputError(
                f"{name}: {address} is already used with another driver or baud rate. "
                "Correct one of the addresses."
            )
        return self._connections[key]


def _same_hardware(one: Driver, other: Driver) -> bool:
    if not one.address or port_key(one.address) != port_key(other.address):
        return False
    return one.sub_address == other.sub_address or not (one.sub_address and other.sub_address)


def _find_driver(driver: str, name: str, *, is_meter: bool = False) -> type[Driver]:
    role = name.rpartition(".")[2]
    own = _IN_ROLE.get("meter" if is_meter and role == "counter" else role, {})
    built_in = {
        key: EntryPoint(key, value, _ENTRY_POINT_GROUP) for key, value in (_BUILT_IN | own).items()
    }
    if (entry := built_in.get(driver.lower())) is None:
        installed = {entry.name.lower(): entry for entry in entry_points(group=_ENTRY_POINT_GROUP)}
        if (entry := installed.get(driver.lower())) is None:
            known = sorted(key for key, one in (installed | built_in).items() if _serves(one, role))
            raise InputError(
                f"{name}: there is no driver {driver!r}. {suggestion(driver, known)} If you have "
                'Python functions that work this device, name them with driver = "python" '
                "(docs/bridge.md)."
            )
    try:
        kind = entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{name}: the driver {driver!r} ({entry.value}) cannot be loaded: {error}. "
            "Reinstall the package that provides it."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Driver)):
        raise InputError(
            f"{name}: {entry.value} is not a driver. Derive it from labtomo.drivers.Driver."
        )
    return kind


def _serves(entry: EntryPoint, role: str) -> bool:
    try:
        kind = entry.load()
        return role not in _ROLES or role in kind.roles or issubclass(kind, _ROLES[role])
    except Exception:  # Another package's broken driver must not hide the message.
        return False


def _validate(model: type[Options], options: Mapping[str, Any], driver: str, name: str) -> Options:
    try:
        return model.model_validate(dict(options))
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        hint = suggestion(key, model.model_fields) if model.model_fields else "Remove it."
        raise InputError(f"{name}: the {driver} driver has no option {key!r}. {hint}")
    if problem["type"] == "missing":
        raise InputError(f"{name}: the {driver} driver needs the option {key!r}. Add it.")
    reason = problem["msg"].removeprefix("Value error, ")
    if not key:
        raise InputError(f"{name}: {reason}.")
    raise InputError(f"{name}.{key} cannot be {problem['input']!r}. {reason}.")
