"""The window's tabs. Each shows one `Watch`, and redraws only what has changed."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Literal

import pyqtgraph as pg
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from pymeasure.display.widgets import TabWidget
from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QFontDatabase, QImage, QPainter, QPaintEvent
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QPlainTextEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from labtomo.errors import LabtomoError
from labtomo.gui.watch import Watch
from labtomo.inference.result import Estimate
from labtomo.procedures.calibration import CalibrationResult
from labtomo.report.calibration import stage_figure
from labtomo.report.figures import figure, figure_names, save_for_print
from labtomo.report.matrix_figures import running_figure
from labtomo.report.running import Glimpse
from labtomo.report.sheet import COLOURS, GREY, INK
from labtomo.report.wording import shortened

_MOST_CURVES = 8
_LETTERS_ACROSS = 36
_WIDTHS: Mapping[str, Literal["single", "double"] | None] = {
    "Usual width": None,
    "Single column": "single",
    "Double column": "double",
}


class Picture(QWidget):
    """A figure, scaled as a whole, so that it looks as it will when saved."""

    def __init__(self, when_empty: str) -> None:
        super().__init__()
        self.figure: Figure | None = None
        self._when_empty = when_empty
        self._image: QImage | None = None
        self.setMinimumSize(360, 200)

    def display(self, drawn: Figure | None) -> None:
        self.figure, self._image = drawn, None
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), "white")
            if self.figure is None:
                painter.setPen(GREY)
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, self._when_empty)
                return
            inches = self.figure.get_size_inches()
            dpi = int(min(self.width() / inches[0], self.height() / inches[1]))
            ratio = self.devicePixelRatioF()
            if self._image is None or self.figure.dpi != dpi * ratio:
                self.figure.set_dpi(dpi * ratio)
                pixels, size = FigureCanvasAgg(self.figure).print_to_buffer()  # type: ignore[no-untyped-call]
                self._image = QImage(pixels, size[0], size[1], QImage.Format.Format_RGBA8888).copy()
                self._image.setDevicePixelRatio(ratio)
            margins = (self.width() - dpi * inches[0]) / 2, (self.height() - dpi * inches[1]) / 2
            painter.drawImage(QPointF(*map(round, margins)), self._image)


class LiveTab(TabWidget, QWidget):  # type: ignore[misc]
    """The matrix and the count rates as they come in."""

    def __init__(self) -> None:
        TabWidget.__init__(self, "Live")
        self.picture = Picture(
            "A state appears here as it is counted, and any other result at its end."
        )
        self.singles, self.coincidences = _plot("Singles"), _plot("Coincidences")
        self._subject: Estimate | Glimpse | None = None
        self._marks: list[str] = []
        self._plotted: tuple[object, ...] | None = None
        plots = QHBoxLayout()
        for plot in (self.singles, self.coincidences):
            plots.addWidget(plot)
        layout = QVBoxLayout(self)
        layout.addWidget(self.picture, 2)
        layout.addLayout(plots, 1)

    def refresh(self, watch: Watch) -> None:
        subject = watch.estimate or watch.running.glimpse(fresh=not watch.is_counting)
        if subject is not self._subject or watch.marks != self._marks:
            self._subject, self._marks = subject, watch.marks
            if isinstance(subject, Glimpse):
                self.picture.display(running_figure(subject, watch.marks))
            else:
                self.picture.display(figure(subject) if subject else None)
        rates = list(watch.rates_hz)
        if self._plotted != (watch, watch.running, len(rates)):
            self._plotted = watch, watch.running, len(rates)
            for plot in (self.singles, self.coincidences):
                plot.getAxis("bottom").setTicks([_ticks(watch.labels[: len(rates)])])
            names = list(rates[0]) if rates else []
            title = f"Readings in {escape(watch.unit)}" if watch.unit else "Singles per second"
            self.singles.setTitle(title, color=INK, size="10pt")
            self.coincidences.setVisible(not watch.unit)
            _draw(self.singles, rates, [name for name in names if " & " not in name])
            _draw(self.coincidences, rates, [name for name in names if " & " in name])


class ResultTab(TabWidget, QWidget):  # type: ignore[misc]
    """The figures of a finished analysis."""

    def __init__(self) -> None:
        TabWidget.__init__(self, "Figures")
        self.picture = Picture("The figures appear here when the run has been analysed.")
        self.choice, self.save_button = QComboBox(), QPushButton("Save as...")
        self._watch = Watch("")
        self._result: Estimate | CalibrationResult | None = None
        self._makers: Mapping[str, Callable[[], Figure]] = {}
        self.bare, self.columns = QCheckBox("Without title and small print"), QComboBox()
        self.columns.addItems(list(_WIDTHS))
        self.choice.setMinimumWidth(140)
        for changed in (
            self.choice.currentTextChanged,
            self.columns.currentTextChanged,
            self.bare.toggled,
        ):
            changed.connect(self._choose)
        self.save_button.clicked.connect(self._save)
        self.save_button.setEnabled(False)
        bar = QHBoxLayout()
        for widget in (self.choice, self.columns, self.bare, self.save_button):
            bar.addWidget(widget)
        bar.addStretch()
        layout = QVBoxLayout(self)
        layout.addLayout(bar)
        layout.addWidget(self.picture, 1)

    def refresh(self, watch: Watch) -> None:
        self._watch = watch
        if (result := watch.estimate or watch.calibration) is self._result:
            return
        self._result, self._makers = result, {}
        self.choice.clear()
        if isinstance(result, Estimate):
            self._makers = {name: partial(self._of, result, name) for name in figure_names(result)}
        elif result:
            self._makers = {
                stage: partial(
                    stage_figure, f"Calibration: {stage}", result.calibration.date, watch.marks,
                    found.panels, found.quantities,
                )
                for stage, found in result.findings.items()
                if found.panels
            }  # fmt: skip
        for widget in (self.columns, self.bare):
            widget.setEnabled(isinstance(result, Estimate))
        self.choice.addItems(list(self._makers))

    def _of(self, estimate: Estimate, name: str) -> Figure:
        width = _WIDTHS[self.columns.currentText()]
        return figure(estimate, name, bare=self.bare.isChecked(), width=width)

    def _choose(self, _: object) -> None:
        make = self._makers.get(self.choice.currentText())
        self.picture.display(make() if make else None)
        self.save_button.setEnabled(make is not None)

    def _save(self) -> None:
        drawn, kinds = self.picture.figure, "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)"
        path = QFileDialog.getSaveFileName(self, "Save", f"{self.choice.currentText()}.pdf", kinds)[
            0
        ]
        if path and drawn:
            # The dialog has asked before replacing, but only for the name as it was typed.
            file = Path(path if Path(path).suffix else f"{path}.png")
            try:
                save_for_print(file, drawn, replace=file == Path(path))
            except (LabtomoError, ValueError) as error:
                self._watch.report(f"The figure was not saved: {error}")
            else:
                self._watch.report(f"Saved {file}")


class TextTab(TabWidget, QPlainTextEdit):  # type: ignore[misc]
    """Plain text. PyMeasure's own log would read a sample's name as HTML."""

    def __init__(self, name: str) -> None:
        TabWidget.__init__(self, name)
        self.setReadOnly(True)
        self.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))


class NumbersTab(TextTab):
    """The result as the command line prints it."""

    def __init__(self) -> None:
        super().__init__("Numbers")
        self._result: Estimate | CalibrationResult | None = None
        self.setLineWrapMode(QPlainTextEdit.LineWrapMode.NoWrap)

    def refresh(self, watch: Watch) -> None:
        if (result := watch.estimate or watch.calibration) is not self._result:
            self._result = result
            self.setPlainText(str(result or ""))


class LogTab(TextTab):
    """The run's notices and errors."""

    def __init__(self) -> None:
        super().__init__("Log")
        self._lines: list[str] = []

    def refresh(self, watch: Watch) -> None:
        if watch.log != self._lines:
            self._lines = list(watch.log)
            self.setPlainText("\n".join(self._lines))


