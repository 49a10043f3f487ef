"""The person at a simulated table."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from labtomo.errors import InputError, suggestion
from labtomo.mock_hardware.beams import Beam, Element
from labtomo.mock_hardware.parts import Cell, Stage
from labtomo.mock_hardware.typist import Typist
from labtomo.mock_hardware.wiring import Wiring
from labtomo.requests import Request

T = TypeVar("T")

_ACTIONS = (
    "set",
    "block",
    "unblock",
    "insert-polarizer",
    "remove-polarizer",
    "remove-element",
    "replace-element",
    "remove-sample",
    "replace-sample",
)
_HANDLING_S = 0.5
_POLARIZER_ERROR_DEG = 0.05


class Hands:
    """An `Operator` that carries out each request's action."""

    def __init__(
        self,
        wiring: Wiring,
        beams: Mapping[str, Beam],
        elements: Mapping[str, Element],
        random: np.random.Generator,
    ) -> None:
        self._wiring, self._beams, self._elements = wiring, beams, elements
        self._random = random
        #: Every request so far.
        self.requests: list[Request] = []

    def __call__(self, request: Request) -> list[str] | None:
        action, arguments = request.action, request.arguments
        if request.fields and isinstance(typist := self._wiring.emulators["counter"], Typist):
            self.requests.append(request)
            return typist(request)
        if action not in _ACTIONS:
            raise InputError(f"A simulated table cannot {action!r}. {suggestion(action, _ACTIONS)}")
        self.requests.append(request)
        clock = self._wiring.clock
        now = clock.now()
        if action == "set":
            parts: dict[str, Stage | Cell] = {**self._wiring.stages, **self._wiring.cells}
            part, value = _named(request, "name", parts), _number(request, "value")
            if isinstance(part, Cell):
                part.apply(value)
            else:
                clock.sleep(part.move(value) - now)
        elif action.endswith("-element"):
            _named(request, "name", self._elements).in_beam.set(now, action == "replace-element")
        elif action == "insert-polarizer":
            angle_deg = self._random.normal(_number(request, "angle_deg"), _POLARIZER_ERROR_DEG)
            _named(request, "arm", self._beams).polarizer_deg.set(now, angle_deg)
        else:
            one = "arm" in arguments
            for beam in [_named(request, "arm", self._beams)] if one else self._beams.values():
                if action == "remove-polarizer":
                    beam.polarizer_deg.set(now, None)
                elif action.endswith("-sample"):
                    beam.channel_in_beam.set(now, action == "replace-sample")
                else:
                    beam.blocked.set(now, action == "block")
        clock.sleep(_HANDLING_S)
        return None


def _named(request: Request, key: str, known: Mapping[str, T]) -> T:
    name = str(request.arguments.get(key, ""))
    if name not in known:
        raise InputError(f"{request.action}: the table has no {name!r}. {suggestion(name, known)}")
    return known[name]


def _number(request: Request, key: str) -> float:
    value = request.arguments.get(key)
    if not isinstance(value, int | float):
        raise InputError(f"{request.action} needs a number as its argument {key}.")
    return value
