"""Dark rates: each detector's singles, or its meter's reading, with the source blocked."""

import numpy as np

from labtomo.bench.spec import BenchSpec
from labtomo.calibration.findings import (
    Finding,
    Panel,
    Quantity,
    RefusedError,
    Trace,
)
from labtomo.inference.solvers.least_squares import Quality, count_residuals
from labtomo.procedures.calibration.scans import Scanner, readings, singles
from labtomo.store.records import Arrangement, Contents, PlacedStep

_BLOCKED = Arrangement(
    text="Block the source, and leave the room as dark as it is during a measurement.",
    action="block",
    undo_text="Unblock the source.",
    undo_action="unblock",
)
_OPEN_GATES, _DARK_GATES = 3, 10
_SIGMAS = 6.0
_LEAST_CONTRAST = 1.2
_UNSTEADY = 3.0


def measure_darks(scanner: Scanner) -> Finding:
    """A few gates with the source open come first, to show that blocking it changes something."""
    spec, dwell_s = scanner.bench.spec, scanner.dwell_s
    probes = scanner.probes(_OPEN_GATES)
    dark = PlacedStep(label="dark", positions=probes[-1], dwell_s=dwell_s, arrangements=(_BLOCKED,))
    steps = [PlacedStep(label="open", positions=probe, dwell_s=dwell_s) for probe in probes]
    contents = scanner.record(steps + [dark] * _DARK_GATES)
    if contents.header.layout.unit:
        return _dark_readings(contents, spec)
    counts, seconds = singles(contents, [detector.channel for detector in spec.detectors])
    lit = (counts / seconds[:, None])[:_OPEN_GATES].max(axis=0)
    counts, seconds = counts[_OPEN_GATES:], seconds[_OPEN_GATES:, None]

    rates = counts.sum(axis=0) / seconds.sum()
    residuals = count_residuals(counts, rates * seconds + 0.25 * (rates == 0))
    scatter = np.sqrt((residuals**2).sum(axis=0) / (_DARK_GATES - 1)).clip(1)
    stds = scatter * np.sqrt(counts.sum(axis=0) + 1) / seconds.sum()
    names = [f"channel {detector.channel}" for detector in spec.detectors]
    gates = np.arange(1.0, _DARK_GATES + 1)
    traces = [
        Trace(
            gates,
            counts[:, k] / seconds[:, 0],
            np.full_like(gates, rates[k]),
            residuals[:, k],
            name,
        )
        for k, name in enumerate(names)
    ]
    panels = [Panel("Source blocked", "gate", "singles per second", traces)]
    sees_source = lit > _LEAST_CONTRAST * rates + _SIGMAS * np.sqrt((rates + 1 / dwell_s) / dwell_s)
    if not sees_source.any():
        raise RefusedError(
            "Blocking the source changed no detector's rate, so these may not be dark counts. "
            "Check that the source is on and aligned, the detectors are on, and the beam was "
            "blocked only when that was asked for.",
            panels,
        )
    warnings = [
        f"{name.capitalize()} counts no more with the source open than blocked. Check it."
        for name in np.array(names)[~sees_source]
    ] + [
        f"The dark rate of {name} is not steady. Look for stray light, such as a screen's."
        for name in np.array(names)[scatter > _UNSTEADY]
    ]
    return Finding(
        values={name: {"dark_rate_hz": round(rates[k].item(), 2)} for k, name in enumerate(names)},
        quantities=[
            Quantity(name, "dark rate", rates[k], stds[k], "/s", spec.detectors[k].dark_rate_hz)
            for k, name in enumerate(names)
        ],
        panels=panels,
        quality=Quality(float((residuals**2).sum()), counts.size - len(names), scatter.max()),
        warnings=warnings,
    )


def _dark_readings(contents: Contents, spec: BenchSpec) -> Finding:
    unit, channels = contents.header.layout.unit, [d.channel for d in spec.detectors]
    means, errors = readings(contents, channels)
    lit, means, errors = means[:_OPEN_GATES], means[_OPEN_GATES:], errors[_OPEN_GATES:]
    darks, spread = means.mean(axis=0), means.std(axis=0, ddof=1)
    # An offset that wanders from gate to gate will have wandered as far by the time of a run.
    noise = (errors**2).mean(axis=0)
    stds = np.sqrt(noise / _DARK_GATES + (spread**2 - noise).clip(0))
    names, gates = [f"channel {channel}" for channel in channels], np.arange(1.0, _DARK_GATES + 1)
    scale = 10 ** np.floor(np.log10(np.abs(means).max() or 1.0))
    traces = [
        Trace(gates, means[:, k] / scale, np.full_like(gates, darks[k] / scale), label=name)
        for k, name in enumerate(names)
    ]
    panels = [Panel("Source blocked", "gate", f"reading / {scale:g} {unit}", traces)]
    sees_source = lit.max(axis=0) > darks + _SIGMAS * np.sqrt(np.maximum(noise, spread**2))
    if not sees_source.any():
        raise RefusedError(
            "Blocking the source lowered no reading, so these may not be dark readings. Check that "
            "the source is on and aligned, that the readings rise with the light, and that the "
            "beam was blocked only when that was asked for.",
            panels,
        )
    found = list(zip(names, darks.tolist(), stds.tolist(), spec.detectors, strict=True))
    return Finding(
        values={
            n: {"dark_reading": dark, "dark_reading_tolerance": std} for n, dark, std, _ in found
        },
        quantities=[
            Quantity(n, "dark reading", dark, std, unit, d.dark) for n, dark, std, d in found
        ],
        panels=panels,
        warnings=[
            f"{name.capitalize()} reads no more with the source open than blocked. Check it."
            for name in np.array(names)[~sees_source]
        ],
    )
