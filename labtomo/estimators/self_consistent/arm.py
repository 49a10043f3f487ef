"""One arm as the fit sees it: known rotations, then a detector that is to be found.

An operator (e0 + e.sigma) / 2 is held as its four Pauli components. Parameters come in batches,
shape (N, size), so that a whole bootstrap is fitted at once.
"""

from itertools import accumulate

import numpy as np

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.inference.offsets import standard_deviations
from labtomo.physics.arrays import Real

_STEP = 1e-4
_EXACTLY_KNOWN = 1e-9


class Arm:
    """The parameters of an arm are its detectors, its ports' response, and its retarders' offsets.

    A detector is a two-outcome POVM with the eigenvalues cos(blur0)**2 and sin(blur1)**2 along an
    axis tilted from the nominal one, so every value of the parameters is physical. The splitter's
    leakage and the efficiencies then mix its outcomes. The two-port model has one detector behind
    both ports. The heralded model has one for each port, with one blur and an unknown efficiency.

    Attributes:
        sd: The prior standard deviation of each parameter around zero; infinite if it is free.
        tilts: The indices of each detector's two tilts, shape (detectors, 2).
        blurs: The indices of each detector's two blurs, shape (detectors, 2).
        gains: The indices of the heralded model's log efficiencies.
        rotations: The stated Bloch rotation of each setting, shape (S, 3, 3).
    """

    def __init__(self, analyser: Analyser, settings: int, *, heralded: bool) -> None:
        self.analyser, self.heralded, self._settings = analyser, heralded, settings
        self.ports = len(analyser.splitter)
        moved = max((n + 1 for n, r in enumerate(analyser.retarders) if r.movable), default=0)
        self._retarders = analyser.retarders[:moved]
        fixed = analyser.retarders[moved:]
        # Rows 0 and 1 are the directions of the tilts, and row 2 is the nominal axis.
        self._frame = _rotate(fixed, np.zeros((1, 2 * len(fixed))), settings)[0][0, 0]

        first = 4 * np.arange(self.ports if heralded else 1)[:, None]
        self.tilts = first + np.array([0, 1])
        self.blurs = first + np.array([2, 2] if heralded else [2, 3])
        self.gains = first[:, 0] + 3 if heralded else first[:0, 0]
        of_leaks, of_efficiencies, of_retarders = standard_deviations(analyser)
        priors = (
            np.full(4 * len(first), np.inf),
            of_leaks,
            of_efficiencies[: 0 if heralded else None],
            of_retarders[: 2 * moved],
        )
        self.sd: Real = np.maximum(np.concatenate(priors), _EXACTLY_KNOWN)
        free, leaks, efficiencies, self.size = accumulate(len(prior) for prior in priors)
        self._leaks, self._efficiencies = slice(free, leaks), slice(leaks, efficiencies)
        self.detector_size = efficiencies
        self.rotations: Real = self._rotations(np.zeros((1, self.size)))[0][0]

    def axes(self, x: Real) -> Real:
        """Each detector's axis on the Bloch sphere, shape (..., detectors, 3)."""
        tilt = x[..., self.tilts]
        angle = np.linalg.norm(tilt, axis=-1, keepdims=True)
        local = np.concatenate([tilt * np.sinc(angle / np.pi), np.cos(angle)], axis=-1)
        return np.asarray(local @ self._frame)

    def tilt_to(self, axis: Real) -> Real:
        """The tilts, shape (..., 2), that give a unit `axis` of shape (..., 3)."""
        local = axis @ self._frame.T
        across = np.linalg.norm(local[..., :2], axis=-1, keepdims=True)
        return np.asarray(local[..., :2] * np.arctan2(across, local[..., 2:]) / (across + 1e-300))

    def alignment(self, x: Real) -> Real:
        """The cosine of the angle from the nominal axis, averaged over the detectors."""
        return np.asarray((self.axes(x) @ self._frame[2]).mean(axis=-1))

    def povm(self, x: Real) -> Real:
        """Each port's operator, shape (..., ports, 4). Two ports of one detector sum to 1."""
        if self.heralded:
            return self.response(x)
        splitter = self._splitter(x)
        return self._mixed(x, splitter / splitter.sum(axis=-2, keepdims=True))

    def response(self, x: Real) -> Real:
        """What each port counts, with its efficiency, shape (..., ports, 4)."""
        if self.heralded:
            efficiency = np.exp(x[..., self.gains])
        else:
            stated = self.analyser.efficiency / self.analyser.efficiency.max()
            efficiency = stated * np.exp(x[..., self._efficiencies])
        return self._mixed(x, efficiency[..., None] * self._splitter(x))

    def effects(self, x: Real) -> Real:
        """The operators that the source's state meets, shape (N, S, ports, 4)."""
        return _turned(self.response(x), self._rotations(x)[0])

    def derivatives(self, x: Real) -> tuple[Real, Real, Real]:
        """`effects`, and their first and second derivatives, shape (N, S, parameters, ports, 4).

        Second derivatives are along each parameter of `response` only.
        """
        steps = _STEP * np.eye(self.detector_size, self.size)
        here = self.response(x)
        up, down = self.response(x[:, None] + steps), self.response(x[:, None] - steps)
        rotations, generators = self._rotations(x)
        effects = _turned(here, rotations)
        by_offset = np.zeros((*generators.shape[:3], self.ports, 4))
        by_offset[..., 1:] = np.cross(effects[:, :, None, :, 1:], generators[:, :, :, None])
        first = np.concatenate([_turned((up - down) / (2 * _STEP), rotations), by_offset], axis=2)
        return effects, first, _turned((up + down - 2 * here[:, None]) / _STEP**2, rotations)

    def sharpened(self, x: Real) -> tuple[Real, Real]:
        """The sharpest detectors with the same bias, and the factor by which the state shrinks."""
        low = np.sin(x[:, self.blurs]) ** 2
        length = 1 - low.sum(axis=-1)
        bias = low[..., 1] - low[..., 0]
        share = length / np.maximum(1 - np.abs(bias), 1e-12)
        factor = np.take_along_axis(share, np.abs(share).argmax(axis=1)[:, None], axis=1)
        longer = length / np.where(factor == 0, 1.0, factor)
        low = (1 - longer[..., None] + bias[..., None] * np.array([-1, 1])) / 2
        sharp = x.copy()
        sharp[:, self.blurs] = np.arcsin(np.sqrt(low.clip(0, 1)))
        return sharp, factor[:, 0]

    def flipped(self, x: Real) -> Real:
        """The detectors with their axes reversed."""
        reverse = x.copy()
        reverse[:, self.tilts] = self.tilt_to(-self.axes(x))
        return reverse

    def _splitter(self, x: Real) -> Real:
        offsets = x[..., self._leaks].reshape(*x.shape[:-1], self.ports, 2)
        return np.asarray((np.sqrt(self.analyser.splitter) + offsets) ** 2)

    def _mixed(self, x: Real, shares: Real) -> Real:
        low = np.sin(x[..., self.blurs]) ** 2
        trace = 1 - low[..., :1] + low[..., 1:]
        along = (1 - low.sum(axis=-1, keepdims=True)) * self.axes(x)
        first = np.concatenate([trace, along], axis=-1)
        second = np.array([2.0, 0, 0, 0]) - first
        return np.asarray(shares[..., :1] * first + shares[..., 1:] * second)

    def _rotations(self, x: Real) -> tuple[Real, Real]:
        return _rotate(self._retarders, x[:, self.detector_size :], self._settings)


