"""Setting motors outside any run, for the command `move` and the window."""

from collections.abc import Mapping
from typing import Any

from labtomo.bench.motors import parse_values
from labtomo.bench.optics import Positions
from labtomo.procedures.bench import Bench


def set_motors(bench: Bench, options: Mapping[str, Any]) -> tuple[Positions, Positions]:
    """Do what the `MotorOptions` say. Gives the positions asked for, and every motor's reading."""
    wanted = bench.positions_for(
        parse_values(options.get("set") or {}),
        preset=options.get("preset"),
        prepare=options.get("prepare"),
    )
    bench.move(wanted)
    return wanted, bench.where(dict.fromkeys([*bench.motor_axes, *wanted]))


def readings_in_words(bench: Bench, readings: Positions) -> list[str]:
    """A line for each motor."""
    lines = [f"{axis} at {at:.4f} {bench.rig.axes[axis].unit}" for axis, at in readings.items()]
    return lines or ["No motor of this bench can tell where it stands."]
