"""What a bench file says of its beams and of the whole table. Units are named in the keys."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from labtomo.bench.detection import ChannelSpec, CounterSpec, DetectorSpec, SplitterSpec
from labtomo.bench.elements import RETARDER_KINDS, ElementSpec, MotorSpec
from labtomo.bench.tables import (
    Name,
    Table,
    refuse_repeats,
)

BENCH_FORMAT = 1
MOST_ARMS = 4

_OF_CLICKS = ("dark_rate_hz", "delay_ps", "dead_time_ns", "dead_time_tolerance_ns")
_OF_READINGS = ("address", "dark_reading", "dark_reading_tolerance")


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


class BeamSpec(Table):
    """Elements in the order in which light meets them."""

    name: Name
    elements: list[ElementSpec] = Field(default=[], max_length=8)

    @model_validator(mode="after")
    def _distinct_elements(self) -> Self:
        refuse_repeats("the element name", (element.name for element in self.elements))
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

    elements: list[ElementSpec] = Field(default=[])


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
        refuse_repeats("the port", (detector.port for detector in self.detectors))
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
    presets: dict[Name, Preset] = Field(default={})

    @model_validator(mode="after")
    def _distinct_names_and_channels(self) -> Self:
        refuse_repeats("the arm name", (beam.name for beam in self.beams))
        refuse_repeats("the channel", (detector.channel for detector in self.detectors))
        refuse_repeats("the name", [b.name for b in self.beams] + [m.name for m in self.motors])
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
