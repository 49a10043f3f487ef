"""Histograms, counts with their residuals, POVMs and scans."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labtomo.inference.result import Estimate, Metric
from labtomo.physics.arrays import Complex, Real
from labtomo.report import numbers, wording
from labtomo.report.matrices import Matrix
from labtomo.report.sheet import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    LITERAL,
    PALE,
    RED,
    SKY,
    FigureSheet,
    drawable,
    is_narrow,
    page_width,
    sheet_for,
)
from labtomo.report.symbols import typeset

_MOST_HISTOGRAMS = 6
_NAMED_SETTINGS_PER_INCH = 5.2
_MOST_BARS = 150
_MOST_VECTOR_POINTS = 1500


def drawn_metrics(estimate: Estimate) -> dict[str, Real]:
    """The draws of the metrics that get a histogram."""
    metrics = estimate.metrics
    names = [*wording.main_metrics(estimate), "chsh", "entropy", "negativity"]
    shown = {n: m.draws if m.repeats is None else m.repeats for n, m in metrics.items()}
    found = {n: draws for n in names if (draws := shown.get(n)) is not None}
    return dict(list(found.items())[:_MOST_HISTOGRAMS])


def histograms(estimate: Estimate) -> Figure:
    """The distribution behind each error bar."""
    drawn = drawn_metrics(estimate)
    columns = 2 if len(drawn) == 4 else min(len(drawn), 3)
    columns = min(columns, 2) if is_narrow() else columns
    key = f"Line: the estimate. Band: the {wording.INTERVAL}."
    kind = wording.kind_of_draws(estimate)
    if kind == "Bootstrap":
        key += " Where simulated repeats of the estimate come out low, the truth lies above it."
    title = f"{kind} distributions"
    sheet = sheet_for(estimate, title, 1.95 * -(-len(drawn) // columns), key)
    pitch = (page_width() - 0.3) / columns
    for number, (name, draws) in enumerate(drawn.items()):
        row, column = divmod(number, columns)
        left, top, metric = 0.35 + pitch * column, 1.95 * row, estimate.metrics[name]
        label = drawable(typeset(wording.metric_label(name, estimate)), round(13.5 * pitch))
        sheet.write(left, top + 0.2, label, size=9.5)
        sheet.write(left, top + 0.39, typeset(numbers.of_metric(metric)), color=BLUE)
        _histogram(sheet.panel(left, top + 0.48, pitch - 0.45, 1.1), draws, metric)
    return sheet


def _histogram(axes: Axes, draws: Real, metric: Metric) -> None:
    low, high = min(draws.min(), *metric.interval), max(draws.max(), *metric.interval)
    if high - low < 1e-9:
        low, high = low - 0.01, high + 0.01
    heights, edges = np.histogram(draws, min(round(len(draws) ** 0.5) + 5, 41), (low, high))
    axes.axvspan(*metric.interval, color=SKY, alpha=0.2, lw=0)
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.85)
    axes.axvline(metric.value, color=INK, lw=1.2)
    axes.yaxis.set_visible(False)
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(2 if is_narrow() else 3, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)


def residuals(counts: Real, expected: Real) -> Real:
    """Signed roots of each count's Poisson deviance: near standard normal, even at low counts."""
    from labtomo.inference.goodness import deviance_terms  # this loads numba

    mean = np.maximum(expected, 0.0)
    return np.asarray(np.sign(counts - mean) * np.sqrt(deviance_terms(counts, mean)))


def fit_residuals(estimate: Estimate) -> Real:
    """Those of a result's counts or readings in standard deviations, shape (S, K)."""
    if estimate.data.analogue:
        from labtomo.inference.readings import reading_residuals

        return reading_residuals(estimate.data, estimate.fit)
    return residuals(estimate.data.counts, estimate.fit.expected)


