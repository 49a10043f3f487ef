"""From a data set to the arrays of its likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.inference.posterior import lost_qubits
from labtomo.inference.posterior.born import build_tree, components
from labtomo.inference.posterior.likelihood import COUNT, Attenuations, Counts, PoissonArrays
from labtomo.inference.posterior.nuisance import NuisanceBuilder
from labtomo.inference.posterior.optics import build_optics, positions
from labtomo.model.flux import flux_groups
from labtomo.model.parameters import apparatus_parameters
from labtomo.options.methods import Efficiencies
from labtomo.physics.arrays import TINY, Integer, Real


@dataclass(frozen=True)
class LostQubits:
    """The choices within the lost-qubit likelihood."""

    efficiencies: Efficiencies = "shared"
    stray_light: bool = True


@dataclass(frozen=True, eq=False)
class PoissonModel:
    """A likelihood, ready for the compiled code.

    Attributes:
        start: A first guess of the nuisance coordinates, of which the last `fluxes` are fluxes.
        reported: The row and the unit of each parameter that has a name.
        order: The setting of the data that each setting of the arrays stands for.
    """

    data: DataSet
    arrays: PoissonArrays
    start: Real
    fluxes: int
    reported: Mapping[str, tuple[int, float]]
    order: Integer
    lost: LostQubits | None
    apparatus: bool

    @property
    def counts(self) -> Real:
        """The counts in the order of the arrays, flat."""
        return self.arrays.counts.outcomes[:, COUNT]

    def parameters(self, values: Real) -> dict[str, Real]:
        """The named parameters in their reported units, out of the values of shape (N, rows)."""
        return {name: values[:, row] * unit for name, (row, unit) in self.reported.items()}

    def by_setting(self, flat: Real) -> Real:
        """The data's own outcomes, shape (..., S, K), out of those of the arrays."""
        table = flat.reshape(*flat.shape[:-1], self.data.settings, -1)
        return table[..., np.argsort(self.order), : self.data.counts.shape[1]]


def poisson_model(
    data: DataSet, *, apparatus: bool = True, lost: LostQubits | None = None
) -> PoissonModel:
    """The likelihood of the coincidences, or with `lost` that of all clicks."""
    analysers = (data.analysers or ()) if apparatus else ()
    per_basis = lost is not None and lost.efficiencies == "per-basis"
    bases = np.unique(data.labels, return_inverse=True)[1] if per_basis else np.zeros(data.settings)
    operators = [components(effects) for effects in data.effects]
    if lost:
        operators = [_unit_ports(arm) for arm in operators]
    places = [positions(analyser, data.settings) for analyser in analysers]
    views = [_distinct(np.c_[arm.reshape(data.settings, -1), bases]) for arm in places or operators]
    shown = [settings for settings, _ in views]

    builder = NuisanceBuilder()
    builder.fixed(0.0)  # Row 0 is the offset of what has no parameter: a polarizer's retardance.
    at_views = [arm[settings] for arm, settings in zip(places, shown, strict=False)]
    rows = {}
    for parameter in apparatus_parameters(data) if apparatus else ():
        # Path efficiencies take the place of a lone port's, and of all if each basis has its own.
        is_replaced = per_basis or data.ports[parameter.arm] == 1
        replaced = is_replaced and parameter.action == "efficiency"
        rows[parameter] = builder.fixed(1.0) if replaced else builder.sampled(parameter)
    optics = build_optics(analysers, at_views, rows)
    gains = [row for parameter, row in rows.items() if parameter.action == "gain"]
    sampled_apparatus = bool(builder.start)
    operators = [arm[settings] for arm, settings in zip(operators, shown, strict=True)]
    lossy = _losses(data, lost, analysers, shown, operators, builder)

    slots = lost_qubits.SLOTS if lost else 2 if analysers else 0
    effects, offsets = _lay_out(operators, [view_of for _, view_of in views], slots)
    events = lost_qubits.EVENTS if lost else np.array(list(np.ndindex(data.ports)))
    groups = np.arange(data.settings) if lost else flux_groups(data)
    order = np.argsort(groups, kind="stable")
    starts = offsets[order, None, :] + events * np.square(data.dims)
    tree = build_tree(data.dims, starts.reshape(-1, len(data.dims)))

    others = len(builder.start)
    counts = _counts(data, lost is not None, groups, order, builder, gains)
    return PoissonModel(
        data,
        PoissonArrays(counts, tree, effects, builder.table(), optics, lossy),
        np.array(builder.start, dtype=float),
        len(builder.start) - others,
        builder.reported,
        order,
        lost,
        sampled_apparatus,
    )


