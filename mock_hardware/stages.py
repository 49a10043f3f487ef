"""Stages with the speed, play and repeatability of common models."""

import numpy as np

from labtomo.clock import Clock
from labtomo.errors import InputError, suggestion
from labtomo.mock_hardware.parts import Stage

# Speed, acceleration, backlash and noise, in degrees or millimetres and seconds.
_MODELS = {
    "ELL14": (430.0, 5000.0, 0.013, 0.02),
    "K10CR1": (25.0, 25.0, 0.02, 0.002),
    "K10CR2": (20.0, 25.0, 0.02, 0.002),
    "DDR25": (1800.0, 7200.0, 0.0, 0.001),
    "PRM1Z8": (25.0, 25.0, 0.1, 0.02),
    "Z825B": (2.6, 4.0, 0.008, 0.0005),
    "PR50CC": (20.0, 80.0, 0.05, 0.01),
    "TRA25CC": (0.4, 1.6, 0.005, 0.0005),
}


def make_stage(
    model: str, clock: Clock, *, seed: int | np.random.Generator = 0, position: float = 0.0
) -> Stage:
    """A stage of that `model`, found at `position` when its controller is switched on."""
    if model not in _MODELS:
        raise InputError(f"There is no simulated stage {model!r}. {suggestion(model, _MODELS)}")
    speed, acceleration, backlash, noise = _MODELS[model]
    return Stage(
        clock,
        speed=speed,
        acceleration=acceleration,
        backlash=backlash,
        noise=noise,
        position=position,
        seed=seed,
    )
