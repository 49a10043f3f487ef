"""The one thing that would shrink an error bar most, and that is still open to the user."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.evidence import Evidence
from labtomo.model.parameters import Parameter
from labtomo.model.stand_in import StandIn

_NARROWED_BY = {
    "angle": "a polarizer that is set more closely to H, and a smaller --polarizer-tolerance-deg",
    "gain": "brighter light",
}


def next_step(budget: Mapping[str, Any], evidence: Evidence) -> str:
    """The remedy for the largest entry of an error budget."""
    data, parts = evidence.model.data, budget["parts"]
    of_parts = max(float(np.linalg.norm(list(parts.values()))), budget["apparatus"])
    ordinary = budget["ordinary_plates"]
    largest = max(budget["counting"], budget["excess_noise"], of_parts, ordinary or 0.0)
    if largest == budget["counting"]:
        return "Count for longer."
    if largest == budget["excess_noise"]:
        return _against_noise(evidence)
    if largest == ordinary:
        return "Describe the analysers in a bench file, and calibrate them."
    part = next(iter(parts))
    own = [parameter for parameter in evidence.model.parameters if parameter.part == part]
    return f"Look into {part}." if any(p.is_free for p in own) else _against_tolerance(own[0], data)


def _against_noise(evidence: Evidence) -> str:
    data, component = evidence.model.data, next(iter(evidence.named_components()), None)
    if component is None:
        return "Take more passes, which show and average the excess noise."
    arms = [analyser.name for analyser in data.analysers or ()]
    if component.name == "pointing" and arms and all(_was_scanned(arm, data) for arm in arms):
        return "The analysers are calibrated, so look for a mount that slips or an uneven plate."
    return component.remedy


def _against_tolerance(parameter: Parameter, data: DataSet) -> str:
    part, beam = parameter.part, parameter.name.partition(".")[0]
    if parameter.action == "background":
        return f"Measure {part} for longer."
    if not _is_scanned_by_calibration(parameter, beam, data):
        return (
            f"No calibration reaches {part}, because it takes something that moves. Measure it in "
            "another way, and state it with its tolerance in the bench file."
        )
    is_of_detectors = parameter.action in ("efficiency", "gain")
    if _was_scanned(beam, data) and (_has_these_detectors(data) or not is_of_detectors):
        means = _NARROWED_BY.get(parameter.action, "a longer --dwell")
        return f"The calibration's own error in {part} is the limit. It narrows with {means}."
    return f"Calibrate {part}, with `labtomo calibrate all`."


def _is_scanned_by_calibration(parameter: Parameter, beam: str, data: DataSet) -> bool:
    """A plate must itself move, and a splitter or a detector needs a moving element ahead."""
    elements = [r for own in data.analysers or () if own.name == beam for r in own.retarders]
    if parameter.action in ("angle", "retardance"):
        return elements[parameter.index].movable
    return any(element.movable for element in elements)


def _was_scanned(beam: str, data: DataSet) -> bool:
    """One scan measures all of a beam. No other kind of calibration gives a zero."""
    return any(
        part.startswith(f"{beam}.") and "zero_tolerance_deg" in values
        for part, values in _calibrated(data).items()
    )


def _has_these_detectors(data: DataSet) -> bool:
    """A calibration names a meter's channel with its unit, as in `channel 3 in W`."""
    channels = (part for part in _calibrated(data) if part.startswith("channel "))
    return any((" in " in part) == isinstance(data, StandIn) for part in channels)


def _calibrated(data: DataSet) -> Mapping[str, Mapping[str, Any]]:
    return dict((data.origin.record.get("calibration") or {}).get("values", {}))
