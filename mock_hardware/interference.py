"""Two photons on a beam splitter, from the amplitudes of the ways in which they can leave it.

Hong, Ou and Mandel, Phys. Rev. Lett. 59, 2044 (1987). No shape of a dip is assumed here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labtomo.mock_hardware.mueller import Real
from labtomo.mock_hardware.parts import Stage
from labtomo.mock_hardware.source import Source

HORIZONTAL_PAIR = np.diag([1, 0, 0, 0j])
#: The pairs have a narrow pump, and each photon has passed a Gaussian filter of this full width.
WAVELENGTH_NM, FILTER_NM = 810.0, 5.0

_H = np.array([1.0, 1.0, 0.0, 0.0])
_SPLITTER = np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
# One photon's wavenumber is above the centre by as much as the other's is below it, in rad/mm.
_FILTER_WIDTH = 2e6 * np.pi * FILTER_NM / WAVELENGTH_NM**2
_DETUNINGS = np.linspace(-3, 3, 1201) * _FILTER_WIDTH
_THROUGH_FILTER = np.sqrt(0.5 ** ((2 * _DETUNINGS / _FILTER_WIDTH) ** 2))
_SPECTRUM = _THROUGH_FILTER * _THROUGH_FILTER[::-1] / np.linalg.norm(_THROUGH_FILTER**2)
# Far beyond the coherence length, and short of where the grid of detunings would repeat the dip.
_FAR_MM = 2.0


@dataclass(frozen=True)
class PhotonPair:
    """The `stage` lengthens the second photon's path. The two modes have the `overlap`."""

    stage: Stage
    equal_paths_mm: float
    overlap: float

    def exits(self, time: float) -> Real:
        """The chance that the photons leave by the ports j and k, shape (2, 2)."""
        delay_mm = np.clip(self.stage.true_position(time) - self.equal_paths_mm, -_FAR_MM, _FAR_MM)
        spectrum = _SPECTRUM * np.exp(-1j * _DETUNINGS * delay_mm)
        modes = np.outer([1, 0], np.sqrt([self.overlap, 1 - self.overlap]))
        # By each photon's port and mode, and by the first one's detuning.
        direct = np.einsum("j,k,mn,w->jkmnw", *_SPLITTER.T, modes, spectrum)
        exchanged = direct.transpose(1, 0, 3, 2, 4)[..., ::-1]
        return np.asarray((np.abs(direct + exchanged) ** 2).sum(axis=(2, 3, 4)) / 2)


@dataclass(frozen=True)
class Interference(Source):
    """The two arms are the beam splitter's ports."""

    pair: PhotonPair | None = None

    def chances(self, rows: Sequence[Real], time: float) -> Real:
        assert self.pair
        exits, (first, second) = self.pair.exits(time), (own @ _H for own in rows)
        chances = (exits[0, 1] + exits[1, 0]) * np.outer(first, second)
        chances[:, 0] += exits[0, 0] * _of_two_photons(first)
        chances[0, :] += exits[1, 1] * _of_two_photons(second)
        return np.asarray(chances.ravel())


def _of_two_photons(one: Real) -> Real:
    """The chances of no click and of each detector's, from those for one photon.

    Nearly all the light goes to one detector, so two that both click are taken for the later one.
    """
    return np.diff(np.cumsum(one) ** 2, prepend=0.0)