def _plot(name: str) -> pg.PlotWidget:
    plot = pg.PlotWidget(background="white")
    plot.setMinimumHeight(170)
    plot.setTitle(f"{name} per second", color=INK, size="10pt")
    plot.setLabel("bottom", "Setting")
    for side in ("left", "bottom"):
        plot.getAxis(side).setTextPen(INK)
    legend = plot.addLegend(labelTextColor=INK, colCount=4, offset=None)
    plot.getPlotItem().layout.addItem(legend, 4, 1, Qt.AlignmentFlag.AlignCenter)
    plot.setMenuEnabled(False)
    return plot


def _ticks(labels: Sequence[str]) -> list[tuple[int, str]]:
    """As many of the settings' labels as there is room for, each with its number."""
    short = [shortened(label, 10) for label in labels]
    letters = len(short) * (max(map(len, short), default=0) + 2)
    return list(enumerate(short, 1))[:: max(-(-letters // _LETTERS_ACROSS), 1)]


def _draw(plot: pg.PlotWidget, rates: Sequence[Mapping[str, float]], names: list[str]) -> None:
    curves = {name: [row[name] for row in rates] for name in names}
    if len(curves) > _MOST_CURVES:
        curves = {f"all {len(names)}": [sum(row[name] for name in names) for row in rates]}
    plot.clear()
    for number, (name, values) in enumerate(curves.items()):
        colour = (*COLOURS, INK, GREY)[number]
        marks = {"symbol": "o", "symbolSize": 4, "symbolPen": None, "symbolBrush": colour}
        settings = list(range(1, len(values) + 1))
        plot.plot(
            settings,
            values,
            pen=colour,
            antialias=True,
            name=escape(name),
            **marks if len(values) < 300 else {},
        )
    plot.setYRange(0, max((max(values) for values in curves.values()), default=0) or 1, 0.08)
