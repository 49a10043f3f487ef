"""Which motors are tuned, and where those of known optics must go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np

from labtomo.bench.elements import RETARDER_KINDS
from labtomo.bench.motors import jones_matrices
from labtomo.bench.optics import AxisSpec, Limits, Positions, axes
from labtomo.bench.spec import BenchSpec, Motors
from labtomo.errors import InputError, suggestion
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import fidelity
from labtomo.physics.states import dagger
from labtomo.procedures.bench import Bench

# Each tried only when it is named: a delay's narrow dip needs a scan, and a polarizer costs light.
_LEFT_ALONE = ("delay", "polarizer")
# The fidelity that is given up to spare a motor a move across its whole range.
RELUCTANCE = 0.002


@dataclass(frozen=True, eq=False)
class Elements:
    """The axes that are tuned, each with its `ranges`.

    `plates` holds, for each measured arm, the retarders that stand last before its analyser. Their
    optics are `known`. The other axes are `searched`.
    """

    ranges: dict[str, Limits]
    plates: list[Motors]

    @property
    def known(self) -> list[str]:
        return [a.name for plates in self.plates for a in axes(plates) if a.name in self.ranges]

    @property
    def searched(self) -> list[str]:
        return [axis for axis in self.ranges if axis not in self.known]

    @property
    def free_arms(self) -> list[int]:
        """The arms with enough known axes to make any rotation."""
        tuned = [sum(axis.name in self.ranges for axis in axes(own)) for own in self.plates]
        return [arm for arm, number in enumerate(tuned) if number >= 3]

    def predicted(
        self, rho: Complex, here: Positions, there: Mapping[str, float | Real]
    ) -> Complex:
        """The states (N, d, d) at N positions of the plates, from the one measured `here`."""
        count = max(np.size(at) for at in there.values())
        change = np.ones((count, 1, 1), dtype=complex)
        for plates in self.plates:
            before = jones_matrices(plates, here, 1)
            own = jones_matrices(plates, {**here, **there}, count) @ dagger(before)
            size = 2 * change.shape[-1]
            change = np.einsum("nij,nkl->nikjl", change, own).reshape(count, size, size)
        return np.asarray(change @ rho @ dagger(change))

    def solved(self, rho: Complex, here: Positions, target: Complex, *, nearby: bool) -> Positions:
        """`here`, with the plates where they bring the state that is measured there nearest."""
        known = self.known
        bounds = np.array([self.ranges[axis] for axis in known])
        start = np.clip([here[axis] for axis in known], *bounds.T)

        def losses(positions: Real) -> Real:
            columns = positions.reshape(len(known), -1)
            states = self.predicted(rho, here, dict(zip(known, columns, strict=True)))
            moves = np.mean(((columns.T - start) / np.ptp(bounds, axis=1)) ** 2, axis=1)
            return np.asarray(RELUCTANCE * moves - fidelity(states, target))

        from scipy.optimize import differential_evolution, minimize  # Only a tuning pays for it.

        guess = start
        if not nearby:
            how = {"tol": 1e-4, "polish": False, "vectorized": True, "updating": "deferred"}
            guess = differential_evolution(losses, bounds, x0=start, seed=0, **how).x
        best = minimize(lambda x: losses(x)[0], guess, bounds=bounds, tol=1e-12).x
        return here | dict(zip(known, best.round(4).tolist(), strict=True))


def tunable_axes(bench: Bench, arms: Sequence[str], names: str | None) -> list[AxisSpec]:
    """The axes of the elements named, or of all that a motor turns and that can act on the arms."""
    spec = bench.spec
    found = {
        group.name_of(element): [axis for axis in axes(group) if axis.element is element]
        for group in spec.groups
        for element in group.elements
    }
    found = {name: own for name, own in found.items() if own and own[0].name in bench.motor_axes}
    if names:
        wanted = list(dict.fromkeys(name.strip() for name in names.split(",")))
        if unknown := [name for name in wanted if name not in found]:
            raise InputError(f"There is no motor {unknown[0]!r}. {suggestion(unknown[0], found)}")
        return [axis for name in wanted for axis in found[name]]
    chosen = [
        axis
        for own in found.values()
        for axis in own
        if axis.element.kind not in _LEFT_ALONE
        and axis.device.driver != "manual"
        and getattr(axis.element, "arm", None) in (None, *arms)
    ]
    if not chosen:
        raise InputError(
            "This bench has nothing to tune. List the elements under [[motors]], or name a delay, "
            "a polarizer or an element that is set by hand with --elements."
        )
    return chosen


def elements_of(
    bench: Bench, arms: Sequence[str], tuned: Sequence[AxisSpec], start: Positions, *, search: bool
) -> Elements:
    """`start` has the position of each tuned axis, and of any other motor that is known."""
    ranges = {a.name: _range(a, bench.rig.limits[a.name], start[a.name]) for a in tuned}
    plates = [Motors(name=a) if search else _last_plates(bench.spec, a, start) for a in arms]
    return Elements(ranges, plates)


def _range(axis: AxisSpec, limits: Limits, start: float) -> Limits:
    """The limits, or one period of a plate where they are wider."""
    low, high = limits
    if axis.unit == "deg" and axis.element.kind != "tilt":
        period = 90.0 if axis.element.kind == "half-wave" else 180.0
        low = max(low, min(start - period / 2, high - period))
        high = min(high, low + period)
    if not (isfinite(low) and isfinite(high)):
        raise InputError(f"{axis.name} needs limits in the bench file before it can be tuned.")
    return low, high


def _last_plates(spec: BenchSpec, arm: str, start: Positions) -> Motors:
    """The arm's retarders that only known optics follow."""
    plates = Motors(name=arm)
    for motor in (m for m in spec.motors if m.arm == arm and m.kind != "delay"):
        alone = Motors(name=arm, elements=[motor])
        is_known = motor.kind in RETARDER_KINDS and all(a.name in start for a in axes(alone))
        is_known &= motor.kind != "liquid-crystal" or motor.curve is not None
        is_known &= motor.kind != "compensator" or motor.mm_per_wave is not None
        plates = Motors(name=arm, elements=[*plates.elements, motor] if is_known else [])
    return plates
