"""What a bench file says about an optical table. Units are named in the keys."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from typing import Annotated, Any, Literal, Self
from unicodedata import normalize

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from labtomo.model.ordinary import RETARDANCE_TOLERANCE_DEG, SPLITTER_TOLERANCE, ZERO_TOLERANCE_DEG

BENCH_FORMAT = 1
MOST_ARMS = 4

Name = Annotated[str, Field(pattern=r"^[\w-]{1,40}$")]
Tolerance = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Limits = Annotated[list[float], Field(min_length=2, max_length=2)]


def _dotted(table: object) -> object:
    """TOML takes `input.hwp = 10` for a table `input`. This gives such keys back whole."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(inner := _dotted(value), dict):
            flat |= {f"{key}.{rest}": number for rest, number in inner.items()}
        else:
            flat[key] = value
    return flat


#: Values by the names that `bench.motors.named_positions` takes.
Preset = Annotated[dict[str, float], BeforeValidator(_dotted)]


class Table(BaseModel):
    """A table of the bench file. Unknown keys and loosely typed values are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class DeviceSpec(Table):
    """A driver and where its device is. Further keys are the driver's own options."""

    model_config = ConfigDict(extra="allow")

    driver: str
    address: str = ""

    @field_validator("address", mode="before")
    @classmethod
    def _serial_number_needs_no_quotes(cls, address: object) -> object:
        return str(address) if isinstance(address, int) and 10**7 <= address < 10**8 else address

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class CounterSpec(DeviceSpec):
    half_window_ps: int = Field(default=1000, gt=0)

    @property
    def unit(self) -> str:
        """That of a meter's readings, which is an option of its driver; empty for a counter."""
        unit = self.options.get("unit", "W" if self.driver.lower() == "pm100" else "")
        return normalize("NFKC", unit) if isinstance(unit, str) else ""


class CurveSpec(Table):
    """A liquid-crystal cell's retardance, falling as the voltage rises."""

    voltage_v: list[float] = Field(min_length=2)
    retardance_deg: list[float] = Field(min_length=2)

    @model_validator(mode="after")
    def _invertible(self) -> Self:
        if len(self.voltage_v) != len(self.retardance_deg):
            raise ValueError("voltage_v and retardance_deg must have the same length")
        if any(low >= high for low, high in pairwise(self.voltage_v)):
            raise ValueError("voltage_v must rise from each entry to the next")
        if any(high <= low for high, low in pairwise(self.retardance_deg)):
            raise ValueError("retardance_deg must fall from each entry to the next")
        return self


_OF_CLICKS = ("dark_rate_hz", "delay_ps", "dead_time_ns", "dead_time_tolerance_ns")
_OF_READINGS = ("address", "dark_reading", "dark_reading_tolerance")
_KEYS_OF_KIND = {
    "quarter-wave": {"retardance_deg"},
    "half-wave": {"retardance_deg"},
    "liquid-crystal": {"controller", "curve", "max_voltage_v"},
    "compensator": {"actuator", "zero_mm", "mm_per_wave", "limits_mm"},
    "polarizer": set(),
    "tilt": {"actuator", "limits_mm"},
    "delay": {"actuator", "limits_mm"},
}
#: The kinds of element by their short names in tables.
KINDS_BY_NAME = {"qwp": "quarter-wave", "hwp": "half-wave", "polarizer": "polarizer"}
#: The kinds of element whose effect on the polarization is known, and unitary.
RETARDER_KINDS = ("quarter-wave", "half-wave", "liquid-crystal", "compensator")


