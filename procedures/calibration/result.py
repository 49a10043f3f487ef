"""A calibration folder as it fills, stage by stage."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labtomo._version import __version__
from labtomo.calibration.findings import Finding, Panel, Quantity, RefusedError
from labtomo.errors import InputError
from labtomo.files import write_figure, write_file
from labtomo.formats.calibration import CALIBRATION_FILE, METERS, Calibration
from labtomo.procedures.rig import COUNTER
from labtomo.report.calibration import remarks, stage_figure, stage_text

SUMMARY, FIT, PLOT = "summary.txt", "fit.json", "plot.png"


@dataclass
class CalibrationResult:
    """What `calibrate` found. Give `folder` to a run as its `calibration`.

    `findings` and `refusals` go by stage, such as `delays` or `optics-A`.
    """

    folder: Path
    calibration: Calibration
    findings: dict[str, Finding] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    #: About the calibration as a whole, such as what it could not take over from an earlier one.
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "calibration": str(self.folder),
            **self.calibration.model_dump(exclude={"format"}),
            "stages": {stage: _summary(finding) for stage, finding in self.findings.items()},
            "refusals": self.refusals,
            "warnings": self.warnings + [w for f in self.findings.values() for w in f.warnings],
        }

    def __str__(self) -> str:
        made = self.calibration
        heading = f"Calibration of {_stamp(made)}"
        heading += "  [SIMULATED]" if made.simulated else ""
        heading += "  [INCOMPLETE]" if made.missing else ""
        findings = self.findings.items()
        return "\n\n".join(
            [
                heading,
                *(stage_text(stage, finding) for stage, finding in findings if finding.quantities),
                *remarks("Choices and assumptions", {s: f.choices for s, f in findings}),
                *remarks("Warnings", {"all": self.warnings} | {s: f.warnings for s, f in findings}),
                *remarks("Refused", {stage: [text] for stage, text in self.refusals.items()}),
            ]
        )


class IncompleteError(InputError):
    """Some stages were refused. `result` has the others, which are stored."""

    def __init__(self, message: str, result: CalibrationResult) -> None:
        super().__init__(message)
        self.result = result


class Keeper:
    """Writes each stage as it ends, so that nothing that follows can lose it."""

    def __init__(self, result: CalibrationResult, *, plots: bool) -> None:
        self.result, self._plots = result, plots

    def accept(self, stage: str, finding: Finding, record: Mapping[str, Any]) -> None:
        """`record` is the stage's provenance, with its `serials`."""
        before = self.result.calibration
        self.result.findings[stage] = finding
        # A device that only stood by must not vouch for values measured with its predecessor.
        serials = {
            name: serial
            for name, serial in record["serials"].items()
            if name.rpartition(".")[0] in finding.values
            or (name == METERS and stage == "darks")
            or (name == COUNTER and (stage == "delays" or name not in before.serials))
        }
        self.result.calibration = before.updated(finding.values).model_copy(
            update={
                "serials": before.serials | serials,
                "missing": [name for name in before.missing if name != stage],
            }
        )
        fit = {**record, "values": finding.values, **_summary(finding)}
        self._write_stage(stage, fit, finding.panels, finding.quantities)

    def refuse(self, stage: str, refusal: RefusedError, record: Mapping[str, Any]) -> None:
        self.result.refusals[stage] = str(refusal)
        self._write_stage(stage, {**record, "refused": str(refusal)}, refusal.panels)

    def _write_stage(
        self,
        stage: str,
        fit: Mapping[str, Any],
        panels: Sequence[Panel],
        quantities: Sequence[Quantity] = (),
    ) -> None:
        made, folder = self.result.calibration, self.result.folder
        stamps = {"wavelength_nm": made.wavelength_nm, "simulated": made.simulated}
        document = {"labtomo": __version__, **stamps, **fit, "panels": list(map(_points, panels))}
        with_points = json.dumps(document, default=np.ndarray.tolist)
        write_file(folder / stage / FIT, f"{with_points}\n", replace=True)
        # With nothing calibrated there is no file, so the folder cannot be applied by mistake.
        if self.result.findings:
            values = made.model_dump_json(indent=1)
            write_file(folder / CALIBRATION_FILE, f"{values}\n", replace=True)
        write_file(folder / SUMMARY, f"{self.result}\n", replace=True)
        if self._plots and panels:
            marks = ["SIMULATED"] if made.simulated else []
            marks += ["REFUSED"] if "refused" in fit else []
            figure = stage_figure(f"Calibration: {stage}", _stamp(made), marks, panels, quantities)
            write_figure(folder / stage / PLOT, figure, replace=True, dpi=110)


def _stamp(made: Calibration) -> str:
    return f"{made.date} at {made.wavelength_nm:g} nm" if made.wavelength_nm else made.date


def _summary(finding: Finding) -> dict[str, Any]:
    return {
        "quantities": [asdict(quantity) for quantity in finding.quantities],
        "fit": finding.quality and asdict(finding.quality),
        "choices": list(finding.choices),
        "warnings": list(finding.warnings),
    }


def _points(panel: Panel) -> dict[str, Any]:
    traces = [{k: v for k, v in vars(trace).items() if k != "curve"} for trace in panel.traces]
    return {"title": panel.title, "x": panel.x_label, "y": panel.y_label, "traces": traces}
