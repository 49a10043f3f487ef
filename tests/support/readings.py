"""Analogue readings of ideal projections, made sample by sample."""

from itertools import product

import numpy as np

from labtomo.data.build import as_readings, from_labels

#: Elliptical, and changed by conjugation.
QUBIT = "0.8,0.36+0.48j"
LAYOUTS = {
    "6 projections": list("HVDARL"),
    "3 bases": list("ZXY"),
    "3 bases, 3 times": list("ZXY") * 3,
    "36 projections": ["".join(pair) for pair in product("HVDARL", repeat=2)],
}


def metered(rng, layout, rho, *, samples=30, flicker=0.0, with_scatter=True, scale=1.0, unit="V"):
    """Each sample has 1 % of noise, and 0.2 % of the full signal more. The offset is -1 %.

    `flicker` changes the light from one setting to the next, which no scatter shows.
    """
    labels = LAYOUTS[layout]
    outcomes = 2 ** len(labels[0]) if labels[0][0] in "ZXY" else 1
    settings = from_labels(labels, np.zeros((len(labels), outcomes)))
    light = settings.signal(rho) * (1 + flicker * rng.normal(size=(len(labels), 1)))
    light = np.vstack([light, np.zeros(outcomes)])
    noise = rng.normal(size=(2, samples, *light.shape))
    taken = scale * (light * (1 + 0.01 * noise[0]) + 0.002 * noise[1] - 0.01)
    means, scatter = taken.mean(axis=0), taken.std(axis=0, ddof=1)
    known = {"scatter": scatter[:-1], "samples": samples, "dark_error": scatter[-1] / samples**0.5}
    return as_readings(settings, means[:-1], unit, dark=means[-1], **known if with_scatter else {})
