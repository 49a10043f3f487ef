"""What is really on a simulated table, as opposed to what its bench claims."""

from collections.abc import Callable
from dataclasses import dataclass, field

from labtomo.mock_hardware.mueller import Complex


@dataclass(frozen=True)
class Truth:
    """Elements go by full name (`A.hwp`), arms by name and detectors by channel."""

    #: The density matrix that the source emits, ahead of any preparation or channel.
    state: Complex
    #: The reading at which a rotating element's fast or passing axis is horizontal.
    zeros_deg: dict[str, float] = field(default_factory=dict)
    #: The fast axis of each element that never turns.
    angles_deg: dict[str, float] = field(default_factory=dict)
    retardances_deg: dict[str, float] = field(default_factory=dict)
    #: Each cell's settled retardance in degrees, as a function of volts.
    curves: dict[str, Callable[[float], float]] = field(default_factory=dict)
    zeros_mm: dict[str, float] = field(default_factory=dict)
    mm_per_wave: dict[str, float] = field(default_factory=dict)
    #: The bench's keys `transmitted_h`, `transmitted_v`, `reflected_h` and `reflected_v`.
    splitters: dict[str, dict[str, float]] = field(default_factory=dict)
    #: The effects behind an arm's elements, shape (detectors, 2, 2), at a mean efficiency of 1.
    povms: dict[str, Complex] = field(default_factory=dict)
    delays_ps: dict[int, int] = field(default_factory=dict)
    #: The chance that a photon at a detector's port makes a click.
    efficiencies: dict[int, float] = field(default_factory=dict)
    dark_rates_hz: dict[int, float] = field(default_factory=dict)
