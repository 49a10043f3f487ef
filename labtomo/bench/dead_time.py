"""Detector dead time: each click blinds its detector for a fixed time, which no photon extends."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from labtomo.bench.detection import ChannelSpec
from labtomo.bench.spec import ArmSpec
from labtomo.data.apparatus import Attenuation
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.model.corrections import noted
from labtomo.physics.arrays import Real

#: Relative standard deviation of a dead time where the bench gives none.
DEAD_TIME_TOLERANCE = 0.1

_NANOSECOND = 1e-9
# The slope is taken over at least this time, so that a dead time of zero has one too.
_SHORTEST_NS = 1e-3


def live_fraction(rate_hz: Real, dead_time_ns: Real | float) -> Real:
    """The fraction of the time for which a detector that clicks at `rate_hz` can see a photon."""
    return np.asarray(1 - rate_hz * dead_time_ns * _NANOSECOND)


def stated_dead_time(detector: ChannelSpec) -> tuple[float, float]:
    """The dead time and its tolerance, in nanoseconds."""
    value, tolerance = detector.dead_time_ns or 0.0, detector.dead_time_tolerance_ns
    return value, DEAD_TIME_TOLERANCE * value if tolerance is None else tolerance


def with_dead_time(
    data: DataSet,
    arms: Sequence[ArmSpec],
    herald: ChannelSpec | None,
    singles: Sequence[Real] | None,
) -> DataSet:
    """Put the loss into the expected counts, from each arm's measured `singles`, (S, ports).

    An outcome is seen while all its n detectors are live. That is the product of their live
    fractions over (1 - coincidence rate * dead time)**(n - 1), as a coincidence blinds them
    together. The herald's own loss is the same at every setting.
    """
    detectors = [(arm, port) for arm in arms for port in range(len(arm.ports))]
    stated = np.array([stated_dead_time(arm.ports[port]) for arm, port in detectors])
    if not stated.any():
        return data
    if singles is None:
        warning = "The bench's dead times were not used: they need the singles and their times."
        return noted(data, warnings=[warning])
    rates = np.hstack(singles) / data.live_time_s[:, None]
    dead_ns = stated[:, 0].clip(_SHORTEST_NS)
    live = live_fraction(rates, dead_ns)
    if live.min() <= 0:
        arm, port = detectors[live.min(axis=0).argmin()]
        raise InputError(
            f"Channel {arm.ports[port].channel} counts faster than its dead time of "
            f"{arm.ports[port].dead_time_ns:g} ns allows. Check dead_time_ns, and the live times."
        )
    own = -np.log(live) / dead_ns
    uses = np.array([np.concatenate(c) for c in product(*(np.eye(len(a.ports)) for a in arms))])
    # They are blind together for the shortest of their stated dead times, and share that credit.
    is_stated = (uses > 0) & (stated[:, 0] > 0)
    of_herald = herald.dead_time_ns if herald and herald.dead_time_ns else dead_ns.max()
    together_ns = np.where(is_stated, dead_ns, np.inf).min(axis=1).clip(max=of_herald)
    pairs_hz = (data.counts - data.background).clip(0) / data.live_time_s[:, None]
    others = len(arms) if herald else len(arms) - 1
    credit = -others * np.log(live_fraction(pairs_hz, together_ns).clip(live.min()))
    fractions = is_stated / is_stated.sum(axis=1, keepdims=True).clip(1) / dead_ns

    attenuations = tuple(
        Attenuation(
            f"{arm.name}.port{port}.dead_time_ns",
            f"the dead time of channel {arm.ports[port].channel}",
            float(stated[n, 0]),
            float(stated[n, 1]),
            own[:, n, None] * uses[:, n] - credit * fractions[:, n],
            np.pad(own * np.eye(len(detectors))[n], ((0, 0), (int(data.prepared), 0))),
        )
        for n, (arm, port) in enumerate(detectors)
        if stated[n].any()
    )
    data = replace(data, attenuations=attenuations)
    return noted(data.reweighted(data.transmission), corrections=["dead time"])
