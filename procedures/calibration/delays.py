"""Channel delays and the window, by the best means that the counter has."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from math import ceil

import numpy as np

from labtomo.bench.spec import BenchSpec
from labtomo.calibration.findings import Finding, Panel, Quantity, RefusedError, Trace
from labtomo.calibration.peaks import (
    Histogram,
    Peak,
    channel_delays,
    find_peak,
    significance,
    unlinked,
)
from labtomo.drivers.tags import DelayHistogram, window_width_ps
from labtomo.errors import InputError
from labtomo.formats.calibration import Calibration
from labtomo.physics.arrays import Real
from labtomo.procedures.bench import counting_rule
from labtomo.procedures.calibration.scans import Scanner, singles
from labtomo.store.records import PlacedStep
from labtomo.store.tags import read_tags

_GATES = 4
_FINEST_BIN_PS = 50
_MOST_BINS = 200_000
_MOST_TRIALS, _FEWEST_TRIALS = 50, 4
# This many rms widths hold 99.7 % of a Gaussian peak.
_WINDOW_WIDTHS = 3.0
_SIGMAS = 7.0
_SHOWN_BINS = 400


def measure_delays(scanner: Scanner, max_delay_ps: int) -> Finding:
    """From time tags; else by trying the counter's own delays; else only checking the cables."""
    spec = scanner.bench.spec
    if len(_sides(spec)) < 2:
        return Finding(choices=["One arm without a herald has no coincidences, and no delays."])
    probes = scanner.probes(_GATES)
    steps = [
        PlacedStep(label=f"probe {number + 1}", positions=probe, dwell_s=scanner.dwell_s)
        for number, probe in enumerate(probes)
    ]
    counter = scanner.bench.rig.counter
    if counter.gives_tags:
        histograms = _from_tags(scanner, steps, max_delay_ps)
        peaks = _peaks(spec, histograms, 0.0, "--max-delay-ns, or the delay is longer than that")
        return _with_window(_delays(spec, peaks), spec, peaks, counter.tick_ps)
    step_ps = spec.counter.half_window_ps
    trials = _trials_each_way(scanner, step_ps, max_delay_ps)
    if trials < _FEWEST_TRIALS:
        return _checked_cables(scanner, steps)
    histograms = _from_trials(scanner, steps[0], step_ps * np.arange(-trials, trials + 1.0))
    peaks = _peaks(
        spec, histograms, step_ps / 12**0.5, "this counter, or the cables differ by more"
    )
    choice = (
        f"This counter gives no time tags, so its delays were tried in steps of {step_ps} ps. "
        "That cannot show how wide the peak is, and the window stays as it is."
    )
    return replace(_delays(spec, peaks), choices=[choice])


def _sides(spec: BenchSpec) -> list[tuple[list[str], list[int]]]:
    """The herald and the arms: for each, its name as an arm, and its channels."""
    arms = [([arm.name], [detector.channel for detector in arm.ports]) for arm in spec.arms]
    return [([], [spec.herald.channel]), *arms] if spec.herald else arms


def _from_tags(scanner: Scanner, steps: Sequence[PlacedStep], span_ps: int) -> list[Histogram]:
    contents = scanner.record([step.model_copy(update={"keep_tags": True}) for step in steps])
    sides = [channels for _, channels in _sides(scanner.bench.spec)]
    pairs = [pair for one, other in combinations(sides, 2) for pair in product(one, other)]
    tick_ps = contents.header.layout.tick_ps
    bin_ps = tick_ps * ceil(max(_FINEST_BIN_PS, 2 * span_ps / _MOST_BINS) / tick_ps)
    totals = []
    for row in contents.rows:
        assert row.tags
        histogram = DelayHistogram(pairs, max(span_ps, 16 * bin_ps), bin_ps)
        for block in read_tags(scanner.folder / "scan", row.tags):
            histogram.feed(*block)
        totals.append(histogram.counts())
    delays = histogram.delays_ps.astype(float)
    summed = np.sum(totals, axis=0, dtype=float)
    return [Histogram(*pair, delays, counts) for pair, counts in zip(pairs, summed, strict=True)]


