import numpy as np
import pytest

from labtomo.calibration.findings import Panel, Quantity, Trace
from labtomo.report.calibration import stage_figure


def test_a_plot_shows_the_fitted_values_and_marks_each_plates_own_zero():
    x = np.linspace(0, 180, 13)
    panels = [Panel(f"A.{name}, rotation", "", "", [Trace(x, x)]) for name in ("qwp", "hwp")]
    found = [
        Quantity("A.hwp", "zero", -41.234, 0.05, "deg"),
        Quantity("A.qwp", "retardance", 85.77, 0.11, "deg"),
    ]
    drawn = stage_figure("", "", [], panels, found)
    words = [text.get_text() for text in drawn.texts]
    assert words[words.index("A.qwp retardance") + 1] == "85.77 ± 0.11 deg"
    qwp, hwp = ([n.get_xdata()[0] for n in axes.lines if n.get_gid()] for axes in drawn.axes)
    assert (qwp, hwp) == ([], [pytest.approx(138.766)])