def _turned(operators: Real, rotations: Real) -> Real:
    """Operators (N, ..., 4) seen through rotations (N, S, 3, 3): shape (N, S, ..., 4)."""
    mueller = np.zeros((*rotations.shape[:2], 4, 4))
    mueller[..., 0, 0], mueller[..., 1:, 1:] = 1, rotations
    turned = operators.reshape(len(operators), 1, -1, 4) @ mueller
    return np.asarray(turned.reshape(*rotations.shape[:2], *operators.shape[1:]))


def _rotate(retarders: tuple[Retarder, ...], offsets: Real, settings: int) -> tuple[Real, Real]:
    """The Bloch rotations (N, S, 3, 3) of retarders whose angles and retardances are offset.

    Also returns the axis, seen from the source, about which each offset turns the state, with
    the rate as its length, shape (N, S, offsets, 3).
    """
    total = np.broadcast_to(np.eye(3), (len(offsets), settings, 3, 3))
    generators = np.empty((len(offsets), settings, offsets.shape[1], 3))
    for number, element in enumerate(retarders):
        double = 2 * (element.angle + offsets[:, 2 * number, None])[..., None]
        retardance = (element.retardance + offsets[:, 2 * number + 1, None])[..., None]
        sin, cos = np.sin(double), np.cos(double)
        x, y, z = np.moveaxis(total, -2, 0)
        along, across = sin * x + cos * z, cos * x - sin * z
        new_across = np.cos(retardance) * across - np.sin(retardance) * y
        new_y = np.sin(retardance) * across + np.cos(retardance) * y
        rows = [sin * along + cos * new_across, new_y, cos * along - sin * new_across]
        total = np.stack(rows, axis=-2)
        generators[:, :, 2 * number], generators[:, :, 2 * number + 1] = 2 * (new_y - y), along
    return total, generators
