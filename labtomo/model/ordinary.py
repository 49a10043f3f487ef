"""Ordinary waveplates and splitters, and their tolerances."""

import numpy as np

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.dataset import DataSet
from labtomo.model.optics import retarded
from labtomo.physics.metrics import stokes

#: The tolerances of a bench that states none.
ZERO_TOLERANCE_DEG, RETARDANCE_TOLERANCE_DEG, SPLITTER_TOLERANCE = 0.5, 2.0, 0.002


def ordinary_analysers(data: DataSet) -> tuple[Analyser, ...]:
    """For each qubit arm, a quarter- and a half-wave plate that give its first port's states."""
    arms = []
    for number, effects in enumerate(data.effects):
        bloch, ports = stokes(effects[:, 0])[:, 1:].T, effects.shape[1]
        quarter = np.arctan2(bloch[0], bloch[2]) / 2
        linear = retarded(bloch, quarter, np.array(np.pi / 2))
        angles = {"qwp": (quarter, np.pi / 2), "hwp": (np.arctan2(linear[0], linear[2]) / 4, np.pi)}
        sd = np.radians([ZERO_TOLERANCE_DEG, RETARDANCE_TOLERANCE_DEG])
        plates = tuple(
            Retarder(name, angle, np.full_like(angle, retardance), *sd)
            for name, (angle, retardance) in angles.items()
        )
        efficiency = np.einsum("skii->k", effects).real / data.settings
        arms.append(
            Analyser(
                str(number + 1),
                plates,
                np.eye(2)[:ports],
                SPLITTER_TOLERANCE,
                efficiency,
                np.zeros(ports),
            )
        )
    return tuple(arms)