def _distinct(rows: Real) -> tuple[Integer, Integer]:
    """The first of each set of equal rows, and the set that each row belongs to."""
    seen: dict[bytes, int] = {}
    sets = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], dtype=np.int64)
    return np.unique(sets, return_index=True)[1], sets


def _unit_ports(operators: Real) -> Real:
    """Ports that add up to the identity, as their efficiencies are to be inferred."""
    return np.asarray(operators / (2 * operators[..., :1]).clip(TINY))


def _lay_out(
    operators: Sequence[Real], view_of: Sequence[Integer], slots: int
) -> tuple[Real, Integer]:
    """All operators in one array, and where each setting's begin, shape (S, arms)."""
    padded = [np.pad(a, ((0, 0), (0, max(slots - a.shape[1], 0)), (0, 0))) for a in operators]
    firsts = np.cumsum([0, *(arm.size for arm in padded[:-1])])
    offsets = firsts + np.transpose(view_of) * [arm[0].size for arm in padded]
    return np.concatenate([arm.ravel() for arm in padded]), offsets


def _losses(
    data: DataSet,
    lost: LostQubits | None,
    analysers: Sequence[Analyser],
    shown: Sequence[Integer],
    operators: Sequence[Real],
    builder: NuisanceBuilder,
) -> lost_qubits.Losses:
    path: list[list[int]] = []
    stray: list[list[int]] = []
    axes = np.zeros((0, 2, 3))
    if lost:
        names = [analyser.name for analyser in data.analysers or ()] or ["A", "B"]
        for arm, guess in enumerate(lost_qubits.heralding_efficiencies(data)):
            name, views = names[arm], len(shown[arm])
            if lost.efficiencies == "per-basis":
                bases = [f"{name}.{data.labels[setting]}" for setting in shown[arm]]
                rows = {basis: _paths(basis, guess, builder) for basis in dict.fromkeys(bases)}
                path += [rows[basis] for basis in bases]
            elif analysers:
                # The bench knows the ratio of the ports, so one factor is left to infer.
                best = float(analysers[arm].efficiency.max())
                row = builder.uniform(f"{name}.path_efficiency", guess, 1 / best)
                path += [[row, row]] * views
            else:
                path += [_paths(name, guess, builder)] * views
            stray += [lost_qubits.stray_light(name, builder, allowed=lost.stray_light)] * views
        axes = np.ascontiguousarray(2 * np.concatenate(operators)[..., 1:])
    return lost_qubits.Losses(
        np.array(path, dtype=np.int64).reshape(-1, 2),
        np.array(stray, dtype=np.int64).reshape(-1, 4),
        axes,
    )


def _paths(name: str, guess: float, builder: NuisanceBuilder) -> list[int]:
    return [builder.uniform(f"{name}.port{port}.path_efficiency", guess) for port in range(2)]


def _counts(
    data: DataSet,
    lost: bool,
    groups: Integer,
    order: Integer,
    builder: NuisanceBuilder,
    gains: list[int],
) -> Counts:
    columns = lost_qubits.events(data) if lost else (data.counts, data.exposure, data.background)
    table = np.ascontiguousarray(np.stack(columns, axis=-1)[order].reshape(-1, 3), dtype=float)
    ends = np.cumsum(np.bincount(groups)) * columns[0].shape[1]
    rows = []
    for first, end in zip([0, *ends[:-1]], ends, strict=True):
        counted, _, background = table[first:end].sum(axis=0)
        noise = np.sqrt(counted + 1)
        signal = max(counted - background, noise)
        total = builder.total(signal, noise) if background else builder.fixed(counted)
        rows.append((first, end, total))
    mixing = np.zeros((0, 0)) if data.crosstalk is None else data.crosstalk
    crosstalk = np.array([mixing, mixing.T], dtype=float)
    sampled = data.attenuations if gains else ()
    slopes = [lost_qubits.event_slopes(data, loss) if lost else loss.slope for loss in sampled]
    attenuations = Attenuations(
        np.array(gains, dtype=np.int64),
        np.array([loss.value for loss in sampled], dtype=float),
        np.reshape([slope[order] for slope in slopes], (len(gains), len(table))),
    )
    return Counts(table, np.array(rows, dtype=np.int64), crosstalk, float(lost), attenuations)
