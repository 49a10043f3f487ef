"""How analogue readings enter the pipeline, and how its result is told in their terms."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.completeness import completeness
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate, Fit
from labtomo.model.corrections import DARK_READING
from labtomo.model.flux import flux_groups
from labtomo.model.stand_in import LEAST_ERROR, StandIn, brightest, stand_in
from labtomo.physics.arrays import Real

#: The error, as a fraction of the brightest, of readings that neither state nor show their noise.
ASSUMED_ERROR = 0.01

_FEW_DOF = 5
_IMPLAUSIBLE_NOISE = 0.05
_WORDS = {
    r"\bcounting noise\b": "the readings' noise",
    r"\bCount for longer\b": "Average for longer",
    r"\bcounted nothing above its background\b": "read nothing above its dark reading",
    r"\bdark (counts|rates)\b": "dark readings",
    r"\b(?<=port \d )counts\b": "reads",
    r"\bcounts\b(?! as )": "readings",
    r"\bmean count\b": "mean reading",
}
_NO_DARK_READING = (
    "There is no dark reading, so the meter is taken to read zero without light. An offset changes "
    "the purity, and is not in the error bars. `labtomo calibrate darks` measures it; a table "
    "gives it in a row labelled Dark."
)
_GIVE_SCATTER = "Give a column called scatter or error."


def in_terms_of_readings(text: str) -> str:
    """A sentence that was written for counts."""
    for pattern, words in _WORDS.items():
        text = re.sub(pattern, words, text)
    return text


def entering(data: DataSet, options: Mapping[str, Any]) -> StandIn:
    """The numbers that the pipeline works on."""
    if not (kind := KINDS[data.experiment]).takes_readings:
        raise InputError(
            f"This analysis ({kind.title}) takes counts, and these are readings in {data.unit}. "
            "Analyse them as a state, or with a function of your own."
        )
    if data.has_known_noise:
        return stand_in(data)
    if options["noise"] != "fitted":
        raise InputError(
            "These readings come without their scatter, so their noise must be fitted. Leave out "
            f"--noise. {_GIVE_SCATTER}"
        )
    return stand_in(data, LEAST_ERROR if _spare_readings(data) > 0 else ASSUMED_ERROR)


def leaving(result: Estimate, data: DataSet, numbers: StandIn) -> Estimate:
    """The `result` of the stand-in `numbers`, as one of the readings in `data`."""
    fit = replace(result.fit, expected=numbers.to_readings(result.fit.expected))
    warnings, details = result.warnings, _reworded(result.details)
    if not data.has_known_noise:
        # The test was against a token noise, so it says nothing.
        fit = Fit(0.0, fit.dof, None, fit.expected)
        warnings = (_without_scatter(data, fit), *warnings)
    if DARK_READING not in data.origin.corrections:
        warnings = (_NO_DARK_READING, *warnings)
    corrections = tuple(map(in_terms_of_readings, result.data.origin.corrections))
    own: dict[str, Any] = {}
    if (replicas := vars(result).get("replicas")) is not None:
        own["replicas"] = numbers.to_readings(replicas)
    return replace(
        result,
        data=replace(data, origin=replace(data.origin, corrections=corrections)),
        fit=fit,
        details=details,
        warnings=tuple(map(in_terms_of_readings, warnings)),
        **own,
    )


def reading_residuals(data: DataSet, fit: Fit) -> Real:
    """In standard errors; or, without a scatter, in units of the noise that they show."""
    assert data.analogue
    misses, errors = data.counts - fit.expected, data.analogue.errors
    least = LEAST_ERROR * brightest(data)
    if errors is None:
        return np.asarray(misses / max(_shown_noise(data, fit), least))
    return np.asarray(misses / np.hypot(errors, least))


def _spare_readings(data: DataSet) -> int:
    """How many more readings there are than unknowns."""
    if KINDS[data.experiment].tomography is None:
        return 0
    numbers = stand_in(data)
    unknowns = completeness(numbers).rank - 1 + int(flux_groups(numbers).max()) + 1
    return data.counts.size - unknowns


def _shown_noise(data: DataSet, fit: Fit) -> float:
    if _spare_readings(data) <= 0:
        return ASSUMED_ERROR * brightest(data)
    return float(np.sqrt(((data.counts - fit.expected) ** 2).sum() / max(fit.dof, 1)))


def _without_scatter(data: DataSet, fit: Fit) -> str:
    if (spare := _spare_readings(data)) <= 0:
        return (
            "The readings come without their scatter, and these settings leave no freedom to learn "
            f"their noise. The error bars merely assume {100 * ASSUMED_ERROR:g} % of the brightest "
            f"reading. {_GIVE_SCATTER} Or repeat the settings."
        )
    size = _shown_noise(data, fit) / brightest(data)
    text = (
        "The readings come without their scatter, so their noise was learnt from the residuals, "
        f"which are {100 * size:.2g} % rms of the brightest reading."
    )
    if size > _IMPLAUSIBLE_NOISE:
        text += " That is much for a meter: check the labels and the ports."
    if spare < _FEW_DOF:
        freedom = f"{spare} degree{'' if spare == 1 else 's'} of freedom"
        text += f" With only {freedom}, the error bars are rough. {_GIVE_SCATTER}"
    return text


def _reworded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _reworded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_reworded(entry) for entry in value]
    return in_terms_of_readings(value) if isinstance(value, str) else value
