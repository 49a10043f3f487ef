"""The motors of a simulated table that are no analysers, and what they do to its light."""

from collections.abc import Callable, Mapping, Sequence
from math import cos, radians, sin

import numpy as np

from labtomo.errors import InputError, suggestion
from labtomo.mock_hardware import mueller
from labtomo.mock_hardware.assembly import Assembly
from labtomo.mock_hardware.beams import Beam, Element
from labtomo.mock_hardware.interference import HORIZONTAL_PAIR, Interference, PhotonPair
from labtomo.mock_hardware.mueller import Complex, Real
from labtomo.mock_hardware.source import Source
from labtomo.mock_hardware.wiring import Entry

MOTOR_SETS = ("source", "rotation", "preparations", "delay", "fibre")

_BALANCED_DEG = 22.5
_DELAY_LIMITS_MM, _EQUAL_PATHS_MM = (1.75, 2.2), (1.97, 2.03)
# The path through a tilted plate grows with the square of the tilt.
_TILT_LIMITS_DEG, _IN_PHASE_DEG, _PHASE_PER_SQUARE_DEG = (0.0, 20.0), 12.0, 1.2


class Motors:
    """Builds the named sets of motors. They are found where they change nothing, or keep H as H.

    With `fibre` the source is found detuned, and the last arm begins with a random rotation.

    `entries` are the bench's, and `source` gives the light ahead of every beam's plates.
    """

    def __init__(
        self,
        assembly: Assembly,
        beams: Mapping[str, Beam],
        state: Complex,
        sets: Sequence[str],
        overlap: float,
    ) -> None:
        if unknown := [name for name in sets if name not in MOTOR_SETS]:
            hint = suggestion(str(unknown[0]), MOTOR_SETS)
            raise InputError(f"There are no simulated motors {unknown[0]!r}. {hint}")
        self._assembly, self._arms = assembly, {n: b for n, b in beams.items() if n != "herald"}
        self.entries: list[Entry] = []
        #: The reading of the delay stage at which the two paths are equal, if there is one.
        self.equal_paths_mm: float | None = None
        stokes = mueller.stokes_tensor(state)
        if "herald" in beams:
            stokes = np.multiply.outer(stokes, [1, 0, 0, 0])
        found_at = _BALANCED_DEG, _IN_PHASE_DEG
        if "fibre" in sets:
            found_at = assembly.hidden(0, 45), assembly.hidden(2, 18)
            self._fibre([*self._arms][-1])
        is_tunable = "source" in sets
        self.source = self._tunable(stokes, *found_at) if is_tunable else Source(lambda _: stokes)
        if "delay" in sets:
            self.source = self._interfering(state, overlap)
        if "preparations" in sets:
            for arm in self._arms:
                self._plates(arm, {f"hwp{arm}": "hwp", f"qwp{arm}": "qwp"})
        if "rotation" in sets:
            self._plates([*self._arms][-1], {"qwp1": "qwp", "hwp2": "hwp", "qwp3": "qwp"})

    def arriving_state(self, time: float) -> Complex:
        """The state behind the plates and the channel of every arm."""
        stokes = self.source.stokes(time)
        stokes = stokes[..., 0] if stokes.ndim > len(self._arms) else stokes
        for beam in self._arms.values():
            passage = np.eye(4)
            for element in beam.preparation:
                passage = element.matrix(time) @ passage
            stokes = np.tensordot(stokes, beam.channel @ passage, axes=([0], [1]))
        return mueller.density_matrix(stokes / stokes.flat[0])

    def _fibre(self, arm: str) -> None:
        """Three Euler turns, drawn so that every rotation of the sphere is as likely."""
        first, last = self._assembly.hidden(0, 360), self._assembly.hidden(0, 360)
        middle = np.degrees(np.arccos(self._assembly.hidden(-1, 1)))
        for angle, retardance in ((0.0, first), (45.0, middle), (0.0, last)):
            self._arms[arm].preparation.append(Element(_always(angle), _always(retardance)))

    def _plates(self, arm: str, kinds: Mapping[str, str]) -> None:
        for name, kind in kinds.items():
            element, entry = self._assembly.motor_plate(name, kind, 0.0)
            self._arms[arm].preparation.append(element)
            self.entries.append(entry | {"arm": arm})

    def _interfering(self, state: Complex, overlap: float) -> Source:
        if len(self._arms) != 2 or not np.allclose(state, HORIZONTAL_PAIR):
            raise InputError("The simulated dip has two arms and two H photons, so give no state.")
        if not 0 <= overlap <= 1:
            raise InputError("The overlap of the photons' modes must be from 0 to 1.")
        stage, entry = self._assembly.motor_stage("delay.actuator", _DELAY_LIMITS_MM[0])
        stated = {"limits_mm": list(_DELAY_LIMITS_MM), "repeatability_mm": stage.noise}
        self.entries.append({"name": "delay", "kind": "delay", "actuator": entry, **stated})
        self.equal_paths_mm = self._assembly.hidden(*_EQUAL_PATHS_MM)
        # The stage is read after an upward move, when its load trails the motor.
        pair = PhotonPair(stage, self.equal_paths_mm - stage.backlash / 2, overlap)
        return Interference(lambda _: mueller.stokes_tensor(state), [stage], pair)

    def _tunable(self, stokes: Real, pump_deg: float, tilt_deg: float) -> Source:
        """As in two crossed crystals: a pump plate weighs H against V, and a tilt delays V."""
        pump, entry = self._assembly.motor_stage("pump.rotator", pump_deg)
        self.entries.append({"name": "pump", "kind": "half-wave", "rotator": entry})
        tilt, entry = self._assembly.motor_stage("tilt.rotator", tilt_deg)
        limits = list(_TILT_LIMITS_DEG)
        self.entries.append(
            {"name": "tilt", "kind": "tilt", "rotator": entry, "limits_deg": limits}
        )

        def tuned(time: float) -> Real:
            turn = radians(2 * pump.true_position(time))
            phase = radians(
                _PHASE_PER_SQUARE_DEG * (tilt.true_position(time) ** 2 - _IN_PHASE_DEG**2)
            )
            amplitudes = np.diag([cos(turn), sin(turn) * np.exp(1j * phase)])
            weighed = np.tensordot(mueller.from_kraus([amplitudes]), stokes, axes=1)
            return np.asarray(weighed / max(weighed.flat[0], 1e-12))

        return Source(tuned, [pump, tilt])


def _always(value: float) -> Callable[[float], float]:
    return lambda _: value
