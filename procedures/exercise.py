"""A table's first day: a gate repeated, each axis moved a little and back, and the bytes kept."""

import platform
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.special import chdtr

from labtomo._version import __version__
from labtomo.data.analogue import standard_error
from labtomo.drivers.roles import Gate
from labtomo.files import require_new, write_file
from labtomo.formats.transcript import Traffic, Transcript
from labtomo.physics.arrays import Real
from labtomo.procedures.bench import Bench, counting_rule
from labtomo.procedures.check import Verdict, check_bench, failures_as_verdicts
from labtomo.procedures.closing import on_closing
from labtomo.procedures.rig import COUNTER

_STEPS = {"deg": 5.0, "mm": 0.1, "v": 0.5}
# So many gates tell a counter that counts every click twice from a sound one, 19 times in 20.
_GATES, _GATE_S = 100, 0.1
_FALSE_ALARMS = 0.002
_FEWEST_PER_GATE = 3
_UNSTEADY = 2.0
# A stream of time tags soon makes a file that nobody can send.
_MOST_BYTES_PER_PORT = 8_000_000


def exercise_bench(bench: Bench, names: Sequence[str] | None = None) -> Iterator[Verdict]:
    """Check the bench, and then put each device that passed, or those of `names`, to work."""
    passed: list[str] = []
    for verdict in check_bench(bench, names):
        yield verdict
        if verdict.verdict in ("fault", "mistake") and verdict.part in passed:
            passed.remove(verdict.part)
        elif verdict.verdict == "ok" and verdict.part in (COUNTER, *bench.rig.axes):
            passed.append(verdict.part)
    # The counter comes first, while the plates still stand where they were aligned.
    for name in sorted(passed, key=lambda name: name != COUNTER):
        job = _repeat_a_gate(bench) if name == COUNTER else _move_and_return(bench, name)
        yield from failures_as_verdicts(name, job)


def exercise_with_transcript(bench: Bench, file: Path) -> Iterator[Verdict]:
    """The same, with all that passes over the ports written to `file`, however it ends."""
    require_new(file)
    traffic, findings, began = list[Traffic](), [], bench.clock.now()
    sizes = Counter[str]()

    def keep(address: str, event: str, data: bytes) -> None:
        if sizes[address] <= _MOST_BYTES_PER_PORT:
            sizes[address] += len(data)
            if sizes[address] > _MOST_BYTES_PER_PORT:
                event, data = "cut", b""
            traffic.append(Traffic.of(bench.clock.now() - began, address, event, data))

    try:
        with bench.rig.overheard(keep):
            for verdict in exercise_bench(bench):
                findings.append(vars(verdict))
                yield verdict
    finally:
        versions = {"labtomo": __version__, "python": platform.python_version()}
        transcript = Transcript(
            format=1,
            versions=versions | {"system": platform.platform()},
            simulated=bench.simulated,
            bench=bench.spec.model_dump(exclude_none=True, exclude={"calibration"}),
            findings=findings,
            traffic=traffic,
        )
        write_file(file, transcript.as_json())


def _move_and_return(bench: Bench, name: str) -> Iterator[Verdict]:
    rig, axis = bench.rig, bench.rig.axes[name]
    if axis.by_hand:
        return
    start = bench.where([name]).get(name)
    if start is None and name in bench.motor_axes:
        text = "not moved, since it cannot tell where to come back to. Try it with labtomo move."
        yield Verdict(name, "warning", text)
        return
    with bench.reserved(), on_closing(bench.clock.cancel):
        try:
            rig.connect([name])
            start = float(np.clip(start or 0.0, *rig.limits[name]))
            rig.move({name: start})  # With its homing.
            low, high = rig.limits[name]
            step = min(_STEPS[axis.unit], (high - low) / 2)
            there = start + step if start + step <= high else start - step
            began, misses = bench.clock.now(), []
            for target in (there, start):
                rig.move({name: target})
                misses.append(abs(rig.read_back([name])[0] - target))
        except BaseException:
            rig.stop()
            raise
    took_s = bench.clock.now() - began
    expected_s = sum(
        rig.travel_time_s({name: a}, {name: b}) for a, b in ((start, there), (there, start))
    )
    miss = f"at most {max(misses):.4f} {axis.unit} off" if axis.reads_back else "not read back"
    text = (
        f"went from {start:.3f} to {there:.3f} {axis.unit} and back, {miss}, in {took_s:.1f} s "
        f"({expected_s:.1f} s expected)"
    )
    yield Verdict(name, "ok", text)


