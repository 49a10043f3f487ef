"""A data set in full, as the JSON and npz exports hold it."""

import io
import json
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from labtomo._version import __version__
from labtomo.data.analogue import Analogue
from labtomo.data.apparatus import Analyser, Attenuation, Retarder
from labtomo.data.dataset import DataSet, Experiment, Origin
from labtomo.errors import InputError
from labtomo.formats.checks import check_size
from labtomo.formats.documents import check_format, parse_json, validate
from labtomo.formats.packed import damaged
from labtomo.inference.result import Estimate, matrix_to_json
from labtomo.physics.states import Handedness, dagger

EXPORT_FORMAT = 2

_VERSION_KEY = "labtomo_format"
_DOCUMENT = "labtomo_json"
# So that no other program takes analogue readings for counts.
_OF_READINGS = {"counts": "readings", "background": "dark"}

Array = NDArray[Any]


def to_json(source: DataSet | Estimate) -> bytes:
    """The keys of `Estimate.to_dict` if it is a result, and the data set under `data`."""

    def as_lists(_: str, array: Array) -> object:
        return matrix_to_json(array) if np.iscomplexobj(array) else array.tolist()

    return (json.dumps(_document(source, as_lists), allow_nan=False) + "\n").encode("ascii")


def to_npz(source: DataSet | Estimate) -> bytes:
    """Each array under its own name, and a JSON text that refers to them under `labtomo_json`."""
    arrays: dict[str, Any] = {}

    def by_reference(name: str, array: Array) -> object:
        arrays[name] = array
        return {"array": name}

    arrays[_DOCUMENT] = np.array(json.dumps(_document(source, by_reference), allow_nan=False))
    if isinstance(source, Estimate):
        results: dict[str, Array | None] = {
            **source.matrices,
            **{f"{name}_draws": metric.draws for name, metric in source.metrics.items()},
            **{name: getattr(source, name) for name in ("rho", "rho_std", "draws")},
            "expected": source.fit.expected,
        }
        arrays = {name: array for name, array in results.items() if array is not None} | arrays
    data = source.data if isinstance(source, Estimate) else source
    arrays |= {"labels": np.array(data.labels), "simulated": np.array(data.origin.simulated)}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def recognises(document: object) -> bool:
    return isinstance(document, dict) and _VERSION_KEY in document


def recognises_npz(names: list[str]) -> bool:
    return f"{_DOCUMENT}.npy" in names


def from_npz(raw: bytes, source: str) -> DataSet:
    try:
        with np.load(io.BytesIO(raw), allow_pickle=False) as stored:
            arrays = dict(stored)
        text = str(arrays[_DOCUMENT].item())
    except Exception as error:  # NumPy passes on whatever zip, zlib and its header parser raise.
        raise damaged(source, error) from None

    def resolved(value: object) -> object:
        if isinstance(value, list):
            return [resolved(item) for item in value]
        if not isinstance(value, dict):
            return value
        if isinstance(name := value.get("array"), str) and len(value) == 1:
            # An array serves once, or a short text could call for any amount of memory.
            return arrays.pop(name, None)
        return {key: resolved(item) for key, item in value.items()}

    return from_document(resolved(parse_json(text, source)), source)


def from_document(document: Any, source: str) -> DataSet:
    """The data set in the document of an export."""
    check_format(recognises(document) and document[_VERSION_KEY], EXPORT_FORMAT, source)
    stored = validate(_Export, document, source).data
    origin = Origin(**{**dict(stored.origin), "source": source, "is_run": False})
    analysers = tuple(
        Analyser(**{**dict(arm), "retarders": tuple(Retarder(**dict(r)) for r in arm.retarders)})
        for arm in stored.analysers or ()
    )
    attenuations = tuple(Attenuation(**dict(loss)) for loss in stored.attenuations)
    built: dict[str, Any] = {
        "origin": origin,
        "analysers": analysers or None,
        "attenuations": attenuations,
    }
    try:
        built["analogue"] = stored.analogue and Analogue(**dict(stored.analogue))
        data = DataSet(**dict(stored) | built)
        _check_operators(data)
    except InputError as error:
        raise InputError(f"{source} is damaged: {error}") from None
    check_size(data.settings, data.ports, data.dims, source)
    return replace(data, passes=None if data.passes is None else data.passes.astype(np.int64))


