"""A Bell test, fringes, a dip and a log of the rates as figures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labtomo.inference.experiments.bell import CORRELATIONS
from labtomo.inference.experiments.scans import (
    delays_mm,
    dip_shape,
    find_fringes,
    logged_rates,
    scanned,
)
from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Real
from labtomo.report import numbers, wording
from labtomo.report.sheet import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    LITERAL,
    PALE,
    RED,
    SKY,
    drawable,
    page_width,
    sheet_for,
)

_RAW = "Points: raw counts, with their counting noise. Line: the fit."
_MOST_LOGGED_POINTS = 600


def bell_figure(estimate: Estimate, _: object) -> Figure:
    """S against its two limits, and the four correlations."""
    key = f"Whiskers: the {wording.INTERVAL}. No local model gives S above 2."
    sheet, width = sheet_for(estimate, "CHSH test", 4.3, key), page_width() - 1.5
    axes = sheet.panel(1.2, 0.3, width, 0.9)
    names = [name for name in ("bell_s", "bell_s_corrected") if name in estimate.metrics]
    metrics = [estimate.metrics[name] for name in names]
    values = np.array([metric.value for metric in metrics])
    whiskers = np.abs(np.transpose([metric.interval for metric in metrics]) - values)
    axes.axvspan(2, 8**0.5, color=SKY, alpha=0.2, lw=0)
    axes.errorbar(values, range(len(names)), xerr=whiskers, fmt="o", ms=4, color=BLUE, capsize=3)
    for limit, words in ((2, "local limit"), (8**0.5, "quantum limit")):
        axes.axvline(limit, color=RED if limit == 2 else GREY, lw=1)
        axes.text(limit, -0.7, words, ha="center", va="bottom", size=9, color=GREY)
    lowest, highest = (values - whiskers[0]).min(), (values + whiskers[1]).max()
    axes.set(xlim=(min(lowest - 0.1, 1.8), max(highest + 0.05, 3)), ylim=(len(names) - 0.4, -0.6))
    axes.set_yticks(range(len(names)), ["raw", "corrected"][: len(names)])
    axes.set_xlabel("S", size=10)

    axes = sheet.panel(1.2, 1.95, width, 1.9)
    metrics = [estimate.metrics[name] for name in CORRELATIONS]
    values = np.array([metric.value for metric in metrics])
    whiskers = np.abs(np.transpose([metric.interval for metric in metrics]) - values)
    axes.bar(range(4), values, 0.5, yerr=whiskers, color=BLUE, ecolor=INK, capsize=3)
    axes.axhline(0, color=GREY, lw=0.7)
    labels = [
        f"{wording.metric_label(name, estimate)}\n{numbers.fixed(value, 3)}"
        for name, value in zip(CORRELATIONS, values, strict=True)
    ]
    axes.set_xticks(range(4), labels)
    axes.set(ylim=(-1.05, 1.05), yticks=[-1, -0.5, 0, 0.5, 1])
    axes.set_ylabel("Correlation", size=10)
    return sheet


def fringes_figure(estimate: Estimate, _: object) -> Figure:
    """Each fringe of the scanned arm's first detector."""
    data, stepped = estimate.data, scanned(estimate.data, "retardance_deg")
    sheet = sheet_for(estimate, "Fringes", 4.3, _RAW)
    axes = sheet.panel(1.0, 0.5, page_width() - 1.3, 3.2)
    fringes = [fringe for fringe in find_fringes(data) if not fringe.port]
    for number, fringe in enumerate(fringes):
        at, colour = (fringe.rows, fringe.outcomes), COLOURS[number % len(COLOURS)]
        seconds = data.live_time_s[fringe.rows]
        # A hair below zero is drawn as zero, and not a whole turn further on.
        phases = fringe.phases if stepped else (fringe.phases + 0.02) % (2 * np.pi) - 0.02
        first, last = (phases.min(), phases.max()) if stepped else (0, 2 * np.pi)
        fine = np.linspace(first, last, 200)
        terms, fine_terms = (np.stack([p**0, np.cos(p), np.sin(p)], -1) for p in (phases, fine))
        line = fine_terms @ np.linalg.lstsq(terms, estimate.fit.expected[at] / seconds)[0]
        scale = np.degrees(1 if stepped else 0.5)
        axes.plot(scale * fine, line, color=colour, lw=1.2)
        _points(
            axes, scale * phases, data.counts[at], seconds, color=colour, label=fringe.name.upper()
        )
    what = f"Retardance of {drawable(stepped[0])}" if stepped else "Angle of the turned analyser"
    axes.set_xlabel(f"{what} (degrees)", size=10, **LITERAL)
    axes.legend(
        title="The other arm at", loc="lower right", bbox_to_anchor=(1, 0.98), ncols=6,
        frameon=False, fontsize=9, title_fontsize=9, columnspacing=0.8, handletextpad=0.1,
    )  # fmt: skip
    _rate_axis(axes)
    return sheet