class ElementSpec(Table):
    """A retarder or a polarizer. Tolerances are standard deviations.

    Its fast or passing axis is at `sense * (reading - zero_deg)` from horizontal, or without a
    rotator at `angle_deg`. With `hold_deg` its rotator keeps it at that angle.
    """

    name: Name
    kind: Literal[
        "quarter-wave", "half-wave", "liquid-crystal", "compensator", "polarizer", "tilt", "delay"
    ]

    rotator: DeviceSpec | None = None
    zero_deg: float = 0.0
    zero_tolerance_deg: Tolerance = ZERO_TOLERANCE_DEG
    sense: Literal[1, -1] = 1
    limits_deg: Limits | None = None
    angle_deg: float | None = None
    hold_deg: float | None = None

    retardance_deg: float | None = None
    retardance_tolerance_deg: Tolerance = RETARDANCE_TOLERANCE_DEG

    controller: DeviceSpec | None = None
    curve: CurveSpec | None = None
    max_voltage_v: float | None = Field(default=None, gt=0)

    actuator: DeviceSpec | None = None
    zero_mm: float | None = None
    mm_per_wave: float | None = None
    limits_mm: Limits | None = None

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        for key in sorted(set().union(*_KEYS_OF_KIND.values()) - _KEYS_OF_KIND[self.kind]):
            if getattr(self, key) is not None:
                raise ValueError(f"{key} does not apply to a {self.kind} element")
        required = {
            "liquid-crystal": ("controller", "max_voltage_v"),
            "compensator": ("actuator", "limits_mm"),
            "delay": ("actuator", "limits_mm"),
            "tilt": ("actuator", "limits_mm") if self.actuator else ("rotator", "limits_deg"),
        }
        for key in required.get(self.kind, ()):
            if getattr(self, key) is None:
                raise ValueError(f"a {self.kind} element needs the key {key}")
        if self.is_linear_stage:
            if self.rotator or self.angle_deg is not None:
                raise ValueError(f"a {self.kind} element on an actuator has no rotator or angle")
        elif (self.rotator is None) == (self.angle_deg is None):
            raise ValueError("give either a rotator, or angle_deg for an element that never turns")
        if self.hold_deg is not None and self.rotator is None:
            raise ValueError("hold_deg needs a rotator")
        for key in ("limits_deg", "limits_mm"):
            if (limits := getattr(self, key)) and limits[0] >= limits[1]:
                raise ValueError(f"{key} must be [lowest, highest]")
        if self.mm_per_wave == 0:
            raise ValueError("mm_per_wave must not be zero")
        return self

    @property
    def is_linear_stage(self) -> bool:
        return self.kind in ("delay", "tilt") and self.actuator is not None


class MotorSpec(ElementSpec):
    """A moving element that is no part of an analyser, so that the state includes what it does.

    `arm` names the arm that it stands ahead of, unless it is in the source. `repeatability_mm` is
    the standard deviation by which an actuator misses what it reads, anew at each move.
    """

    arm: Name | None = None
    repeatability_mm: Tolerance = 0.001

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if not (self.rotator or self.actuator or self.controller):
            raise ValueError("a motor needs a rotator. Leave out an element that never moves")
        if self.hold_deg is not None:
            raise ValueError("hold_deg is for an arm's elements. Give a motor's angle in a preset")
        return self


class SplitterSpec(Table):
    """The share of H and of V light that leaves by each port.

    For an arm's polarizer, H is along its axis and V is across it.
    """

    transmitted_h: Fraction = 1.0
    transmitted_v: Fraction = 0.0
    reflected_h: Fraction = 0.0
    reflected_v: Fraction = 1.0
    tolerance: Tolerance = SPLITTER_TOLERANCE

    @model_validator(mode="after")
    def _transmits_h(self) -> Self:
        if self.transmitted_h <= self.transmitted_v or self.reflected_v <= self.reflected_h:
            raise ValueError("the splitter must transmit mostly H and reflect mostly V")
        return self


class ChannelSpec(Table):
    """A detector's input on the counter. `delay_ps` is how late its clicks arrive."""

    channel: int = Field(ge=0, le=1000)
    delay_ps: int = 0
    dark_rate_hz: float = Field(default=0.0, ge=0)
    dead_time_ns: float | None = Field(default=None, ge=0)
    dead_time_tolerance_ns: Tolerance | None = None

    @property
    def dark(self) -> float:
        """What it gives without light: clicks per second, or a meter's reading."""
        return self.dark_rate_hz