def _document(source: DataSet | Estimate, store: Callable[[str, Array], object]) -> dict[str, Any]:
    def plain(name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return store(name, value)
        if is_dataclass(value):
            value = {field.name: getattr(value, field.name) for field in fields(value)}
        if isinstance(value, Mapping):
            return {key: plain(f"{name}_{key}".lstrip("_"), item) for key, item in value.items()}
        if isinstance(value, tuple | list):
            return [plain(f"{name}_{index}", item) for index, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    data = source.data if isinstance(source, Estimate) else source
    result = source.to_dict() if isinstance(source, Estimate) else {}
    head = {_VERSION_KEY: EXPORT_FORMAT, "labtomo_version": __version__}
    names = _OF_READINGS if data.analogue else {}
    parts = {names.get(field.name, field.name): getattr(data, field.name) for field in fields(data)}
    return head | {"simulated": data.origin.simulated} | result | {"data": plain("", parts)}


def _finite(value: object, dtype: type) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("its rows must have equal lengths") from None
    if not np.can_cast(array.dtype, dtype) or not (np.abs(array) <= 1e30).all():
        raise ValueError("it must hold finite numbers only")
    return array.astype(dtype)


def _real(value: object) -> Array:
    return _finite(value, float)


def _complex(value: object) -> Array:
    if isinstance(value, dict):
        real, imaginary = _real([value.get("real"), value.get("imag")])
        return np.asarray(real + 1j * imaginary)
    return _finite(value, complex)


Reals = Annotated[Any, PlainValidator(_real)]
Complexes = Annotated[Any, PlainValidator(_complex)]
Spread = Annotated[float, Field(ge=0)]


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Retarder(_Stored):
    name: str
    angle: Reals
    retardance: Reals
    angle_sd: Spread
    retardance_sd: Spread
    movable: bool
    is_polarizer: bool = False


class _Analyser(_Stored):
    name: str
    retarders: tuple[_Retarder, ...]
    splitter: Reals
    splitter_sd: Spread
    efficiency: Reals
    efficiency_sd: Reals
    is_assumed: bool = False


class _Attenuation(_Stored):
    name: str
    part: str
    value: Spread
    sd: Spread
    slope: Reals
    singles_slope: Reals


class _Analogue(_Stored):
    unit: str
    scatter: Reals | None
    samples: Reals | None
    dark_error: Reals | None


class _Origin(_Stored):
    source: str
    is_run: bool
    simulated: bool
    partial: bool
    handedness: Handedness
    corrections: tuple[str, ...]
    warnings: tuple[str, ...]
    analysis: dict[str, Any]
    record: dict[str, Any]
    notes: tuple[str, ...] = ()


class _Data(_Stored):
    counts: Reals
    effects: tuple[Complexes, ...] = Field(min_length=1)
    live_time_s: Reals
    background: Reals
    labels: tuple[str, ...]
    weights: Reals | None
    crosstalk: Reals | None
    singles: tuple[Reals, ...] | None
    dark_rates_hz: tuple[Reals, ...] | None
    heralds: Reals | None
    herald_dark_rate_hz: Spread
    analysers: tuple[_Analyser, ...] | None
    times_s: Reals | None
    passes: Reals | None
    mean_photons: Reals | None
    experiment: Experiment
    prepared: bool
    origin: _Origin
    positions: dict[str, Reals] = Field(default={})
    attenuations: tuple[_Attenuation, ...] = ()
    analogue: _Analogue | None = None

    @model_validator(mode="before")
    @classmethod
    def _readings_as_counts(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and given.get("analogue")):
            return given
        usual = {stored: name for name, stored in _OF_READINGS.items()}
        return {usual.get(name, name): value for name, value in given.items()}


class _Export(BaseModel):
    labtomo_format: int
    data: _Data


def _check_operators(data: DataSet) -> None:
    """What `DataSet` leaves unchecked, because code that builds one gets it right."""
    for arm in data.effects:
        slack = 1e-9 * np.abs(arm).max(initial=0)
        hermitian = arm.size and np.abs(arm - dagger(arm)).max() <= slack
        if not hermitian or np.linalg.eigvalsh(arm).min() < -slack:
            raise InputError("every operator in effects must be Hermitian and positive.")
