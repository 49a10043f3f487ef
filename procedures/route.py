"""The route of a sweep: which equivalent positions to use, and in which order."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from labtomo.bench.motors import turned_to
from labtomo.bench.optics import Positions, nearest_equivalent, positions_for
from labtomo.bench.spec import BeamSpec
from labtomo.physics.arrays import Real
from labtomo.procedures.rig import Rig
from labtomo.procedures.settings import Setting, element_angles, goal, label
from labtomo.store.records import Plan

Route = list[tuple[Setting, Positions]]
_Candidates = list[dict[str, list[Positions]]]
_Place = tuple[tuple[str, float], ...]

# Equivalent angles are sought within a turn of home, so that a long sweep winds no cable.
_FURTHEST_DEG = 360.0
_CANDIDATES = 16
# Short sweeps are routed several times with ties broken differently; this bounds the work.
_MOST_ATTEMPTS = 4
_SETTINGS_ROUTED = 200
# Choosing an order costs the square of a beam's distinct goals: a second or so for this many.
_MOST_GOALS_ORDERED = 64


def textbook_route(rig: Rig, beams: Sequence[BeamSpec], settings: Sequence[Setting]) -> Route:
    """The settings in the order given, each at its usual positions."""
    return _textbook(_candidates(rig, beams, settings), settings)


def fastest_route(rig: Rig, beams: Sequence[BeamSpec], settings: Sequence[Setting]) -> Route:
    """The settings in a quick order: always on to the one that is soonest reached."""
    candidates = _candidates(rig, beams, settings)
    if max(map(len, candidates)) > _MOST_GOALS_ORDERED:
        return _in_order(rig, candidates, settings)
    lanes = list(dict.fromkeys(rig.lane(axis) for axis in rig.axes)) or [""]

    @cache
    def nearest(beam: int, place: _Place) -> tuple[list[_Place], Real]:
        """For each goal of a beam, its nearest positions and the time on each lane."""
        here, places, times = dict(place), [], []
        for options in candidates[beam].values():
            there = _nearest(rig, options, here)
            spent = rig.lane_times_s(here, there)
            places.append(tuple(there.items()))
            times.append([spent.get(lane, 0.0) for lane in lanes])
        return places, np.array(times)

    goals = np.array([[list(candidates[n]).index(g) for n, g in enumerate(s)] for s in settings])

    def greedy(seed: int) -> Route:
        left = np.random.default_rng(seed).permutation(len(settings))
        places: list[_Place] = [()] * len(beams)
        route = []
        while len(left):
            reach = [nearest(beam, place) for beam, place in enumerate(places)]
            times = np.sum([reach[n][1][goals[left, n]] for n in range(len(beams))], axis=0)
            # Moves within a tenth of the shortest count as equal, which leaves the seed a choice.
            longest = times.max(axis=1)
            chosen = int(np.argmax(longest <= 1.1 * longest.min()))
            index, left = left[chosen], np.delete(left, chosen)
            places = [reach[n][0][goals[index, n]] for n in range(len(beams))]
            route.append((settings[index], dict(item for place in places for item in place)))
        return route

    attempts = min(max(_SETTINGS_ROUTED // len(settings), 1), _MOST_ATTEMPTS)
    routes = [*map(greedy, range(attempts)), _textbook(candidates, settings)]
    return min(routes, key=lambda route: motion_s(rig, [positions for _, positions in route]))


def nearest_positions(rig: Rig, beam: BeamSpec, name: str, here: Mapping[str, float]) -> Positions:
    """Of all the positions of a beam that reach a goal, those that are soonest reached."""
    return _nearest(rig, _equivalents(rig, beam, name), here)


def expected_times_s(rig: Rig, plan: Plan) -> tuple[float, float]:
    """The time that a plan spends on moving and settling, and on counting. Homing is left out."""
    steps = [plan.step(index) for index in range(plan.passes * len(plan.steps))]
    counting_s = sum(rig.counter.gate_time_s(step.dwell_s) for step in steps)
    return motion_s(rig, [step.positions for step in steps]), counting_s


def _candidates(rig: Rig, beams: Sequence[BeamSpec], settings: Sequence[Setting]) -> _Candidates:
    return [
        {name: _equivalents(rig, beam, name) for name in dict.fromkeys(names)}
        for beam, names in zip(beams, zip(*settings, strict=True), strict=True)
    ]


def _equivalents(rig: Rig, beam: BeamSpec, name: str) -> list[Positions]:
    if angles := element_angles(name):
        return [turned_to(beam, angles, rig.limits)]
    aim, text = goal(name), f"the setting {label([name])}"
    found = positions_for(beam, aim.operator, limits=rig.limits, hint_deg=aim.hint_deg, label=text)
    return found[:_CANDIDATES]


def _textbook(candidates: _Candidates, settings: Sequence[Setting]) -> Route:
    route: Route = []
    for setting in settings:
        firsts = [options[name][0] for options, name in zip(candidates, setting, strict=True)]
        route.append((setting, {axis: at for first in firsts for axis, at in first.items()}))
    return route


def _in_order(rig: Rig, candidates: _Candidates, settings: Sequence[Setting]) -> Route:
    route: Route = []
    here: Positions = {}
    for setting in settings:
        for options, name in zip(candidates, setting, strict=True):
            here = here | _nearest(rig, options[name], here)
        route.append((setting, here))
    return route


def _nearest(rig: Rig, options: Sequence[Positions], here: Mapping[str, float]) -> Positions:
    shifted = (_towards(rig, option, here) for option in options)
    return min(shifted, key=lambda there: _cost(list(rig.lane_times_s(here, there).values())))


def _towards(rig: Rig, positions: Positions, here: Mapping[str, float]) -> Positions:
    shifted = dict(positions)
    for axis, reading in positions.items():
        if rig.axes[axis].unit == "deg":
            near = min(max(here.get(axis, 0.0), -_FURTHEST_DEG), _FURTHEST_DEG)
            shifted[axis] = round(nearest_equivalent(reading, near, rig.limits[axis]), 6)
    return shifted


def _cost(lane_times_s: Sequence[float]) -> tuple[float, float]:
    return round(max(lane_times_s, default=0.0), 3), sum(lane_times_s)


def motion_s(rig: Rig, stops: Sequence[Positions]) -> float:
    """The time that it takes to go to each in turn, from home."""
    return sum(rig.travel_time_s(start, end) for start, end in pairwise([{}, *stops]))