class DetectorSpec(ChannelSpec):
    """A detector behind a splitter. Only the ratio of an arm's two efficiencies matters.

    A meter's has a `dark_reading` in the meter's unit, and an `address` if the meter is its own.
    """

    port: Literal["transmitted", "reflected"] = "transmitted"
    efficiency: float = Field(default=1.0, gt=0)
    efficiency_tolerance: Tolerance | None = None
    address: str | None = None
    dark_reading: float | None = None
    dark_reading_tolerance: Tolerance | None = None

    @property
    def dark(self) -> float:
        return self.dark_reading or self.dark_rate_hz


class BeamSpec(Table):
    """Elements in the order in which light meets them."""

    name: Name
    elements: list[ElementSpec] = Field(default=[], max_length=8)

    @model_validator(mode="after")
    def _distinct_elements(self) -> Self:
        _refuse_repeats("the element name", (element.name for element in self.elements))
        if any(element.name == "splitter" for element in self.elements):
            raise ValueError("'splitter' names the splitter, so no element can have that name")
        return self

    @model_validator(mode="after")
    def _known_optics(self) -> Self:
        for element in self.elements:
            if element.kind in ("tilt", "delay") and not isinstance(element, MotorSpec):
                raise ValueError(f"{element.name} is a {element.kind}, so list it under [[motors]]")
        return self

    def name_of(self, element: ElementSpec) -> str:
        """An element's full name, such as `A.hwp`. A motor's is its own."""
        return element.name if isinstance(element, MotorSpec) else f"{self.name}.{element.name}"


class Motors(BeamSpec):
    """Some of a bench's motors, taken as a beam."""

    elements: list[ElementSpec] = []


class PreparationSpec(BeamSpec):
    """Elements ahead of the arms: they make input states from H light, or are scanned."""

    name: Name = "input"

    @model_validator(mode="after")
    def _only_retarders(self) -> Self:
        if any(element.kind == "polarizer" for element in self.elements):
            raise ValueError(
                "a polarizer can only end an arm. The preparation starts from H light, so leave "
                "out a polarizer that makes it"
            )
        return self


class ArmSpec(BeamSpec):
    splitter: SplitterSpec = SplitterSpec()
    detectors: list[DetectorSpec] = Field(min_length=1, max_length=2)

    @model_validator(mode="after")
    def _distinct_ports(self) -> Self:
        _refuse_repeats("the port", (detector.port for detector in self.detectors))
        return self

    @model_validator(mode="after")
    def _polarizer_is_last(self) -> Self:
        if any(element.kind == "polarizer" for element in self.elements[:-1]):
            raise ValueError("a polarizer must be the arm's last element, in place of a splitter")
        if self.polarizer and [detector.port for detector in self.detectors] != ["transmitted"]:
            raise ValueError("an arm with a polarizer has one detector, at the transmitted port")
        return self

    @property
    def polarizer(self) -> ElementSpec | None:
        """The element that takes the splitter's place, if there is one."""
        return next((element for element in self.elements if element.kind == "polarizer"), None)

    @property
    def is_linear(self) -> bool:
        """Whether it has only half-wave plates and a polarizer, which reach no circular light."""
        return all(element.kind in ("half-wave", "polarizer") for element in self.elements)

    @property
    def ports(self) -> list[DetectorSpec]:
        """The detectors in outcome order: transmitted first."""
        return sorted(self.detectors, key=lambda detector: detector.port != "transmitted")


