"""Checking a bench without moving it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from labtomo.errors import HardwareError, InputError
from labtomo.procedures.bench import Bench
from labtomo.procedures.rig import COUNTER
from labtomo.procedures.route import textbook_route
from labtomo.procedures.settings import complete_settings

_GATE_S = 1.0


@dataclass(frozen=True)
class Finding:
    """What was found of one part. A `fault` is in the hardware, a `mistake` in the bench file."""

    part: str
    verdict: Literal["ok", "warning", "fault", "mistake"]
    text: str


def check_bench(bench: Bench) -> Iterator[Finding]:
    """Identify each device, count for a second, and see that every arm can do tomography."""
    serials = {}
    for name in (*bench.rig.axes, COUNTER):
        try:
            with bench.reserved():
                identity = bench.rig.connect([name])[name]
                serials[name] = identity.serial
                facts = [identity.model, identity.serial and f"serial number {identity.serial}"]
                if (axis := bench.rig.axes.get(name)) and not axis.by_hand:
                    facts.append(f"at {axis.position():.3f} {axis.unit}")
            yield Finding(name, "ok", ", ".join(filter(None, facts)))
            if name == COUNTER:
                yield from _light(bench)
        except HardwareError as error:
            yield Finding(name, "fault", str(error).removeprefix(f"{name}: "))
        except InputError as error:
            yield Finding(name, "mistake", str(error).removeprefix(f"{name}: "))
    for beam in bench.spec.arms:
        try:
            textbook_route(bench.rig, [beam], complete_settings([beam]))
            yield Finding(f"arm {beam.name}", "ok", "reaches every projection")
        except InputError as error:
            yield Finding(f"arm {beam.name}", "mistake", str(error))
    if warning := bench.window_warning():
        yield Finding(COUNTER, "warning", warning)
    if bench.calibration:
        for warning in bench.calibration.mismatches(bench.described, serials, bench.simulated):
            yield Finding("calibration", "warning", warning)


def _light(bench: Bench) -> Iterator[Finding]:
    rates = next(bench.rates(_GATE_S))
    for channel, name in bench.described.channel_names.items():
        if rates[name]:
            yield Finding(f"detector {name}", "ok", f"{rates[name]:,.0f} clicks per second")
        else:
            text = (
                f"no clicks on channel {channel}, not even darks. Check the detector's power, its "
                "cable, and the counter's input level."
            )
            yield Finding(f"detector {name}", "warning", text)
    if coincidences := [rate for name, rate in rates.items() if " & " in name]:
        if any(coincidences):
            yield Finding("coincidences", "ok", f"{sum(coincidences):,.0f} per second")
        else:
            text = "none. Unless the plates block the pairs just now, calibrate the delays."
            yield Finding("coincidences", "warning", text)
