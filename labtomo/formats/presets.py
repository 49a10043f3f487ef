"""Presets: those of a bench file, and those that are saved in the folder `presets` beside it."""

import re
from collections.abc import Mapping
from pathlib import Path

from labtomo.bench.spec import BenchSpec, Preset
from labtomo.bench.tables import Table
from labtomo.errors import InputError, suggestion
from labtomo.files import require_new, write_file
from labtomo.formats.documents import read_toml, validate
from labtomo.formats.text import FilePath

FOLDER = "presets"
#: In the folder of a tuning: the presets of its two ends, and the run of its trials.
START, TUNED, TRIALS = "start.toml", "tuned.toml", "steps"


class _PresetFile(Table):
    preset: Preset


def find_preset(bench: BenchSpec, folder: Path, name: FilePath) -> dict[str, float]:
    """The values of a preset, by its name or its file. `folder` is that of the bench file."""
    if str(name) in bench.presets:
        return bench.presets[str(name)]
    file = _file(folder, name)
    if not _is_path(name) and not file.is_file():
        known = [*bench.presets, *sorted(saved.stem for saved in file.parent.glob("*.toml"))]
        hint = suggestion(str(name), known) if known else "'labtomo move --save NAME' makes one."
        raise InputError(f"This bench has no preset {str(name)!r}. {hint}")
    return validate(_PresetFile, {"preset": read_toml(file)}, str(file)).preset


def save_preset(
    bench: BenchSpec, folder: Path, name: FilePath, positions: Mapping[str, float]
) -> Path:
    """Write the positions of some axes as a new preset, and give its file."""
    require_new_preset(bench, folder, name)
    if not positions:
        raise InputError("There are no positions to keep. List the elements under [[motors]].")
    lines = [f'"{axis}" = {round(float(at), 6)!r}\n' for axis, at in positions.items()]
    file = _file(folder, name)
    write_file(file, "".join(["# A labtomo preset: each device's own reading.\n", *lines]))
    return file


def require_new_preset(bench: BenchSpec, folder: Path, name: FilePath) -> None:
    if str(name) in bench.presets:
        raise InputError(f"The bench file has a preset {name} already. Choose another name.")
    require_new(_file(folder, name))


def _is_path(name: FilePath) -> bool:
    return str(name).lower().endswith(".toml")


def _file(folder: Path, name: FilePath) -> Path:
    if _is_path(name):
        return Path(name)
    if not re.fullmatch(r"[\w-]{1,40}", str(name)):
        raise InputError(
            f"A preset has a name of up to 40 letters, digits, - and _, or is a .toml file. "
            f"{str(name)!r} is neither."
        )
    return folder / FOLDER / f"{name}.toml"
