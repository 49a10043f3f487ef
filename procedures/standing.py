"""The axes that a run leaves alone. They are read before it begins, and never moved or homed."""

import logging
from collections.abc import Iterator
from pathlib import Path

from labtomo.bench.optics import axes
from labtomo.errors import HardwareError, InputError
from labtomo.procedures.bench import Bench
from labtomo.procedures.rig import Rig
from labtomo.store.records import Header, Plan

log = logging.getLogger(__name__)


def read_standing(bench: Bench, plan: Plan) -> dict[str, float | None]:
    """The reading of each motor and measured analyser that the plan does not set, or None."""
    arms = bench.described.arms_named(plan.arms if plan.experiment else ())
    names = [*bench.motor_axes, *(axis.name for arm in arms for axis in axes(arm))]
    return {axis: _reading(bench.rig, axis) for axis in names if axis not in plan.axes}


def standing_notes(rig: Rig, header: Header) -> Iterator[str]:
    """What the operator is told as a run begins. A calibration has its own instructions."""
    places = [
        f"{axis} (no reading)" if at is None else f"{axis} at {at:.2f} {rig.axes[axis].unit}"
        for axis, at in header.standing.items()
    ]
    if places and header.plan.experiment:
        yield f"Left where they stand: {', '.join(places)}."


def require_unmoved(rig: Rig, header: Header, folder: Path) -> None:
    """Refuse to add to a run what may be the counts of another state."""
    for axis, then in header.standing.items():
        now = None if then is None else _reading(rig, axis)
        if then is not None and now is not None and not rig.is_near(axis, now, then):
            raise InputError(
                f"{axis} stood at {then:g} when {folder} began, but now reads {now:g}. To put it "
                f"back: labtomo move --bench FILE --set {axis}={then:g}"
            )


def _reading(rig: Rig, axis: str) -> float | None:
    """A device that the run does not need cannot stop it."""
    try:
        return rig.where(axis)
    except HardwareError as fault:
        log.warning("The position of %s is not on record. %s", axis, fault)
        return None
