"""Scanning a beam's elements in place, under light of a known linear polarization."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labtomo.bench.elements import ElementSpec
from labtomo.bench.optics import (
    AxisSpec,
    axes,
    drive_axis,
    plate_retardance_deg,
    retardance_deg,
)
from labtomo.bench.spec import ArmSpec, BeamSpec
from labtomo.calibration.chain import Element, Scan, ScanLine
from labtomo.calibration.findings import Finding
from labtomo.calibration.optics import fit_optics
from labtomo.calibration.scan_checks import unlit_polarizers
from labtomo.model.stand_in import LEAST_ERROR
from labtomo.physics.arrays import Real
from labtomo.procedures.calibration.optics_finding import describe
from labtomo.procedures.calibration.scans import Scanner, columns, readings, singles
from labtomo.store.records import Arrangement, Contents, PlacedStep

_POLARIZERS_DEG = (0.0, 45.0)
_NO_SAMPLE = Arrangement(
    text="Take the sample out, so that the prepared light goes straight into the first arm.",
    action="remove-sample",
    undo_text="Put the sample back.",
    undo_action="replace-sample",
)
# The rounds at each angle of the polarizer. The zeros rest mostly on the first, which is trusted.
_ROUNDS = (range(4), range(4, 6))
_FEWER = (range(2), range(2, 4))
_PREPARATION_ROUNDS = (range(6),)
# A half-wave plate that misses its angle by 0.02 degrees changes the light by this fraction,
# which is more than a good meter's noise.
_MOUNT_NOISE = 1e-3


def calibrate_beam(
    scanner: Scanner, name: str, dark_std_hz: Mapping[str, float], polarizer_tolerance_deg: float
) -> Finding:
    """An arm behind a polarizer, or the preparation through the first arm as it is calibrated."""
    spec = scanner.bench.spec
    beam = next(beam for beam in spec.beams if beam.name == name)
    arm = beam if isinstance(beam, ArmSpec) else spec.arms[0]
    if not axes(beam):
        return Finding(
            choices=[f"Nothing in {name} can be moved, so it keeps the bench's figures."]
        )
    scan = _take(
        scanner, beam, arm, _POLARIZERS_DEG if beam is arm else (0.0,), dark_std_hz, "scan"
    )
    if beam is arm and len(unlit := unlit_polarizers(scan)) == 1:
        # The source is crossed with the polarizer at one angle, so it is bright at right angles.
        angles = [angle + 90 * (n in unlit) for n, angle in enumerate(_POLARIZERS_DEG)]
        scan = _take(scanner, beam, arm, angles, dark_std_hz, "scan-2")
    leaks = (1 - arm.splitter.reflected_v, 1 - arm.splitter.transmitted_h)
    fit = fit_optics(scan, polarizer_tolerance_deg=polarizer_tolerance_deg, leaks=leaks)
    return describe(fit, beam, polarizer_tolerance_deg)


def _take(
    scanner: Scanner,
    beam: BeamSpec,
    arm: ArmSpec,
    polarizers_deg: Sequence[float],
    dark_std_hz: Mapping[str, float],
    folder: str,
) -> Scan:
    scanned, others = scanner.connected([beam]), [] if beam is arm else scanner.connected([arm])
    rounds = _PREPARATION_ROUNDS if beam is not arm else _ROUNDS if len(scanned) <= 2 else _FEWER
    steps: list[PlacedStep] = []
    lines: list[tuple[AxisSpec, range]] = []
    polarizer_of = []
    for number, angle in enumerate(polarizers_deg):
        arranged = (_polarizer(arm, angle) if beam is arm else _NO_SAMPLE,)
        for axis, stops in scanner.lines(scanned, others, rounds[number]):
            lines.append((axis, range(len(steps), len(steps) + len(stops))))
            polarizer_of += [number] * len(stops)
            steps += [
                PlacedStep(
                    label=f"{axis.name} {stop[axis.name]:g}",
                    positions=stop,
                    dwell_s=scanner.dwell_s,
                    arrangements=arranged,
                )
                for stop in stops
            ]
    contents = scanner.record(steps, name=folder)

    # Where the counts leave a choice, the bench file decides, and not an earlier calibration.
    stated, calibrated = (dict(s.elements()) for s in (scanner.bench.described, scanner.bench.spec))
    elements = {}
    for owner in [beam] if beam is arm else [beam, arm]:
        for name in (f"{owner.name}.{element.name}" for element in owner.elements):
            is_fitted = owner is beam and any(axis.name.startswith(f"{name}.") for axis in scanned)
            source = stated if is_fitted else calibrated
            elements[name] = _element(name, source[name], contents, is_fitted)
    return Scan(
        elements=list(elements.values()),
        lines=[
            ScanLine(elements[axis.name.rpartition(".")[0]], axis.unit == "deg", np.array(gates))
            for axis, gates in lines
        ],
        polarizers_deg=polarizers_deg,
        polarizer_of=np.array(polarizer_of),
        ports=[detector.port for detector in arm.ports],
        times_s=np.array(
            [row.start_unix_s - contents.header.started_unix_s for row in contents.rows]
        ),
        **_signals(contents, arm, dark_std_hz),
    )


def _signals(contents: Contents, arm: ArmSpec, dark_std: Mapping[str, float]) -> dict[str, Any]:
    """The fields of a scan that hold the singles, or the readings in units of the brightest."""
    channels = [detector.channel for detector in arm.ports]
    darks = np.array([detector.dark for detector in arm.ports])
    stds = np.array([dark_std[f"channel {channel}"] for channel in channels])
    if not (unit := contents.header.layout.unit):
        counts, seconds = singles(contents, channels)
        return {
            "counts": counts,
            "live_time_s": seconds,
            "dark_rates_hz": darks,
            "dark_std_hz": stds,
        }
    means, errors = readings(contents, channels)
    brightest = float(np.abs(means - darks).max()) or 1.0
    of_mounts = _MOUNT_NOISE * np.sqrt(np.abs(means - darks) / brightest)
    return {
        "counts": means / brightest,
        "errors": np.sqrt((errors / brightest) ** 2 + of_mounts**2 + LEAST_ERROR**2),
        "scale": f"{brightest:.3g} {unit}",
        "live_time_s": np.ones(len(means)),
        "dark_rates_hz": darks / brightest,
        "dark_std_hz": np.hypot(stds / brightest, LEAST_ERROR),
    }


def _polarizer(arm: ArmSpec, angle_deg: float) -> Arrangement:
    passed = {0: "H", 45: "D", 90: "V", 135: "A"}[round(angle_deg)]
    polarizer = "second polarizer" if arm.polarizer else "polarizer"
    return Arrangement(
        text=f"Put a {polarizer} into arm {arm.name}, ahead of {arm.elements[0].name}, at "
        f"{angle_deg:g} degrees, so that it passes {passed}.",
        action="insert-polarizer",
        undo_text=f"Take the {polarizer} out of arm {arm.name}.",
        undo_action="remove-polarizer",
        arguments={"arm": arm.name, "angle_deg": angle_deg},
    )


def _element(name: str, spec: ElementSpec, contents: Contents, is_fitted: bool) -> Element:
    positions, rotator, drive = columns(contents), f"{name}.rotator", drive_axis(name, spec)
    assert spec.kind not in ("tilt", "delay")  # Those are motors, which are in no beam.
    return Element(
        name=name,
        kind=spec.kind if is_fitted else "known",
        zero_deg=spec.zero_deg if spec.angle_deg is None else spec.angle_deg,
        sense=spec.sense,
        readings=positions.get(rotator),
        directions=_directions(contents, rotator) if spec.rotator else None,
        drive=positions[drive] if drive else None,
        retardance_deg=(
            _stated_retardance(name, spec, positions[drive], is_fitted)
            if drive
            else np.full(len(contents.rows), plate_retardance_deg(spec))
        ),
        tolerances_deg=(spec.zero_tolerance_deg, spec.retardance_tolerance_deg),
        is_polarizer=spec.kind == "polarizer",
    )


def _stated_retardance(name: str, spec: ElementSpec, drive: Real, is_fitted: bool) -> Real | None:
    if spec.curve:
        drive = drive.clip(spec.curve.voltage_v[0], spec.curve.voltage_v[-1])
    elif is_fitted and None in (spec.zero_mm, spec.mm_per_wave):
        return None
    return retardance_deg(name, spec, drive)


def _directions(contents: Contents, axis: str) -> Real:
    """The sign of the latest move at each gate; 0 until there has been one."""
    column = contents.header.layout.axes.index(axis)
    targets = np.array([row.requested[column] for row in contents.rows])
    moves = np.sign(np.diff(targets, prepend=targets[0]))
    return np.asarray(moves[np.maximum.accumulate(np.arange(len(moves)) * (moves != 0))])
