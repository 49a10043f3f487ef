"""Which positions to try: a search for the unknown optics, and then the plates' solution."""

from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from labtomo.bench.optics import Positions
from labtomo.inference.state_map import StateMap
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.local_rotations import locally_rotated
from labtomo.physics.metrics import fidelity, trace_distance
from labtomo.procedures.tuning.elements import RELUCTANCE, Elements
from labtomo.procedures.tuning.probes import Probe, Seen, Strategy

# The probes across each motor's range, and those of the plates.
_ACROSS, _CHECKS = 7, 3
# A gain in fidelity below this is not worth a further probe.
_WORTHWHILE = 5e-4
# The fidelity that a state is credited with for each unit of its error's norm: in each further
# probe of each motor, and in the final choice.
_OPTIMISM, _CAUTION = (0.3, 0.15, 0.08, 0.04, 0.02, 0.01), -0.02
# A probe's noise shows in its purity at once, but in its direction only to second order. So purity
# within this many standard deviations of the highest counts for only a part.
_AS_PURE, _PURITY_DISCOUNT = 3.0, 0.8
_CANDIDATES, _ZOOMS = 300, (1.0, 0.1, 0.02)
# Plates that miss their predicted state by this much, beyond the noise, are not as described.
_MISDESCRIBED = 0.2


@dataclass
class Tuner:
    """Chooses probes that count for at most `seconds` in all. `remarks` are for the operator."""

    elements: Elements
    target: Complex
    first: Seen
    seconds: float
    remarks: list[str] = field(default_factory=list)

    def probes(self) -> Strategy:
        searched, known = self.elements.searched, self.elements.known
        best, for_plates = self.first, self.seconds
        if searched:
            for_plates = self.seconds / 3 if known else 0.0
            best = yield from self._search(self.seconds - for_plates)
        if known:
            return (yield from self._set_plates(best, for_plates / _CHECKS))
        return best.positions

    def _search(self, seconds: float) -> Generator[Probe, Seen, Seen]:
        """Bayesian optimisation: one motor after another across its range, and then all at once."""
        axes, seen = self.elements.searched, [self.first]
        seconds /= len(axes) * (_ACROSS + len(_OPTIMISM))
        place = self._place(self.first.positions)
        for motor, axis in enumerate(axes):
            along = np.arange(len(axes)) == motor
            for part in (np.arange(_ACROSS) + 0.5) / _ACROSS:
                positions = self._positions(np.where(along, part, place))
                seen.append((yield Probe(positions, seconds, self._trying(positions, [axis]))))
            # A source that is made entangled shows its phase to the next motor.
            line = np.where(along, np.linspace(0, 1, 101)[:, None], place)
            states = self._map(seen).at(line)[0]
            every_arm = range(len(self.elements.plates))
            local = fidelity(locally_rotated(states, self.target, every_arm, 20), self.target)
            place = line[np.argmax(self._reach(states, line) + local)]
        for number, optimism in enumerate(np.repeat(_OPTIMISM, len(axes))):
            known = self._map(seen)
            place, hope = self._best(known, optimism, number)
            if hope > self._best(known, _CAUTION, number)[1] + _WORTHWHILE:
                positions = self._positions(place)
                seen.append((yield Probe(positions, seconds, self._trying(positions, axes))))
        place = self._best(known := self._map(seen), _CAUTION, 0)[0]
        states, errors = known.at(place[None])
        return Seen(self._positions(place), states[0], errors[0] ** 2 / states.size)

    def _set_plates(self, seen: Seen, seconds: float) -> Strategy:
        """Each check corrects for how the plates differ from their description."""
        elements, checked = self.elements, [seen]
        positions = elements.solved(seen.rho, seen.positions, self.target, nearby=False)
        for _ in range(_CHECKS):
            expected = elements.predicted(seen.rho, seen.positions, positions)[0]
            earlier, text = seen, self._trying(positions, elements.known, "Checking")
            checked.append(seen := (yield Probe(positions, seconds, text)))
            noise = np.sqrt(seen.rho.size * (seen.variance + earlier.variance))
            if (miss := trace_distance(expected, seen.rho)) > _MISDESCRIBED + 2 * noise:
                self.remarks.append(
                    f"The plates missed the state that their description predicts, by a trace "
                    f"distance of {miss:.2f}. Check their order, zero_deg and sense in the bench "
                    "file. With --search they are tuned without it."
                )
                return max(checked, key=lambda one: float(fidelity(one.rho, self.target))).positions
            is_near = fidelity(seen.rho, self.target) > fidelity(expected, self.target) - 0.01
            positions = elements.solved(seen.rho, seen.positions, self.target, nearby=bool(is_near))
            hoped = elements.predicted(seen.rho, seen.positions, positions)[0]
            if fidelity(hoped, self.target) < fidelity(seen.rho, self.target) + _WORTHWHILE:
                break
        return positions

    def _best(self, known: StateMap, optimism: float, seed: int) -> tuple[Real, float]:
        """The most promising place and its promise, among ever closer random ones."""
        rng, places = np.random.default_rng(seed), known.places
        is_pure = _leading(self.target) > 0.999
        noise = np.sqrt(np.median(known.variances))
        pure_enough = _leading(known.at(places)[0]).max() - _AS_PURE * noise
        for zoom in _ZOOMS:
            nearby = places[0] + zoom * rng.uniform(-1, 1, (_CANDIDATES, places.shape[1]))
            inside = nearby % 1 if zoom == 1 else nearby.clip(0, 1)
            places = np.vstack([places[: len(known.places)], inside])
            states, errors = known.at(places)
            promise = self._reach(states, places) + optimism * errors
            if is_pure:
                promise -= _PURITY_DISCOUNT * (_leading(states) - pure_enough).clip(0)
            places = places[np.argsort(-promise)]
        return places[0], float(promise.max())

    def _reach(self, states: Complex, places: Real) -> Real:
        """The fidelity that the known plates could make of each state, less a price for moving."""
        rotated = locally_rotated(states, self.target, self.elements.free_arms, 20)
        moves = np.mean((places - self._place(self.first.positions)) ** 2, axis=1)
        return np.asarray(fidelity(rotated, self.target) - RELUCTANCE * moves)

    def _map(self, seen: list[Seen]) -> StateMap:
        places = np.array([self._place(one.positions) for one in seen])
        states, variances = zip(*((one.rho, one.variance) for one in seen), strict=True)
        return StateMap.fitted(places, np.array(states), np.array(variances))

    def _place(self, positions: Positions) -> Real:
        ranges = {axis: self.elements.ranges[axis] for axis in self.elements.searched}
        return np.array([np.interp(positions[axis], own, (0, 1)) for axis, own in ranges.items()])

    def _positions(self, place: Real) -> Positions:
        positions = dict(self.first.positions)
        for axis, part in zip(self.elements.searched, place, strict=True):
            low, high = self.elements.ranges[axis]
            positions[axis] = float(np.clip(round(low + part * (high - low), 4), low, high))
        return positions

    def _trying(self, positions: Positions, axes: list[str], verb: str = "Trying") -> str:
        return f"{verb} {', '.join(f'{axis} at {positions[axis]:.4g}' for axis in axes)}."


def _leading(states: Complex) -> Real:
    return np.asarray(np.linalg.eigvalsh(states)[..., -1])
