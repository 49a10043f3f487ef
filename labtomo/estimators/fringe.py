"""The visibility and the phase of each fringe, and the bound on the fidelity that they imply.

A fringe is mean * (1 + z cos(phase) + x sin(phase)). That is the tomography of a qubit in its
linear plane, so the Poisson solver fits it, and keeps the visibility within 1.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.experiments.scans import Fringe, find_fringes, reported, scanned
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.problem import Curve, Problem, Reconstruction
from labtomo.inference.result import Target
from labtomo.model.flux import best_flux
from labtomo.physics.arrays import TINY, Real
from labtomo.physics.metrics import stokes
from labtomo.physics.states import PAULI

_TOLERANCE = 1e-3
_OPPOSITE = -np.cos(np.radians(8))
_AS_MEASURED = (
    "A phase is the {} of a fringe's maximum, and the letter or number after it is the other arm's "
    "projection. These figures describe the fringes as measured, with the analysers' own flaws."
)
_NO_BOUND = (
    "There is no bound on the fidelity. That takes a turned analyser, with the other arm at both "
    "outcomes of two bases, such as H, V, D and A."
)


def fit(problem: Problem, *, resamples: int | None, **_: object) -> Reconstruction:
    """The unknown holds the mean, z and x of each fringe: raw, and then less the background."""
    data = problem.data
    if not (fringes := find_fringes(data)):
        raise InputError(
            "These counts are no fringes, which take one arm at a linear projection while the "
            "other goes through at least five angles and half a period. If the run was stopped, "
            "resume it."
        )
    corrected = [_solver(data, fringe, data.background) for fringe in fringes]
    raw = [_solver(data, fringe, 0 * data.background) for fringe in fringes]

    def refit(counts: Real) -> Real:
        def fitted(solvers: list[Likelihood]) -> Real:
            each = zip(solvers, fringes, strict=True)
            return np.stack([_fitted(s, counts[:, f.rows, f.outcomes]) for s, f in each], axis=1)

        first = fitted(raw)
        return np.stack([first, fitted(corrected) if data.background.any() else first], axis=1)

    best = refit(data.counts[None])[0]
    is_turned = scanned(data, "retardance_deg") is None
    bound = _Bound.of(fringes, problem.target) if is_turned else None

    def describe(unknowns: Real, *_: object) -> Quantities:
        metrics, kinds = {}, ("", "_corrected")[: 1 + data.background.any()]
        for name, number in reported(fringes).items():
            phases = _phases_deg(unknowns[:, :, number]) / (2 if is_turned else 1)
            for n, kind in enumerate(kinds):
                metrics[f"visibility_{name}{kind}"] = np.hypot(*unknowns[:, n, number, 1:].T)
            metrics |= {f"phase_{name}{kind}_deg": phases[:, n] for n, kind in enumerate(kinds)}
        for n, kind in enumerate(kinds if bound else ()):
            assert bound
            metrics[f"fidelity_bound{kind}"] = bound.value(unknowns[:, n])
        return Quantities(metrics, unbounded=frozenset(n for n in metrics if n.endswith("_deg")))

    what = "polarizer angle" if is_turned else "retardance"
    notes = [_AS_MEASURED.format(what), bound.words if bound else _NO_BOUND]
    curve = _curve(data, fringes, best[1])
    return Reconstruction(
        best, refit, resamples, describe=describe, curve=curve, details={"notes": notes}
    )


@dataclass(frozen=True, eq=False)
class _Bound:
    """F >= (<ZZ> + <XX>) / 2 for phi+, since no state has <ZZ> + <XX> + <YY> above 1.

    Attributes:
        pairs: The fringes of the two outcomes of each of the other arm's bases.
        solve: From the correlations in those bases to those in Z and X.
        goal: The target's own, shape (2, 2); None for the nearest maximally entangled state.
    """

    fringes: list[Fringe]
    pairs: list[tuple[int, int]]
    solve: Real
    goal: Real | None
    words: str

    @classmethod
    def of(cls, fringes: list[Fringe], target: Target | None) -> "_Bound | None":
        first_port = [n for n, fringe in enumerate(fringes) if not fringe.port]
        pairs = [
            (one, other)
            for one, other in combinations(first_port, 2)
            if fringes[one].direction @ fringes[other].direction < _OPPOSITE
        ]
        bases = np.array([fringes[one].direction[[2, 0]] for one, _ in pairs])
        if len(pairs) < 2 or np.linalg.svd(bases, compute_uv=False)[1] < 0.3:
            return None
        goal, name = None, "the nearest maximally entangled state"
        if target:
            block = stokes(target.matrix).reshape(4, 4)[np.ix_([3, 1], [3, 1])]
            # Which arm was turned does not show here, so only a block that is its own transpose.
            if np.allclose(block @ block, np.eye(2), atol=1e-6) and np.allclose(block, block.T):
                goal, name = block, target.name
        words = f"The fidelity to {name} is at least the bound. Above 0.5 it shows entanglement."
        return cls(fringes, pairs, np.linalg.pinv(bases), goal, words)

    def value(self, fits: Real) -> Real:
        """Shape (N,), from fits of shape (N, fringes, 3)."""
        means = fits[..., 0] / [fringe.efficiency for fringe in self.fringes]
        one, other = np.transpose(self.pairs)
        swings = means[..., None] * fits[..., 1:]
        totals = (means[:, one] + means[:, other]).clip(TINY)
        block = self.solve @ ((swings[:, one] - swings[:, other]) / totals[..., None])
        if self.goal is None:
            return np.asarray((np.linalg.svd(block, compute_uv=False).sum(axis=1) / 2).clip(0, 1))
        return np.asarray(((block * self.goal).sum(axis=(1, 2)) / 2).clip(0, 1))


def _terms(fringe: Fringe) -> Real:
    return np.column_stack(
        [np.ones(len(fringe.rows)), np.cos(fringe.phases), np.sin(fringe.phases)]
    )


def _solver(data: DataSet, fringe: Fringe, background: Real) -> Likelihood:
    at, size = (fringe.rows, fringe.outcomes), len(fringe.rows)
    effects = np.tensordot(_terms(fringe), PAULI[[0, 3, 1]], 1)[:, None]
    qubit = DataSet(
        data.counts[at][:, None], (effects,), np.ones(size), background[at][:, None], ("",) * size
    )
    return Likelihood(replace(qubit, weights=data.exposure[at][:, None]), np.zeros(size, np.int64))


def _fitted(solver: Likelihood, counts: Real) -> Real:
    """The mean rate, z and x, shape (N, 3), for counts of shape (N, n)."""
    counts, data = counts[..., None], solver.data
    states = solver.maximise_each(counts, _TOLERANCE, np.zeros((len(counts), 4)))
    means = best_flux(data.signal(states).clip(0), counts, data.background, solver.groups)
    return np.column_stack([means[:, 0, 0], stokes(states)[:, [3, 1]]])


def _phases_deg(fits: Real) -> Real:
    """Of fits (N, ..., 3). The first is from -45 up to 315, and the others lie around it."""
    phases = np.degrees(np.arctan2(fits[..., 2], fits[..., 1]))
    first = (phases.flat[0] + 45) % 360 - 45
    return np.asarray((phases - first + 180) % 360 - 180 + first)


def _curve(data: DataSet, fringes: list[Fringe], fits: Real) -> Curve:
    signal, floor, slopes = np.zeros((3, *data.counts.shape))
    blocks, places, along = [], [], np.zeros(data.settings)
    for fringe, (mean, z, x) in zip(fringes, fits, strict=True):
        at, terms = (fringe.rows, fringe.outcomes), _terms(fringe)
        exposure, along[fringe.rows] = data.exposure[at], np.unwrap(fringe.phases, 4.0)
        signal[at] = (mean * exposure * (terms @ [1, z, x])).clip(0)
        slopes[at] = 2 * np.pi * mean * exposure * (terms @ [0, x, -z])
        # A minimum with few counts does not prove that the true one has as few.
        least = (signal + data.background)[at].min()
        floor[at] = 2 * np.sqrt(least + 1) * exposure / exposure.mean()
        blocks.append(exposure[:, None] * terms)
        places.append(np.ravel_multi_index(at, signal.shape))
    jacobian = block_diag(*blocks)[np.argsort(np.concatenate(places))]
    return Curve([signal, signal + floor], jacobian, slopes, along)
