"""The checks that every estimate of a state gets, whatever its method."""

from collections.abc import Callable
from dataclasses import replace

from labtomo.data.dataset import DataSet
from labtomo.estimators.completeness import completeness
from labtomo.estimators.goodness import failed, misfit_warning
from labtomo.estimators.result import Estimate


def reviewed(data: DataSet, fit: Callable[[DataSet], Estimate]) -> Estimate:
    """Run `fit`, and add what the reader must know about completeness and misfit."""
    result = fit(data)
    coverage = completeness(data)
    details = {"rank": coverage.rank, "unmeasured": list(coverage.names)}
    warnings = [] if coverage.complete else [coverage.warning()]
    if failed(result.fit):
        warnings.append(misfit_warning(result.fit))
    return replace(
        result, details={**result.details, **details}, warnings=(*warnings, *result.warnings)
    )
