"""What is reported of counts that have no estimator of their own: their mean rate."""

from labtomo.data.dataset import DataSet
from labtomo.estimators import own
from labtomo.inference.problem import Problem, Reconstruction


def fit(problem: Problem, *, resamples: int | None, **_: object) -> Reconstruction:
    return own.fit(problem, _rates, resamples=resamples)


def _rates(data: DataSet) -> dict[str, float]:
    if data.analogue:
        return {
            "mean_reading": data.counts.mean(),
            "mean_reading_less_dark": (data.counts - data.background).mean(),
        }
    seconds = data.live_time_s.sum()
    return {
        "rate_hz": data.counts.sum() / seconds,
        "rate_less_background_hz": (data.counts - data.background).sum() / seconds,
    }