def _repeat_a_gate(bench: Bench) -> Iterator[Verdict]:
    counter, spec = bench.rig.counter, bench.spec
    if counter.by_hand:
        return
    rule = counting_rule(spec, [] if counter.unit else spec.arms)
    with bench.reserved():
        counter.configure(rule)
        gates = [counter.count(_GATE_S) for _ in range(_GATES)]
    if counter.unit:
        for index, channel in enumerate(rule.channels):
            yield _readings_verdict(
                f"detector {spec.channel_names[channel]}", gates, index, counter.unit
            )
        return
    seconds = np.array([gate.live_time_s for gate in gates])
    parts = {
        f"detector {spec.channel_names[channel]}": [gate.singles[index] for gate in gates]
        for index, channel in enumerate(rule.channels)
    }
    if rule.groups:
        parts["coincidences"] = [sum(gate.coincidences) for gate in gates]
    for part, counts in parts.items():
        yield scatter_verdict(part, np.array(counts, float), seconds, _FALSE_ALARMS / len(parts))


def _readings_verdict(part: str, gates: Sequence[Gate], index: int, unit: str) -> Verdict:
    """Whether the gates differ by as much as the scatter within each of them foretells."""
    means, scatter, samples = (
        np.array([getattr(gate, name)[index] for gate in gates])
        for name in ("readings", "scatter", "independent_samples")
    )
    spread, foretold = means.std(ddof=1), np.sqrt(np.mean(standard_error(scatter, samples) ** 2))
    text = (
        f"{len(gates)} gates read {means.mean():.4g} {unit}, and scatter by {spread:.2g} {unit}, "
        f"where their own samples foretell {foretold:.2g}"
    )
    if not spread:
        advice = "The meter repeats one reading, or its range is too coarse for this light."
    elif spread > _UNSTEADY * foretold:
        advice = "The light or the meter drifts. Take two or more passes, which show that."
    else:
        return Verdict(part, "ok", text)
    return Verdict(part, "warning", f"{text}. {advice}")


def scatter_verdict(part: str, counts: Real, seconds: Real, level: float) -> Verdict:
    """Fisher's test of dispersion, on both sides. A sound counter fails it with chance `level`."""
    if counts.mean() < _FEWEST_PER_GATE:
        return Verdict(part, "warning", "too few counts to judge their scatter. Let light through.")
    expected, freedom = counts.sum() * seconds / seconds.sum(), len(counts) - 1
    dispersion = float(((counts - expected) ** 2 / expected).sum())
    ratio = np.sqrt(dispersion / freedom)
    text = (
        f"{len(counts)} gates scatter {ratio:.2f} times as much as Poisson counts, "
        f"where 1 ± {1 / np.sqrt(2 * freedom):.2f} is usual"
    )
    quantile = chdtr(freedom, dispersion)  # In the chi-squared distribution.
    if quantile > 1 - level / 2:
        excess = np.sqrt((ratio**2 - 1) / expected.mean())
        advice = (
            f"The light or the gate's length varies by {excess:.1%}, or clicks are counted twice. "
            "Check the laser, the coupling and the counter's input level."
        )
    elif quantile < level / 2:
        advice = (
            "The counter repeats, averages or scales its counts, or the detector is saturated. "
            "Error bars would then be wrong."
        )
    else:
        return Verdict(part, "ok", text)
    return Verdict(part, "warning", f"{text}. {advice}")