class BenchSpec(Table):
    """A whole table. The first arm is the left Kronecker factor."""

    format: Literal[1] = 1
    name: str = ""
    wavelength_nm: float | None = Field(default=None, gt=0)
    repetition_rate_hz: float | None = Field(default=None, gt=0)
    settle_s: float = Field(default=0.0, ge=0)
    calibration: str | None = None
    counter: CounterSpec
    herald: ChannelSpec | None = None
    preparation: PreparationSpec | None = None
    arms: list[ArmSpec] = Field(min_length=1, max_length=MOST_ARMS)
    motors: list[MotorSpec] = Field(default=[], max_length=64)
    presets: dict[Name, Preset] = {}

    @model_validator(mode="after")
    def _distinct_names_and_channels(self) -> Self:
        _refuse_repeats("the arm name", (beam.name for beam in self.beams))
        _refuse_repeats("the channel", (detector.channel for detector in self.detectors))
        _refuse_repeats("the name", [b.name for b in self.beams] + [m.name for m in self.motors])
        for motor in self.motors:
            if motor.arm not in (None, *(arm.name for arm in self.arms)):
                raise ValueError(f"the motor {motor.name} is ahead of {motor.arm}, which is no arm")
        return self

    @model_validator(mode="after")
    def _keys_fit_detection(self) -> Self:
        if self.counter.unit and self.herald:
            raise ValueError("a meter finds no coincidences, so leave out the herald")
        kind, unfit = ("meter", _OF_CLICKS) if self.counter.unit else ("counter", _OF_READINGS)
        for detector, key in product(self.detectors, unfit):
            if getattr(detector, key, None):
                raise ValueError(f"{key} of channel {detector.channel} does not apply to a {kind}")
        return self

    @property
    def groups(self) -> list[BeamSpec]:
        """All that has elements: the beams, and then the motors."""
        return [*self.beams, Motors(name="motors", elements=[*self.motors])]

    def retarders_ahead_of(self, arm: str) -> Motors:
        """The plates, cells and compensators among an arm's motors, as light meets them."""
        found = (m for m in self.motors if m.arm == arm and m.kind in RETARDER_KINDS)
        return Motors(name=arm, elements=[*found])

    @property
    def beams(self) -> list[BeamSpec]:
        """The preparation, if any, then the arms."""
        return [*([self.preparation] if self.preparation else []), *self.arms]

    @property
    def detectors(self) -> list[ChannelSpec]:
        """Every detector, arm by arm and transmitted port first, then the herald."""
        return [*(d for arm in self.arms for d in arm.ports), *filter(None, [self.herald])]

    @property
    def channel_names(self) -> dict[int, str]:
        """What each channel is called: `A0` and `A1` for the ports of arm A, and `herald`."""
        names = {d.channel: f"{arm.name}{n}" for arm in self.arms for n, d in enumerate(arm.ports)}
        return names | ({self.herald.channel: "herald"} if self.herald else {})

    def accidental_window_s(self, half_window_ps: float, window_ps: float) -> float:
        """The w at which unrelated rates R1 and R2 coincide, as R1 * R2 * w.

        Pulsed light meets itself a whole pulse at a time, however narrow the window is.
        """
        if not self.repetition_rate_hz:
            return window_ps * 1e-12
        pulses = 1 + 2 * int(half_window_ps * 1e-12 * self.repetition_rate_hz)
        return pulses / self.repetition_rate_hz

    def arms_named(self, names: Iterable[str]) -> list[ArmSpec]:
        arms = {arm.name: arm for arm in self.arms}
        return [arms[name] for name in names]

    def elements(self) -> Iterator[tuple[str, ElementSpec]]:
        """Every element with its full name, such as `A.hwp`."""
        for beam in self.groups:
            for element in beam.elements:
                yield beam.name_of(element), element

    def coincidence_groups(self, arms: Iterable[ArmSpec]) -> list[tuple[int, ...]]:
        """The channels of each outcome of `arms`, herald first; none for one unheralded arm."""
        choices = [[self.herald.channel]] if self.herald else []
        choices += [[detector.channel for detector in arm.ports] for arm in arms]
        return list(product(*choices)) if len(choices) > 1 else []


def _refuse_repeats(what: str, values: Iterable[object]) -> None:
    for value, times in Counter(values).items():
        if times > 1:
            raise ValueError(f"{what} {value!r} is used more than once")
