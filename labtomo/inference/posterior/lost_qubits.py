"""Lost qubits (Williams and Lougovski): the operators of coincidences and of lone clicks.

A pair gives a coincidence, a click in one arm alone, or nothing. Each view therefore has three
kinds of operator beside its two ports: a click, no click, and a click that stays alone.
"""

from math import exp
from typing import NamedTuple

import numpy as np

from labtomo._jit import subroutine
from labtomo.data.apparatus import Attenuation
from labtomo.data.dataset import DataSet
from labtomo.inference.posterior.nuisance import NuisanceBuilder
from labtomo.inference.posterior.optics import per_view
from labtomo.physics.arrays import Integer, Real

CLICK, MISSED, ALONE, SLOTS = 2, 4, 5, 7

#: The slot of each arm in the eight kinds of event: four coincidences, then A0, A1, B0, B1 alone.
EVENTS = np.array(
    [[CLICK + a, CLICK + b] for a in range(2) for b in range(2)]
    + [[ALONE + a, MISSED] for a in range(2)]
    + [[MISSED, ALONE + b] for b in range(2)]
)

# Real singles hold light that the pairs do not: an unpolarized fraction, which is small on most
# benches and dominant on a few, and a slight polarization of their own.
STRAY_MEDIAN, STRAY_SPREAD, STRAY_POLARIZATION = 0.02, 2.0, 0.01


class Losses(NamedTuple):
    """Rows of the nuisance table, by view.

    Attributes:
        path: Each port's path efficiency, shape (views, 2).
        stray: The unpolarized fraction of the lone clicks and their own Bloch vector, (views, 4).
        axes: The stated Bloch vector of each port, shape (views, 2, 3).
    """

    path: Integer
    stray: Integer
    axes: Real


def obstacle(data: DataSet) -> str | None:
    """What keeps these data from the lost-qubit likelihood, if anything does."""
    if data.dims != (2, 2) or data.ports != (2, 2) or data.singles is None:
        return "it needs two qubits with the singles of both ports of both arms"
    if data.heralds is not None:
        return "the singles of a heralded bench are not heralded, so they show another state"
    of_source = data.exposure / data.transmission
    if data.crosstalk is not None or not np.allclose(of_source, of_source[:, :1], atol=0):
        return "crosstalk and weights by outcome describe the coincidences only"
    if not (_lone_clicks(data) >= 0).all():
        return "a detector has fewer singles than coincidences"
    return None


def _by_detector(table: Real) -> Real:
    pairs = table.reshape(-1, 2, 2)
    return np.hstack([pairs.sum(axis=2), pairs.sum(axis=1)])


def _lone_clicks(data: DataSet) -> Real:
    return np.asarray(np.hstack(data.singles or ()) - _by_detector(data.counts))


def events(data: DataSet) -> tuple[Real, Real, Real]:
    """Counts, exposure and background of the `EVENTS`, each of shape (S, 8)."""
    lone = _lone_clicks(data)
    # An accidental coincidence uses up a lone click on either side.
    kept = (lone + 1) / (lone + 1 + _by_detector(data.background))
    darks = data.live_time_s[:, None] * np.hstack(data.dark_rates_hz or (np.zeros(4),))
    # A pair that dead time takes from one detector leaves a lone click at the other.
    live = np.exp(-sum((a.value * a.singles_slope for a in data.attenuations), 0.0 * lone))
    pairs = (data.counts - data.background).clip(0)
    orphans = (live * _by_detector(pairs / data.transmission) - _by_detector(pairs)).clip(0)
    return (
        np.hstack([data.counts, lone]),
        np.hstack([data.exposure, data.exposure / data.transmission * live * kept]),
        np.hstack([data.background, (darks + orphans) * kept]),
    )


def event_slopes(data: DataSet, attenuation: Attenuation) -> Real:
    """An attenuation's slope for the `EVENTS`, shape (S, 8)."""
    of_singles = attenuation.singles_slope * np.hstack(data.singles or ())
    of_lone = of_singles - _by_detector(attenuation.slope * data.counts)
    return np.hstack([attenuation.slope, of_lone / (_lone_clicks(data) + 1)])


def heralding_efficiencies(data: DataSet) -> Real:
    """A first guess of each arm's path efficiency: coincidences over the other arm's singles."""
    singles = np.array([arm.sum() for arm in data.singles or ()])
    return np.asarray(np.clip((data.counts.sum() + 1) / (singles[::-1] + 2), 1e-9, 0.9))


def stray_light(name: str, builder: NuisanceBuilder, *, allowed: bool) -> list[int]:
    """One arm's row of `Losses.stray`."""
    if not allowed:
        return [builder.fixed(0.0)] * 4
    return [
        builder.logit_normal(f"{name}.stray_share", STRAY_MEDIAN, STRAY_SPREAD),
        *(builder.normal(f"{name}.stray_{axis}", STRAY_POLARIZATION) for axis in "xyz"),
    ]


@subroutine
def _gain(stray: Integer, axes: Real, values: Real, view: int, port: int) -> float:
    tilt = 0.0
    for axis in range(3):
        tilt += values[stray[view, axis + 1]] * axes[view, port, axis]
    return exp(tilt)


@subroutine
def fill_losses(losses: Losses, values: Real, flat_effects: Real) -> None:
    """Fill the slots after the two ports (Eq. D26) in `effects`, (views, SLOTS, 4) but flat."""
    path, stray, axes = losses
    effects = flat_effects.reshape(per_view(flat_effects, len(path)))
    for view in range(len(path)):
        polarized = 1 - values[stray[view, 0]]
        for part in range(4):
            effects[view, MISSED, part] = 0.0 if part else 1.0
        for port in range(2):
            gain = _gain(stray, axes, values, view, port)
            for part in range(4):
                click = values[path[view, port]] * effects[view, port, part]
                effects[view, CLICK + port, part] = click
                effects[view, MISSED, part] -= click
                effects[view, ALONE + port, part] = click * gain * (polarized if part else 1.0)


@subroutine
def fill_losses_back(
    losses: Losses, values: Real, flat_effects: Real, flat_grad: Real, grad_values: Real
) -> None:
    """The adjoint of `fill_losses` (Eq. D27), to the ports' slots and to `grad_values`."""
    path, stray, axes = losses
    effects = flat_effects.reshape(per_view(flat_effects, len(path)))
    grad = flat_grad.reshape(per_view(flat_grad, len(path)))
    for view in range(len(path)):
        polarized = 1 - values[stray[view, 0]]
        for port in range(2):
            gain = _gain(stray, axes, values, view, port)
            grad_tilt = 0.0
            for part in range(4):
                alone = grad[view, ALONE + port, part]
                grad_tilt += alone * effects[view, ALONE + port, part]
                if part:
                    grad_values[stray[view, 0]] -= alone * gain * effects[view, CLICK + port, part]
                    alone *= polarized
                grad_click = grad[view, CLICK + port, part] - grad[view, MISSED, part]
                grad_click += alone * gain
                grad_values[path[view, port]] += grad_click * effects[view, port, part]
                grad[view, port, part] = grad_click * values[path[view, port]]
            for axis in range(3):
                grad_values[stray[view, axis + 1]] += grad_tilt * axes[view, port, axis]
