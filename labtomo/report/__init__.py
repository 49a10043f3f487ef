"""Results for people: terminal text, figures and the HTML report."""

from typing import TYPE_CHECKING

from labtomo._lazy import lazy_exports

if TYPE_CHECKING:
    from labtomo.report.figures import figure, figure_names
    from labtomo.report.html import write_report

__all__ = ["figure", "figure_names", "write_report"]

__getattr__, __dir__ = lazy_exports(
    __name__, {"figures": ["figure", "figure_names"], "html": ["write_report"]}
)
