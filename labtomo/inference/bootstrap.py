"""The one bootstrap: draw an apparatus, draw its counts, and let the estimator fit them again."""

from math import log
from typing import NamedTuple

import numpy as np

from labtomo.model.counts import CountModel
from labtomo.model.flux import best_flux, group_sums
from labtomo.model.parameters import draw_shifts
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.coordinates import maximally_mixed

_COUNTS_AT_ONCE = 50_000
# An outcome with this mean is as likely to stay empty as not.
_EVEN_ODDS = log(2)


class Source(NamedTuple):
    """The fit that is simulated: a state, and the `shifts` of the model's free parameters."""

    model: CountModel
    rho: Complex
    shifts: Real


def usual_resamples(dimension: int) -> int:
    """400 for up to two qubits, and fewer for larger states, whose fits take longer."""
    return min(400, max(20, 1600 // dimension))


def expected_repeats(source: Source, repeats: int, rng: np.random.Generator) -> Real:
    """The expected counts on apparatuses drawn from the tolerances, shape (repeats, S, K)."""
    model, data = source.model, source.model.data
    is_free = np.array([parameter.is_free for parameter in model.parameters], dtype=bool)
    stated = np.where(is_free, source.shifts, 0.0)[None]
    signal = model.signal(source.rho, stated).clip(0)
    flux = best_flux(signal, data.counts, data.background, model.groups)
    shifts = np.where(is_free, stated, draw_shifts(model.parameters, repeats, rng))
    batches = np.array_split(shifts, min(repeats, 1 + repeats * signal.size // _COUNTS_AT_ONCE))
    return np.concatenate(
        [
            flux * model.signal(source.rho, batch).clip(0) + model.background(batch)
            for batch in batches
        ]
    )


def draw_repeats(source: Source, repeats: int, rng: np.random.Generator) -> Real:
    """The counts of simulated repeats of the experiment, shape (repeats, S, K)."""
    expected = expected_repeats(source._replace(rho=_hedged(source)), repeats, rng)
    heralds = source.model.data.heralds
    if heralds is None or not source.model.per_herald:
        return rng.poisson(expected).astype(float)
    clicks = expected / np.maximum(heralds, expected.sum(axis=-1) + 1e-6)[..., None]
    outcomes = np.concatenate([clicks, 1 - clicks.sum(axis=-1, keepdims=True)], axis=-1).clip(0)
    return rng.multinomial(np.rint(heralds).astype(np.int64), outcomes)[..., :-1].astype(float)


def _hedged(source: Source) -> Complex:
    """The state with a little white noise, where an outcome would otherwise never occur.

    No count in a dark port does not prove that its rate is zero. Each eigenvalue that may be
    hidden so gets the number of counts that would be missed half of the time.
    """
    model, data = source.model, source.model.data
    white = maximally_mixed(data.dimension)
    signals = (model.signal(rho, source.shifts[None])[0].clip(0) for rho in (source.rho, white))
    total = group_sums(data.counts - data.background, model.groups).clip(0)
    fitted, of_white = (
        total * signal / group_sums(signal, model.groups).clip(TINY) + data.background
        for signal in signals
    )
    dark = (fitted < 0.5) & (of_white > fitted)
    hidden = _EVEN_ODDS * min(int(dark.sum()), data.dimension - 1)
    fraction = min(0.5, hidden / max(float(of_white[dark].sum()), TINY))
    return np.asarray((1 - fraction) * source.rho + fraction * white)
