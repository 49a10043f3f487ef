"""The unknown detector of one arm, in coordinates of which every value is physical."""

from math import inf

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.model.optics import port_operators, rotation, seen_through, tilted_axis
from labtomo.model.parameters import Action, Parameter
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.states import PAULI

# Wide enough for any tilt, unsharpness or efficiency.
_GUARD = 3.0


class Detector:
    """A two-outcome POVM along a tilted axis, whose unsharpnesses are the squares of sines.

    The splitter's leakage and the efficiencies then mix its outcomes. The two-port model has one
    POVM behind both ports. The heralded model has one for each port, with one unsharpness and an
    unknown efficiency, whose coordinate is its logarithm. Coordinates have the shape (N, size).

    Attributes:
        tilts, unsharp: The coordinates of each POVM's tilts and unsharpnesses, shape (POVMs, 2).
        gains: The coordinates of the heralded model's efficiencies.
        parameters: The free nuisance parameters, each with its coordinate.
        rotations: The stated Bloch rotation of each setting, shape (S, 3, 3).
    """

    def __init__(self, analyser: Analyser, arm: int, settings: int, *, heralded: bool) -> None:
        self.analyser, self.heralded, self.ports = analyser, heralded, len(analyser.splitter)
        #: The retarders behind this many never move, and so belong to the detector.
        self.moved = max((n + 1 for n, r in enumerate(analyser.retarders) if r.movable), default=0)
        chain = [(element.angle, element.retardance) for element in analyser.retarders]
        self.rotations = rotation(chain, (settings,))
        self._fixed = rotation(chain[self.moved :], (settings,))[0]

        first = 4 * np.arange(self.ports if heralded else 1)[:, None]
        self.size = 4 * len(first)
        self.tilts = first + np.array([0, 1])
        self.unsharp = first + np.array([2, 2] if heralded else [2, 3])
        self.gains = first[:, 0] + 3 if heralded else first[:0, 0]

        def free(action: Action, povm: int, index: int, bounds: tuple[float, float]) -> Parameter:
            ports = (povm,) if heralded else (0, 1)
            return Parameter(
                "", action, _GUARD, bounds=bounds, arm=arm, index=index, ports=ports, is_free=True
            )

        self.parameters: dict[Parameter, int] = {}
        for (povm, index), coordinate in np.ndenumerate(self.tilts):
            self.parameters[free("tilt", povm, index, (-inf, inf))] = coordinate
            self.parameters[free("unsharpness", povm, index, (0, 1))] = self.unsharp[povm, index]
        for port, coordinate in enumerate(self.gains):
            bounds = (-analyser.efficiency[port], inf)
            self.parameters[free("efficiency", port, 0, bounds)] = coordinate

    def alignment(self, x: Real) -> Real:
        """The cosine of the angle from the nominal axis, averaged over the POVMs."""
        return np.asarray(tilted_axis(x[..., self.tilts])[..., 2].mean(axis=-1))

    def povms(self, x: Real) -> Complex:
        """Shape (N, outcomes, 2, 2). The heralded model's last outcome is no click."""
        splitter, efficiency = self.analyser.splitter, np.exp(x[:, self.gains])
        if not self.heralded:
            splitter, efficiency = splitter / splitter.sum(axis=0), np.ones((len(x), 2))
        ports = port_operators(
            splitter, efficiency, x[:, self.tilts], np.sin(x[:, self.unsharp]) ** 2
        )
        povms = np.tensordot(seen_through(ports, self._fixed), PAULI, 1)
        if self.heralded:
            # With no loss at all, noise can lift the ports' sum just above the identity.
            povms /= np.linalg.eigvalsh(povms.sum(axis=1))[:, -1:, None, None].clip(1)
            povms = np.concatenate([povms, np.eye(2) - povms.sum(axis=1, keepdims=True)], axis=1)
        return povms

    def sharpened(self, x: Real) -> tuple[Real, Real]:
        """The sharpest detectors with the same bias, and the factor by which the state shrinks."""
        low = np.sin(x[:, self.unsharp]) ** 2
        length = 1 - low.sum(axis=-1)
        bias = low[..., 1] - low[..., 0]
        sharpness = length / np.maximum(1 - np.abs(bias), 1e-12)
        factor = np.take_along_axis(sharpness, np.abs(sharpness).argmax(axis=1)[:, None], axis=1)
        longer = length / np.where(factor == 0, 1.0, factor)
        low = (1 - longer[..., None] + bias[..., None] * np.array([-1, 1])) / 2
        sharp = x.copy()
        sharp[:, self.unsharp] = np.arcsin(np.sqrt(low.clip(0, 1)))
        return sharp, factor[:, 0]

    def flipped(self, x: Real) -> Real:
        """The detectors with their axes reversed."""
        reverse = x.copy()
        reverse[:, self.tilts] = tilt_to(-tilted_axis(x[:, self.tilts]))
        return reverse


def tilt_to(axis: Real) -> Real:
    """The inverse of `tilted_axis`."""
    across = np.linalg.norm(axis[..., :2], axis=-1, keepdims=True)
    return np.asarray(axis[..., :2] * np.arctan2(across, axis[..., 2:]) / (across + TINY))