def _trials_each_way(scanner: Scanner, step_ps: int, max_delay_ps: int) -> int:
    """How many steps of delay the counter accepts."""
    bench = scanner.bench
    rule = counting_rule(bench.spec, ())
    for trials in range(min(max_delay_ps // step_ps, _MOST_TRIALS), 0, -1):
        delays = (trials * step_ps, *[0] * (len(rule.channels) - 1))
        try:
            with bench.reserved():
                bench.rig.counter.configure(replace(rule, delays_ps=delays))
        except InputError:
            continue
        return trials
    return 0


def _from_trials(scanner: Scanner, step: PlacedStep, delays_ps: Real) -> list[Histogram]:
    """A run has one set of delays, so each trial is a run of one gate."""
    bench, kept = scanner.bench, scanner.bench.calibration
    (first_arm, first_channels), *others = _sides(bench.spec)
    base = kept or Calibration(date="", values={})
    found: dict[tuple[int, ...], list[float]] = {}
    try:
        for number, delay in enumerate(delays_ps):
            late = {d.channel: d.channel not in first_channels for d in bench.described.detectors}
            bench.calibration = base.updated(
                {f"channel {c}": {"delay_ps": int(delay) * is_late} for c, is_late in late.items()}
            )
            for arm, _ in others:
                contents = scanner.record(
                    [step], first_arm + arm, f"scan-{arm[0]}-{number + 1:03d}"
                )
                counted = zip(
                    contents.header.layout.groups, contents.rows[0].coincidences, strict=True
                )
                for pair, count in counted:
                    found.setdefault(pair, []).append(count)
    finally:
        bench.calibration = kept
    return [
        Histogram(first, second, delays_ps, np.array(counts, dtype=float))
        for (first, second), counts in found.items()
    ]


def _peaks(
    spec: BenchSpec, histograms: Sequence[Histogram], least_std_ps: float, limit: str
) -> list[Peak]:
    peaks = [peak for h in histograms if (peak := find_peak(h, least_std_ps))]
    if missing := unlinked([detector.channel for detector in spec.detectors], peaks):
        raise RefusedError(
            f"No coincidence peak stands out for channel {missing[0]} within "
            f"{histograms[0].delays_ps[-1] / 1000:g} ns, the reach of {limit}. It may also be that "
            "the detectors do not see photons of the same pair (check the alignment with 'labtomo "
            "rates'), or that the source needs a longer --dwell.",
            [_overview(histogram) for histogram in histograms],
        )
    return peaks


def _delays(spec: BenchSpec, peaks: Sequence[Peak]) -> Finding:
    delays, stds, quality = channel_delays([d.channel for d in spec.detectors], peaks)
    quantities = [
        Quantity(f"channel {detector.channel}", "delay", delay, std, "ps", detector.delay_ps)
        for detector, delay, std in zip(spec.detectors, delays, stds, strict=True)
    ]
    return Finding(
        values={quantity.part: {"delay_ps": round(quantity.value)} for quantity in quantities},
        quantities=quantities,
        panels=[_close_up(peak) for peak in peaks],
        quality=quality if quality.dof else None,
    )


def _with_window(finding: Finding, spec: BenchSpec, peaks: Sequence[Peak], tick_ps: int) -> Finding:
    """Suggest the narrowest window that holds every peak, and adopt it if the bench's cuts one."""
    delays = np.array([quantity.value for quantity in finding.quantities])
    # Tags are shifted by whole ticks only.
    ticks = np.floor((delays - delays[0]) / tick_ps + 0.5)
    applied = dict(zip((d.channel for d in spec.detectors), tick_ps * ticks, strict=True))
    needed = max(
        abs(peak.delay_ps - applied[peak.histogram.second] + applied[peak.histogram.first])
        + _WINDOW_WIDTHS * peak.width_ps
        for peak in peaks
    )
    step = tick_ps * ceil(_FINEST_BIN_PS / tick_ps)
    suggested, stated = (
        step * max(ceil((needed - tick_ps / 2) / step), 1),
        spec.counter.half_window_ps,
    )
    values = dict(finding.values)
    if window_width_ps(stated, tick_ps) < window_width_ps(suggested, tick_ps):
        values["counter"] = {"half_window_ps": suggested}
        advice = f"{stated} ps would cut into a peak, so the calibration widens it to that"
    else:
        advice = f"{stated} ps holds them too and is kept; a narrower window has fewer accidentals"
    choice = f"A half_window_ps of {suggested} holds each peak to three rms widths. {advice}."
    window = Quantity("counter", "suggested half window", suggested, 0.0, "ps", stated)
    return replace(
        finding, values=values, quantities=[*finding.quantities, window], choices=[choice]
    )


def _checked_cables(scanner: Scanner, steps: Sequence[PlacedStep]) -> Finding:
    spec = scanner.bench.spec
    (first_arm, _), *others = _sides(spec)
    for arm, _ in others:
        contents = scanner.record(steps, first_arm + arm, f"scan-{arm[0]}")
        layout = contents.header.layout
        for column, pair in enumerate(layout.groups):
            counts, seconds = singles(contents, pair)
            width_s = max(layout.window_ps * 1e-12, 1 / (spec.repetition_rate_hz or np.inf))
            by_chance = float((counts.prod(axis=1) * width_s / seconds).sum())
            seen = sum(row.coincidences[column] for row in contents.rows)
            if seen < 1.5 * by_chance or significance(seen, by_chance) < _SIGMAS:
                raise RefusedError(
                    f"Channels {pair[0]} and {pair[1]} have {seen} coincidences, and chance alone "
                    f"makes {by_chance:.0f}. This counter ({spec.counter.driver}) cannot look for "
                    "the peak elsewhere: match the cable lengths, and check the alignment."
                )
    return Finding(
        choices=[
            f"This counter ({spec.counter.driver}) gives no time tags and applies no delays as it "
            "is set up, so none were measured. Every pair has far more coincidences than "
            "accidentals, so the peaks reach the window. To see that they lie wholly inside it, "
            "add a short cable to each detector in turn: the coincidences should not rise."
        ]
    )


def _panel(histogram: Histogram, traces: Sequence[Trace]) -> Panel:
    title = f"Channel {histogram.second} after channel {histogram.first}"
    return Panel(title, "delay (ns)", "coincidences", traces)


def _close_up(peak: Peak) -> Panel:
    margin = max(2 * (peak.bins.stop - peak.bins.start), 6)
    shown = slice(max(peak.bins.start - margin, 0), peak.bins.stop + margin)
    delays, counts = peak.histogram.delays_ps[shown], peak.histogram.counts[shown]
    label = f"centre {peak.delay_ps / 1000:.3f} ns, rms width {peak.width_ps / 1000:.3f} ns"
    return _panel(peak.histogram, [Trace(delays / 1000, counts, label=label)])


def _overview(histogram: Histogram) -> Panel:
    merged = ceil(len(histogram.counts) / _SHOWN_BINS)
    whole = len(histogram.counts) // merged * merged
    delays, counts = (
        a[:whole].reshape(-1, merged) for a in (histogram.delays_ps, histogram.counts)
    )
    return _panel(histogram, [Trace(delays.mean(axis=1) / 1000, counts.sum(axis=1))])
