"""A Bell test."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import labtomo
from labtomo.physics import chsh_kets, density_matrix
from labtomo.procedures import Sweep, parameter


class Chsh(Sweep):
    """The CHSH test, at the angles that suit the target or an earlier tomogram.

    All 16 settings are taken with two detectors too. Each detector then counts each outcome in
    turn, so that unequal efficiencies cancel in the raw counts.
    """

    name = "chsh"
    arm_count = 2
    experiment = "bell"

    tomogram = parameter("tomogram")

    def settings(self, beams: Sequence[Any]) -> Iterable[Sequence[Any]]:
        state = self.target_state()
        if self.tomogram:
            state = labtomo.estimate(self.tomogram, "mle", resamples=20).rho
        if state is None:
            state = density_matrix("phi+")
        return product(*chsh_kets(state, linear=[arm.is_linear for arm in beams]))