def counts_figure(estimate: Estimate) -> Figure:
    """Measured against predicted counts, and the residuals in the order of measurement."""
    data = estimate.data
    counts, expected = data.counts.ravel(), estimate.fit.expected.ravel()
    name, kind = "counts", "signed roots of the Poisson deviance"
    if data.analogue:
        name = f"readings ({data.unit})"
        kind = "in standard errors" if data.has_known_noise else "scaled by their own spread"
    key = f"Residuals are {kind}; about 95 % belong inside the band."
    title = ": ".join(filter(None, (f"Measured and predicted {name}", wording.sample(estimate))))
    fit = f"Fit: {wording.fit_summary(estimate)}"
    sheet = FigureSheet.about([estimate], title, fit, 4.45, key)
    across = page_width() - 1.2
    outcomes = data.counts.shape[1]
    within = (np.arange(outcomes) - (outcomes - 1) / 2) * 0.8 / outcomes
    places = (np.arange(1, data.settings + 1)[:, None] + within).ravel()
    dots: dict[str, Any] = {"marker": "o", "mew": 0, "ls": ""}
    dots["ms"] = 3.5 if counts.size <= _MOST_BARS else 2.5
    dots["rasterized"] = counts.size > _MOST_VECTOR_POINTS
    if counts.size <= _MOST_BARS:
        upper, lower = sheet.panel(1.0, 0.3, across, 2.1), sheet.panel(1.0, 2.55, across, 1.1)
        half = 0.36 / outcomes
        edges = np.stack([places - half, places + half], axis=-1).ravel()
        steps = np.stack([expected, np.zeros_like(expected)], axis=-1).ravel()[:-1]
        upper.stairs(steps, edges, fill=True, color=SKY, alpha=0.6, label="predicted")
        upper.plot(places, counts, color=INK, label="measured", **dots)
        upper.set(xlim=(0.3, data.settings + 0.7), xticks=[])
        upper.set_ylabel(name[0].upper() + name[1:], size=10)
        upper.legend(
            loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, fontsize=9
        )
    else:
        if is_narrow():
            upper, lower = sheet.panel(1.0, 0.1, across, 1.8), sheet.panel(1.0, 2.55, across, 1.2)
        else:
            upper, lower = sheet.panel(1.0, 0.2, 3.1, 3.4), sheet.panel(4.9, 0.2, 3.9, 3.4)
        upper.axline((0, 0), slope=1, color=SKY, lw=1)
        upper.plot(expected, counts, color=INK, **dots)
        upper.set_xlabel(f"Predicted {name}", size=10)
        upper.set_ylabel(f"Measured {name}", size=10)
        upper.locator_params(nbins=4)
    upper.ticklabel_format(axis="y", scilimits=(-3, 7))
    _residual_panel(lower, places, fit_residuals(estimate).ravel(), dots)
    lower.set_xlim(0.3, data.settings + 0.7)
    if data.settings <= _NAMED_SETTINGS_PER_INCH * across and counts.size <= _MOST_BARS:
        labels = [drawable(label, 9) for label in data.labels]
        rotation = 0 if max(map(len, labels)) * data.settings <= 8 * across else 90
        lower.set_xticks(range(1, data.settings + 1), labels, rotation=rotation, **LITERAL)
        lower.tick_params(axis="x", labelsize=9 if data.settings < 20 else 8)
    else:
        lower.set_xlabel("Setting, in the order measured", size=10)
    return sheet


def _residual_panel(axes: Axes, places: Real, values: Real, dots: dict[str, Any]) -> None:
    axes.axhspan(-2, 2, color=PALE, alpha=0.5, lw=0)
    axes.axhline(0, color=GREY, lw=0.7)
    far = np.abs(values) > 3
    for chosen, colour in ((~far, INK), (far, RED)):
        axes.plot(places[chosen], values[chosen], color=colour, **dots)
    reach = max(3.0, 1.15 * float(np.abs(values).max()))
    axes.set_ylim(-reach, reach)
    axes.yaxis.set_major_locator(MaxNLocator(4, symmetric=True, integer=True))
    axes.set_ylabel("Residual (sd)", size=10)


