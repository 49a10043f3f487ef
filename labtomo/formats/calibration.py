"""A calibration: measured values that take the place of a bench file's own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field

from labtomo.bench.spec import BenchSpec
from labtomo.bench.tables import Table
from labtomo.errors import InputError
from labtomo.formats.bench_file import parse_bench
from labtomo.formats.documents import check_format, parse_json, validate
from labtomo.formats.text import FilePath, read_text

CALIBRATION_FORMAT = 1
CALIBRATION_FILE = "calibration.json"
#: The name under which the serial numbers of a bench's meters are kept, in place of `counter`.
METERS = "meters"

# What says where a device is, or protects it, is never a calibration's to change.
_MEASURABLE = {
    "zero_deg", "zero_tolerance_deg", "angle_deg", "retardance_deg", "retardance_tolerance_deg",
    "curve", "zero_mm", "mm_per_wave", "transmitted_h", "transmitted_v", "reflected_h",
    "reflected_v", "tolerance", "delay_ps", "dark_rate_hz", "efficiency", "efficiency_tolerance",
    "half_window_ps", "sense", "dead_time_ns", "dead_time_tolerance_ns", "dark_reading",
    "dark_reading_tolerance",
}  # fmt: skip


class Calibration(Table):
    """`values` holds bench keys by part: `A.hwp`, `A.splitter`, `channel 3` or `counter`.

    A meter's channel is a part of its own, such as `channel 3 in W`. So a table can be calibrated
    with a laser and then count photons: the optics carry over, and the detectors' values do not.

    `serials` holds the serial number of each device that took part, by its name. `missing` names
    the stages that were asked for, but were refused or never reached.
    """

    format: Literal[1] = 1
    date: str
    wavelength_nm: float | None = None
    simulated: bool = False
    serials: dict[str, str] = Field(default={})
    values: dict[str, dict[str, Any]]
    missing: list[str] = Field(default=[])

    def updated(self, values: Mapping[str, Mapping[str, Any]]) -> Self:
        """This calibration with `values` in place of its own for the same parts and keys."""
        parts = {name: {**self.values.get(name, {}), **keys} for name, keys in values.items()}
        return self.model_copy(update={"values": self.values | parts})

    def apply(self, bench: BenchSpec) -> BenchSpec:
        """The bench with these values in it."""
        document = bench.model_dump(exclude_none=True)
        parts = _parts(document)
        for stored, values in self.values.items():
            name, _, unit = stored.partition(" in ")
            if _is_of_detection(name) and unit != bench.counter.unit:
                continue
            if name not in parts:
                raise InputError(
                    f"The calibration of {self.date} has values for {name}, which this bench "
                    "lacks. Use a calibration of this bench."
                )
            if foreign := sorted(values.keys() - _MEASURABLE):
                raise InputError(f"A calibration cannot set {foreign[0]} of {name}. Remove it.")
            parts[name].update(values)
        return parse_bench(document, f"The calibration of {self.date}")

    def foreign_signs(
        self, bench: BenchSpec, serials: Mapping[str, str], simulated: bool
    ) -> list[str]:
        """How it was made, wherever that shows it to be another table's."""
        found = []
        ours, theirs = self.wavelength_nm, bench.wavelength_nm
        if ours and theirs and ours != theirs:
            found.append(f"at {ours:g} nm, but the bench is at {theirs:g} nm")
        if self.simulated and not simulated:
            found.append("on a simulated table")
        now = {
            METERS if n == "counter" and bench.counter.unit else n: s for n, s in serials.items()
        }
        for name, serial in self.serials.items():
            if serial and now.get(name) and serial != now[name]:
                found.append(f"with serial number {serial} as {name}, which is now {now[name]}")
        return found

    def mismatches(
        self, bench: BenchSpec, serials: Mapping[str, str], simulated: bool
    ) -> list[str]:
        """A warning for each sign that this calibration is unfinished, or another table's."""
        signs = self.foreign_signs(bench, serials, simulated)
        warnings = [f"The calibration was made {sign}. Calibrate again." for sign in signs]
        units = {name.partition(" in ")[2] for name in self.values if _is_of_detection(name)}
        if units and bench.counter.unit not in units:
            warnings.append(
                "The calibration was made with other detectors, so only its optics apply. The "
                "bench file gives the darks, delays and efficiencies until you calibrate those."
            )
        if self.missing:
            warnings.append(
                f"The calibration is incomplete: it lacks {', '.join(self.missing)}. Calibrate "
                "that, giving this calibration as --calibration."
            )
        return warnings


def part_name(part: str, unit: str) -> str:
    """The name under which the values of a part are kept, if a meter in `unit` measured them."""
    return f"{part} in {unit}" if _is_of_detection(part) else part


def _is_of_detection(part: str) -> bool:
    return part == "counter" or part.startswith("channel ")


def read_calibration(path: FilePath) -> Calibration:
    """The calibration in a folder that `labtomo calibrate` wrote."""
    file = Path(path) / CALIBRATION_FILE if Path(path).is_dir() else Path(path)
    return parse_calibration(parse_json(read_text(file), str(file)), str(file))


def parse_calibration(document: Any, source: str) -> Calibration:
    if isinstance(document, dict):
        check_format(document.get("format"), CALIBRATION_FORMAT, source)
    return validate(Calibration, document, source)


def _parts(bench: dict[str, Any]) -> dict[str, dict[str, Any]]:
    parts = {"counter": bench["counter"]}
    parts |= {motor["name"]: motor for motor in bench["motors"] if motor["name"] != "counter"}
    detectors = [bench["herald"]] if "herald" in bench else []
    for beam in (*bench["arms"], *([bench["preparation"]] if "preparation" in bench else [])):
        parts |= {f"{beam['name']}.{element['name']}": element for element in beam["elements"]}
        if "splitter" in beam:
            parts[f"{beam['name']}.splitter"] = beam["splitter"]
            detectors += beam["detectors"]
    return parts | {f"channel {detector['channel']}": detector for detector in detectors}
