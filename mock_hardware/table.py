"""A whole simulated table: source, optics, detectors, and the emulators of its instruments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from labtomo.clock import Clock, VirtualClock
from labtomo.errors import InputError, suggestion
from labtomo.mock_hardware import source
from labtomo.mock_hardware.assembly import WAVELENGTH_NM, Assembly
from labtomo.mock_hardware.designs import find_design, with_counter
from labtomo.mock_hardware.hands import Hands
from labtomo.mock_hardware.interference import HORIZONTAL_PAIR
from labtomo.mock_hardware.light import Dimming, Light
from labtomo.mock_hardware.motors import Motors
from labtomo.mock_hardware.mueller import Complex
from labtomo.mock_hardware.truth import Truth
from labtomo.mock_hardware.wiring import Wiring

_LINE_FAULTS = ("silence", "late", "garbled", "truncated", "disconnect")
_BRIGHTEST_HZ = 1e9
# More would lift a detector's efficiency above 1.
_MOST_STEERING = 0.3


class SimulatedTable:
    """The table called `name`, which the real drivers reach at the addresses in `bench`.

    `state` is the density matrix that the source emits, and sets `arms` unless that is given. One
    arm comes with a herald, unless meters read it.
    `preparation` adds plates that turn H light into that arm's input, and
    `channel` lists Kraus matrices that act on the last arm's photon. `miscalibrated` makes the
    bench wrong by far more than its tolerances; `misaligned_detectors` tilts each polarizing
    detector by 4 to 8 degrees on the Bloch sphere. `seed` draws the hidden errors, and together
    with `noise_stream` the clicks. Every detector has `dead_time_ns`, which the bench states
    unless it is miscalibrated. `linear_only` leaves the quarter-wave plates out of the arms.
    `counter` names a driver to use in place of the table's own. `motors` adds elements that are no
    analysers: a tunable `source`, a `rotation` by three plates ahead of the last arm,
    `preparations` of two plates ahead of each arm, and a `delay`. With that, two photons whose
    modes have the `overlap` meet on a beam splitter, and the arms have no elements. `flicker` is
    the r.m.s. change of the brightness from gate to gate, and `steering` that of each arm's
    collection as its last element turns. Each reflected port loses the share `imbalance` of its
    light. The bench states none of these three.
    """

    def __init__(
        self,
        name: str = "elliptec",
        *,
        state: ArrayLike | None = None,
        arms: int | None = None,
        preparation: bool = False,
        channel: Sequence[ArrayLike] | None = None,
        miscalibrated: bool = False,
        misaligned_detectors: bool = False,
        seed: int = 0,
        noise_stream: int = 0,
        realtime: bool = False,
        pair_rate_hz: float = 60_000.0,
        dead_time_ns: float = 0.0,
        linear_only: bool = False,
        counter: str | None = None,
        motors: Sequence[str] = (),
        overlap: float = 0.96,
        flicker: float = 0.0,
        steering: float = 0.0,
        imbalance: float = 0.0,
    ) -> None:
        if preparation:
            if state is not None or arms not in (None, 1):
                raise InputError("A table with a preparation has one arm, and takes no state.")
            state = source.HORIZONTAL
        if arms is None and np.ndim(state) > 0:  # type: ignore[arg-type]
            arms = max(len(np.asarray(state)).bit_length() - 1, 1)
        if min(seed, noise_stream) < 0:
            raise InputError("The seed and the noise stream must not be negative.")
        if not 0 <= pair_rate_hz <= _BRIGHTEST_HZ:
            raise InputError(f"The pair rate must be from 0 to {_BRIGHTEST_HZ:g} per second.")
        if not 0 <= dead_time_ns < inf:
            raise InputError("The dead time must be a number of nanoseconds from 0 up.")
        if not (0 <= flicker <= 1 and 0 <= imbalance <= 1 and 0 <= steering <= _MOST_STEERING):
            raise InputError(
                f"Flicker and imbalance are from 0 to 1, and steering up to {_MOST_STEERING}."
            )
        design = find_design(name, arms, miscalibrated, linear_only)
        design = design if counter is None else with_counter(design, counter)
        if "delay" in motors:
            design = replace(design, optics="none", motors=())
            state = HORIZONTAL_PAIR if state is None else state
        emitted = source.default_state(design.arms) if state is None else state
        passage = np.eye(4) if channel is None else source.channel_matrix(channel)

        self.name = name
        self.clock = Clock() if realtime else VirtualClock()
        self.truth = Truth(source.checked_state(emitted, design.arms))
        wiring = Wiring(self.clock)
        assembly = Assembly(design, wiring, self.truth, np.random.default_rng([seed, 0]))
        built = [
            assembly.arm(index, misaligned_detectors, imbalance) for index in range(design.arms)
        ]
        built[-1][0].channel = passage
        beams = {entry["name"]: beam for beam, entry in built}
        #: What a user would write in the bench file.
        self.bench: dict[str, Any] = {"name": f"simulated {name}", "wavelength_nm": WAVELENGTH_NM}
        if design.has_herald:
            beams["herald"], self.bench["herald"] = assembly.herald()
        if preparation:
            beams["A"].preparation, self.bench["preparation"] = assembly.preparation()
        self._motors = Motors(assembly, beams, self.truth.state, [*design.motors, *motors], overlap)
        #: The reading of the stage `delay` at the centre of the dip, if there is one.
        self.equal_paths_mm = self._motors.equal_paths_mm
        if self._motors.entries:
            self.bench["motors"] = self._motors.entries
        shot_noise = np.random.default_rng([seed, 1, noise_stream])
        self._light = Light(self._motors.source, list(beams.values()), pair_rate_hz, shot_noise)
        if design.is_analogue:
            detectors, stream = built[0][1]["detectors"], int(shot_noise.integers(1 << 32))
            counter_and_entry = wiring.add_meters(design.counter, self._light, detectors, stream)
        else:
            counter_and_entry = wiring.add_counter(design, self._light)
        self._counter, self.bench["counter"] = counter_and_entry
        self.bench["arms"] = [entry for _, entry in built]
        self._light.flicker = flicker
        for beam, _ in built:
            if steering and beam.elements:
                beam.steering = steering, assembly.hidden(0, 2 * np.pi)
        self._light.dead_time_s = dead_time_ns * 1e-9
        if dead_time_ns and not design.miscalibrated:
            for detector in (d for arm in self.bench["arms"] for d in arm["detectors"]):
                detector["dead_time_ns"] = dead_time_ns
        wiring.finish()

        self.operator = Hands(wiring, beams, assembly.elements, np.random.default_rng([seed, 2]))
        #: The emulators, stages and cells by device name, such as `A.hwp.rotator` or `counter`.
        self.emulators, self.stages, self.cells = wiring.emulators, wiring.stages, wiring.cells
        #: The faults that `inject` can switch on here.
        self.faults: tuple[str, ...] = (
            *(f for f in _LINE_FAULTS if (f, design.counter) != ("disconnect", "manual")),
            *(["stall"] if self.stages else []),
            *(["overflow"] if design.counter not in ("tdc1", "abacus", "manual") else []),
            "dropout",
            "fade",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up the addresses in `bench`."""
        for emulator in self.emulators.values():
            emulator.close()

    @property
    def gates(self) -> int:
        """How many gates the counter has begun, failed ones included."""
        return self._counter.gates

    @property
    def counted_while_moving(self) -> list[tuple[float, float]]:
        """The clock intervals that were counted while a part was moving."""
        return self._counter.counted_while_moving

    def arriving_state(self) -> Complex:
        """The density matrix that reaches the analysers now, with the motors where they stand."""
        return self._motors.arriving_state(self.clock.now())

    def replace_device(self, name: str, driver: str, address: str = "", **options: object) -> None:
        """Make `bench` name another driver for a device such as `A.hwp.rotator`.

        Its emulator must move `stages[name]` or `cells[name]`. The driver `manual` needs none.
        """
        known = [*self.stages, *self.cells]
        if name not in known:
            raise InputError(f"The table has no device {name!r}. {suggestion(name, known)}")
        *beam, element_name, role = name.split(".")
        beams = {arm["name"]: arm for arm in self.bench["arms"]}
        elements = self._motors.entries
        if beam:
            elements = (beams.get(beam[0]) or self.bench["preparation"])["elements"]
        for element in elements:
            if element["name"] == element_name:
                element[role] = {"driver": driver, "address": address, **options}

    def inject(
        self,
        fault: str,
        *,
        at_s: float | None = None,
        at_gate: int | None = None,
        lasting: bool = False,
        device: str | None = None,
        duration_s: float = 5.0,
        depth: float = 0.2,
    ) -> None:
        """Switch on one of `faults` now, at the clock time `at_s`, or as gate `at_gate` begins.

        A passing fault strikes one reply, move or gate of `device`, which is the counter unless
        named, or the last arm's last stage for `stall`. A passing `dropout` lasts `duration_s`. A
        `fade` takes the share `depth` of the light in the course of `duration_s`, and the light
        then returns unless the fault is `lasting`.
        """
        if fault not in self.faults:
            raise InputError(
                f"The table {self.name!r} has no fault {fault!r}. {suggestion(fault, self.faults)}"
            )
        if at_s is not None and at_gate is not None:
            raise InputError("Give the fault either at_s or at_gate.")
        if not (0 <= depth <= 1 and 0 < duration_s < inf):
            raise InputError("A fault needs a depth from 0 to 1 and a positive duration.")
        known = list(self.stages if fault == "stall" else self.emulators)
        if device is None:
            in_beams = [name for name in known if name.count(".") == 2] or known
            device = in_beams[-1] if fault == "stall" else "counter"
        if device not in known:
            raise InputError(f"{device!r} cannot have this fault. {suggestion(device, known)}")
        emulator, times = self.emulators[device], None if lasting else 1

        def dim(start: float) -> None:
            end = inf if lasting else start + duration_s
            shape = (depth, duration_s) if fault == "fade" else (1.0, 0.0)
            self._light.dimmings.append(Dimming(start, end, *shape))

        strikes: dict[str, Callable[[], None]] = {
            "stall": lambda: self.stages[device].stall(times),
            "overflow": lambda: self._counter.overflow(times),
            **dict.fromkeys(("dropout", "fade"), lambda: dim(self.clock.now())),
        }
        strike = strikes.get(fault, lambda: emulator.inject(fault, times))
        if at_gate is not None:
            self._counter.at_gate(at_gate, strike)
        elif at_s is None:
            strike()
        elif fault in ("dropout", "fade"):
            dim(at_s)
        else:
            emulator.schedule(at_s, strike)