def povm_figure(estimate: Estimate, povms: dict[str, list[Matrix]]) -> Figure:
    """The independent entries of each element of each polarization POVM."""
    has_errors = any(elements[0].std is not None for elements in povms.values())
    key = "Whiskers: one standard deviation." if has_errors else ""
    columns = 1 if is_narrow() else len(povms)
    sheet = sheet_for(estimate, "POVM elements", 3.4 * len(povms) / columns, key)
    pitch = (page_width() - 0.2) / columns
    for place, (arm, elements) in enumerate(povms.items()):
        left, top = 0.85 + pitch * (place % columns), 3.4 * (place // columns)
        axes = sheet.panel(left, top + 0.35, pitch - 0.9, 2.6)
        names, width = list(_entries(elements[0].values, elements[0].labels)), 0.8 / len(elements)
        for outcome, element in enumerate(elements):
            std = element.std
            axes.bar(
                np.arange(len(names)) + (outcome + 0.5) * width - 0.4,
                list(_entries(element.values, element.labels).values()),
                0.92 * width,
                yerr=None if std is None else list(_entries(std, element.labels).values()),
                color=COLOURS[outcome % len(COLOURS)],
                label=element.title.rpartition(", ")[2],
            )
        axes.axhline(0, color=GREY, lw=0.7)
        axes.set_xticks(range(len(names)), names, rotation=90 if len(names) > 4 else 0)
        axes.set_ylabel("Matrix element", size=10)
        axes.legend(frameon=False, fontsize=9)
        if arm:
            sheet.write(left, top + 0.22, f"Arm {drawable(arm, 30)}", size=11)
    return sheet


def _entries(matrix: Complex | Real, labels: list[str]) -> dict[str, float]:
    entries = {f"{label}, {label}": matrix[n, n].real for n, label in enumerate(labels)}
    for row, column in combinations(range(len(labels)), 2):
        name = f"{labels[row]}, {labels[column]}"
        entries |= {f"Re {name}": matrix[row, column].real, f"Im {name}": matrix[row, column].imag}
    return entries


def photon_number_figure(estimate: Estimate) -> Figure:
    """The probability of each outcome against the number of photons that arrive."""
    povm, std = estimate.matrices["povm"].real, estimate.matrices.get("povm_std")
    key = "Bands: one standard deviation." if std is not None else ""
    sheet = sheet_for(estimate, "Photon-number POVM", 4.0, key)
    axes = sheet.panel(0.7, 0.1, page_width() - 1.75, 3.3)
    photons = np.arange(povm.shape[1])
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(povm)))
    for outcome, (probabilities, colour) in enumerate(zip(povm, colours, strict=True)):
        axes.plot(photons, probabilities, color=colour, lw=1.6, label=str(outcome))
        if std is not None:
            low, high = np.clip(
                [probabilities - std[outcome].real, probabilities + std[outcome].real], 0, 1
            )
            axes.fill_between(photons, low, high, color=colour, alpha=0.2, lw=0)
    axes.set(xlim=(0, photons[-1]), ylim=(0, 1.02))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("Photons in the pulse", size=10)
    axes.set_ylabel("Probability of the outcome", size=10)
    named = list(axes.lines)[:: -(-len(povm) // 12)]
    axes.legend(handles=named, title="Outcome", loc=(1.02, 0), frameon=False, fontsize=9)
    return sheet


def eigenvalue_figure(estimate: Estimate, values: Real) -> Figure:
    """The eigenvalues as bars. The small ones get a panel of their own if the first dwarfs them."""
    std = estimate.matrices["eigenvalues_std"].real
    firsts = [0, 1] if len(values) > 2 and values[0] > 10 * np.abs(values[1:]).max() else [0]
    sheet = sheet_for(estimate, "Eigenvalues", 2.9, "Whiskers: one standard deviation.")
    pitch = (page_width() - 0.1) / len(firsts)
    for first in firsts:
        axes = sheet.panel(0.8 + pitch * first, 0.15, pitch - 0.85, 2.2)
        ranks = np.arange(first, len(values)) + 1
        axes.bar(ranks, values[first:], yerr=std[first:], color=BLUE, error_kw={"lw": 0.9})
        axes.axhline(0, color=GREY, lw=0.7)
        axes.set_xlim(first + 0.4, len(values) + 0.6)
        axes.xaxis.set_major_locator(MaxNLocator(round(2 * pitch), integer=True))
        axes.set_xlabel("The others" if first else "Largest first", size=10)
    sheet.axes[0].set_ylabel("Eigenvalue", size=10)
    return sheet


def scan_panels(x: Real, x_label: str, estimates: Sequence[Estimate], names: list[str]) -> Figure:
    """One panel for each of the metrics `names`, over a shared axis."""
    first = estimates[0]
    targets = {estimate.target.name for estimate in estimates if estimate.target}
    key = "Whiskers: one standard deviation, or half of each side of a lopsided interval."
    key += " Each point has a target of its own." if len(targets) > 1 else ""
    noun = "run" if first.rho is None and not first.matrices else "tomogram"
    title = ": ".join(filter(None, (numbers.counted(len(estimates), noun), wording.sample(first))))
    sheet = FigureSheet.about(estimates, title, wording.title(first), 1.6 * len(names) + 0.5, key)
    for row, name in enumerate(names):
        axes = sheet.panel(1.0, 0.25 + 1.6 * row, page_width() - 1.3, 1.25)
        metrics = [estimate.metrics[name] for estimate in estimates]
        values, errors = (
            [m.value for m in metrics],
            np.transpose([numbers.sides(m) for m in metrics]),
        )
        axes.errorbar(x, values, errors, fmt="o", ms=4, lw=1, color=BLUE)
        label = wording.metric_label(name, first)
        if len(targets) > 1 and first.target:
            label = label.replace(f" to {first.target.name}", " to each point's target")
        sheet.write(1.0, 0.19 + 1.6 * row, drawable(typeset(label), round(10 * page_width())))
        axes.grid(axis="y", color=PALE, lw=0.6)
        axes.locator_params(axis="y", nbins=4)
        axes.ticklabel_format(useOffset=False)
        axes.tick_params(labelbottom=name == names[-1])
    axes.set_xlabel(drawable(x_label, 90), size=10, **LITERAL)
    return sheet
