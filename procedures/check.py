"""Checking a bench without moving it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from labtomo.bench.spec import ArmSpec
from labtomo.errors import HardwareError, InputError
from labtomo.procedures.bench import Bench
from labtomo.procedures.rig import COUNTER
from labtomo.procedures.route import textbook_route
from labtomo.procedures.settings import complete_settings

_GATE_S = 1.0


@dataclass(frozen=True)
class Verdict:
    """What was found of one part. A `fault` is in the hardware, a `mistake` in the bench file."""

    part: str
    verdict: Literal["ok", "warning", "fault", "mistake"]
    text: str


def check_bench(bench: Bench, names: Sequence[str] | None = None) -> Iterator[Verdict]:
    """Identify each device, count for a second, and see which projections each arm reaches.

    With `names`, no other device is touched.
    """
    serials: dict[str, str] = {}
    for name in (*bench.rig.axes, COUNTER) if names is None else names:
        yield from failures_as_verdicts(name, _identify(bench, name, serials))
    for arm in bench.spec.arms:
        yield _reach(bench, arm)
    if warning := bench.window_warning():
        yield Verdict(COUNTER, "warning", warning)
    if bench.calibration:
        for warning in bench.calibration.mismatches(bench.described, serials, bench.simulated):
            yield Verdict("calibration", "warning", warning)


def failures_as_verdicts(name: str, verdicts: Iterator[Verdict]) -> Iterator[Verdict]:
    try:
        yield from verdicts
    except HardwareError as error:
        yield Verdict(name, "fault", str(error).removeprefix(f"{name}: "))
    except InputError as error:
        yield Verdict(name, "mistake", str(error).removeprefix(f"{name}: "))


def _identify(bench: Bench, name: str, serials: dict[str, str]) -> Iterator[Verdict]:
    with bench.reserved():
        identity = bench.rig.connect([name])[name]
        serials[name] = identity.serial
        facts = [identity.model, identity.serial and f"serial number {identity.serial}"]
        if (axis := bench.rig.axes.get(name)) and axis.reads_back:
            facts.append(f"at {axis.position():.3f} {axis.unit}")
        elif axis and not axis.by_hand:
            facts.append("not read back")
    yield Verdict(name, "ok", ", ".join(filter(None, facts)))
    if name == COUNTER:
        yield from _light(bench)


def _reach(bench: Bench, arm: ArmSpec) -> Verdict:
    part, refusals = f"arm {arm.name}", {}
    for setting in complete_settings([arm]):
        try:
            textbook_route(bench.rig, [arm], [setting])
        except InputError as error:
            refusals[setting[0]] = str(error)
    if not refusals:
        return Verdict(part, "ok", "reaches every projection")
    if arm.is_linear and refusals.keys() <= {"R", "L", "Y"}:
        text = "reaches the linear projections. Tomography would take a quarter-wave plate too."
        return Verdict(part, "ok", text)
    return Verdict(part, "mistake", next(iter(refusals.values())))


def _light(bench: Bench) -> Iterator[Verdict]:
    began = bench.clock.now()
    rates = next(bench.rates(_GATE_S))
    if warning := bench.early_gate_warning(_GATE_S, bench.clock.now() - began):
        yield Verdict(COUNTER, "warning", warning)
    if unit := bench.rig.counter.unit:
        yield from (
            Verdict(f"detector {n}", "ok", f"reads {v:.4g} {unit}") for n, v in rates.items()
        )
        return
    for channel, name in bench.described.channel_names.items():
        if rates[name]:
            yield Verdict(f"detector {name}", "ok", f"{rates[name]:,.0f} clicks per second")
        else:
            text = (
                f"no clicks on channel {channel}, not even darks. Check the detector's power, its "
                "cable, and the counter's input level."
            )
            yield Verdict(f"detector {name}", "warning", text)
    if coincidences := [rate for name, rate in rates.items() if " & " in name]:
        if any(coincidences):
            yield Verdict("coincidences", "ok", f"{sum(coincidences):,.0f} per second")
        else:
            text = "none. Unless the plates block the pairs just now, calibrate the delays."
            yield Verdict("coincidences", "warning", text)
