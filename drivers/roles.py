"""What procedures may ask of an instrument, whatever its model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labtomo.errors import HardwareError, InputError

#: A read-back further than this from its target is a fault, whatever the driver believes.
LARGEST_MISS = {"deg": 0.5, "mm": 0.02, "v": 0.02}


class PassingFault(HardwareError):
    """A fault that another try may cure: silence, a garbled reply, an overflow, a missed target."""


@dataclass(frozen=True)
class Identity:
    """What a device says it is. A field that it does not report is empty."""

    model: str
    serial: str = ""
    firmware: str = ""


class Device(ABC):
    """An instrument. Making one opens nothing; `connect` does."""

    @abstractmethod
    def connect(self) -> Identity:
        """Open the port if need be, drop stale bytes and identify the device. Nothing moves.

        Calling it again after a fault reopens a lost port and resynchronises.
        """

    def settings(self) -> dict[str, str | float]:
        """The settings that are harmless to read, for the run's record."""
        return {}


class Axis(Device):
    """One adjustable quantity, in the device's own `unit`."""

    unit: ClassVar[str]

    #: Lowest and highest position that the device accepts.
    limits: tuple[float, float] = (-np.inf, np.inf)

    #: Axes with the same non-empty name can move only one after another.
    shared_bus: str = ""

    #: How far a downward move passes its target before it comes back, to take up backlash.
    overshoot: float = 0.0

    #: Whether a person sets it, so that moves are slow and coarse, and nothing is read back.
    by_hand: bool = False

    #: Whether `position` comes from the device. If not, it is the one that was last asked for.
    reads_back: bool = True

    def check_target(self, target: float, name: str) -> None:
        """Raise `InputError`, with a message about `name`, unless `target` is within `limits`."""
        low, high = self.limits
        if not (isfinite(target) and low <= target <= high):
            raise InputError(
                f"{name} cannot go to {target:g} {self.unit}: its limits are {low:g} to {high:g}. "
                "Check the zero and the limits in the bench file."
            )

    @abstractmethod
    def prepare(self) -> None:
        """Set the motion parameters, enable the output, and home if the device needs it."""

    @abstractmethod
    def start_move(self, target: float) -> None:
        """Set off towards the absolute position `target`. Need not wait for arrival."""

    @abstractmethod
    def wait(self) -> None:
        """Return once the move has ended on target and settled; raise by a deadline if not."""

    @abstractmethod
    def position(self) -> float:
        """The position as read from the device; a remembered one only without `reads_back`."""

    @abstractmethod
    def stop(self) -> None:
        """Stop as soon as the device allows."""

    @abstractmethod
    def travel_time_s(self, start: float, end: float) -> float:
        """How long a move is expected to take, settling included. Needs no connection."""


class Rotator(Axis):
    """A rotation mount, in degrees."""

    unit = "deg"


def in_same_turn(reading_deg: float, target_deg: float | None) -> float:
    """A reading that may wrap at 360 degrees, with its turns counted as the target does."""
    if target_deg is None:
        return reading_deg
    return reading_deg + 360 * round((target_deg - reading_deg) / 360)


class Actuator(Axis):
    """A linear stage, in millimetres."""

    unit = "mm"


class RetarderDrive(Axis):
    """The drive of a liquid-crystal cell, in volts."""

    unit = "v"


@dataclass(frozen=True)
class CountingRule:
    """What to count.

    A channel's delay is how late its clicks arrive, and is taken off its times. A group counts
    when its corrected times all lie within `half_window_ps` of its first channel's, edge included.
    """

    channels: tuple[int, ...]
    delays_ps: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    half_window_ps: int


@dataclass(frozen=True)
class Gate:
    """The raw counts of one gate, in the order of the rule's channels and groups.

    `delayed` holds the coincidences of each group in a window far from the peak, which measure
    its accidentals; it is None where the counter has no such window.

    A gate of meters has no counts. It has each channel's mean in `readings`, and the standard
    deviation of its `samples` in `scatter`. Samples that correlate are worth fewer
    independent ones.
    """

    singles: tuple[int, ...]
    coincidences: tuple[int, ...]
    live_time_s: float
    delayed: tuple[int, ...] | None = None
    readings: tuple[float, ...] | None = None
    scatter: tuple[float, ...] | None = None
    samples: int = 0
    independent_samples: tuple[float, ...] | None = None


TagSink = Callable[[NDArray[np.int64], NDArray[np.int16]], None]
"""Takes a block of raw clicks in time order: times in picoseconds, and channels."""


class Counter(Device):
    """A counter of singles and coincidences."""

    #: Whether `count` can hand over raw time tags.
    gives_tags: bool = False

    #: The step of the time tags, where there are any.
    tick_ps: int = 1

    #: Whether the window can be set. If not, the rule must state the one that the device has.
    sets_window: bool = True

    #: Whether a person reads it, and types the counts.
    by_hand: bool = False

    #: The unit of the readings, where meters stand in the counter's place; else empty.
    unit: str = ""

    def gate_time_s(self, duration_s: float) -> float:
        """How long `count` is expected to take. Needs no connection."""
        return duration_s

    @abstractmethod
    def configure(self, rule: CountingRule) -> float:
        """Apply `rule`, or raise `InputError` if the device cannot follow it.

        Returns the full width in picoseconds of the window in force: two unrelated channels with
        rates R1 and R2 then coincide at R1 * R2 * width.
        """

    @abstractmethod
    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        """Count for about `duration_s`, using no click from before this call.

        An overflow or a lost frame raises `PassingFault`; it never gives a low count.
        """


#: A reading this large is an overload, which SCPI writes as 9.9E37.
OVERLOAD = 1e12


class Meter(Device):
    """An analogue detector, whose readings rise in proportion to the light, from any offset."""

    #: That of `sample`, such as W. A bench file names it as the option `unit`.
    unit: str

    @abstractmethod
    def configure(self, channels: Sequence[int], wavelength_nm: float | None) -> None:
        """Fix the function and the range, or raise `InputError` if it cannot read `channels`."""

    @abstractmethod
    def sample(self, channel: int) -> float:
        """One new reading. An overload raises `PassingFault`; it never gives a number."""