def dip_figure(estimate: Estimate, _: object) -> Figure:
    """The coincidences of all outcomes together, against the delay stage."""
    data, metrics = estimate.data, estimate.metrics
    stage, positions = delays_mm(data)
    sheet = sheet_for(estimate, "Hong-Ou-Mandel dip", 4.0, _RAW)
    axes = sheet.panel(1.0, 0.2, page_width() - 1.3, 3.2)
    fine = np.linspace(positions.min(), positions.max(), 400)
    line = np.full(len(fine), metrics["baseline_hz"].value)
    if "centre_mm" in metrics:
        centre, width = metrics["centre_mm"].value, metrics["width_mm"].value
        line *= 1 - metrics["visibility"].value * dip_shape(fine, centre, width)
        axes.axvline(centre, color=PALE, lw=1)
    axes.plot(fine, line, color=BLUE, lw=1.2)
    _points(axes, positions, data.counts.sum(axis=1), data.live_time_s, color=INK)
    axes.set_xlabel(f"Position of {drawable(stage)} (mm)", size=10, **LITERAL)
    axes.ticklabel_format(axis="x", useOffset=False)
    _rate_axis(axes)
    return sheet


def rates_figure(estimate: Estimate, _: object) -> Figure:
    """A panel for the singles of each detector, and one for the coincidences, against time."""
    data, log = estimate.data, logged_rates(estimate.data)
    times = np.cumsum(data.live_time_s) if data.times_s is None else data.times_s
    unit, seconds = next(u for u in (("h", 3600), ("min", 60), ("s", 0)) if times[-1] >= 3 * u[1])
    starts = np.arange(0, data.settings, -(-data.settings // _MOST_LOGGED_POINTS))
    title = f"Readings in {data.unit}" if data.analogue else "Counts per second"
    key = "Each point is one gate."
    if len(starts) < data.settings:
        key = f"Line: the mean of {starts[1]} gates. Band: their lowest and highest."
    sheet = sheet_for(estimate, title, 1.35 * len(log) + 0.5, key)
    for row, (name, rates) in enumerate(log.items()):
        axes = sheet.panel(1.0, 0.25 + 1.35 * row, page_width() - 1.3, 1.0)
        x = times[starts] / max(seconds, 1)
        means = np.add.reduceat(rates, starts) / np.diff(starts, append=len(rates))
        lowest, highest = (pick.reduceat(rates, starts) for pick in (np.minimum, np.maximum))
        axes.fill_between(x, lowest, highest, color=SKY, alpha=0.4, lw=0)
        axes.plot(x, means, ".-", color=BLUE, lw=0.7, ms=2)
        sheet.write(1.0, 0.19 + 1.35 * row, drawable(name[0].upper() + name[1:]))
        axes.grid(axis="y", color=PALE, lw=0.6)
        axes.locator_params(axis="y", nbins=4)
        axes.ticklabel_format(useOffset=False, scilimits=(-3, 7))
        axes.tick_params(labelbottom=row == len(log) - 1)
    axes.set_xlabel(f"Time from the start ({unit})", size=10)
    return sheet


def _points(axes: Axes, x: Real, counts: Real, seconds: Real, **style: Any) -> None:
    axes.errorbar(x, counts / seconds, np.sqrt(counts) / seconds, fmt="o", ms=3.5, lw=1, **style)


def _rate_axis(axes: Axes) -> None:
    axes.set_ylim(bottom=0)
    axes.set_ylabel("Coincidences per second", size=10)
