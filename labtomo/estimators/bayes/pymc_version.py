"""The default model once more, in PyMC and in Jones calculus, to extend and to check against."""

from functools import reduce
from typing import Any, Literal

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.bayes.choice import require_singles
from labtomo.inference.likelihood import maximum_likelihood
from labtomo.inference.posterior import lost_qubits
from labtomo.inference.samplers.convergence import quiet_import
from labtomo.model.flux import flux_groups
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import stokes


def pymc_model(
    data: DataSet, *, likelihood: Literal["full", "lost-qubits"] = "full", apparatus: bool = True
) -> Any:
    """A `pymc.Model` with the Hilbert-Schmidt prior. It needs the extra `pymc`.

    `rho_real` and `rho_imag` are the state, `expected` the mean of the observed `counts`, and the
    parameters are named as in the result of the method bayes. With lost qubits the efficiencies
    are shared, stray light is allowed for, and the last four columns of `counts` are lone clicks.
    """
    if likelihood not in ("full", "lost-qubits"):
        raise InputError(f"The PyMC model's likelihood is full or lost-qubits, not {likelihood}.")
    lost = likelihood == "lost-qubits"
    if lost:
        require_singles(data)
    try:
        pm = quiet_import("pymc")
    except ImportError:
        raise InputError(
            'The PyMC model needs PyMC (in the labtomo folder: pip install ".[pymc]").'
        ) from None
    analysers = data.analysers if apparatus else None
    with pm.Model() as model:
        rho = _state(pm, maximum_likelihood(data).rho, data.counts.sum())
        arms = [_effects(pm, arm, data.settings) for arm in analysers or ()]
        arms = arms or [_parts(effects) for effects in data.effects]
        if lost:
            counts, exposure, background = lost_qubits.events(data)
            signal = _lost_signal(pm, data, rho, arms, bool(analysers)) * exposure
        else:
            counts, background = data.counts, data.background
            signal = _born(pm, rho, arms)
            signal = data.exposure * (
                signal if data.crosstalk is None else signal @ data.crosstalk.T
            )
        for loss in data.attenuations if apparatus else ():
            slope = lost_qubits.event_slopes(data, loss) if lost else loss.slope
            shift = _truncated(pm, loss.name, loss.value, loss.sd, 0.0) - loss.value
            signal = signal * pm.math.exp(-shift * slope)
        groups = np.arange(data.settings) if lost else flux_groups(data)
        members = (groups == np.unique(groups)[:, None]).astype(float)
        seen = members @ signal.sum(axis=1)
        # The signal of each flux is sampled in units of its own noise.
        counted = members @ counts.sum(axis=1) + 1
        flux = pm.Flat("flux", shape=len(members)) / np.sqrt(counted)
        pm.Potential("flux_prior", (flux - float(lost) * pm.math.log(seen)).sum())
        scale = (counted * pm.math.exp(flux) / seen)[groups][:, None]
        expected = pm.Deterministic("expected", scale * signal + background)
        pm.Poisson("counts", expected, observed=np.rint(counts))
    return model


def _parts(matrices: Complex) -> tuple[Real, Real]:
    return matrices.real.copy(), matrices.imag.copy()


def _state(pm: Any, guess: Complex, counts: float) -> tuple[Any, Any]:
    """Bartlett's triangular factor of a Wishart matrix, in the eigenbasis of a guess."""
    size = len(guess)
    values, frame = (part[..., ::-1] for part in np.linalg.eigh(guess))
    start = np.sqrt(values + size / (size + counts))
    degrees = 2 * (size - np.arange(size))
    log_diagonal = pm.Flat("log_diagonal", shape=size - 1, initval=np.log(start[1:] / start[0]))
    diagonal = pm.math.concatenate([np.ones(1), pm.math.exp(log_diagonal)])
    rows, columns = np.tril_indices(size, -1)
    places = np.eye(size**2)[rows * size + columns]
    below = pm.Flat("below_diagonal", shape=(2, len(rows)))
    trace = (diagonal**2).sum() + (below**2).sum()
    pm.Potential("state_prior", (degrees[1:] * log_diagonal).sum() - size**2 * pm.math.log(trace))
    real, imaginary = ((below[part] @ places).reshape((size, size)) for part in range(2))
    real = real + diagonal * np.eye(size)
    a, b = frame.real @ real - frame.imag @ imaginary, frame.real @ imaginary + frame.imag @ real
    return (
        pm.Deterministic("rho_real", (a @ a.T + b @ b.T) / trace),
        pm.Deterministic("rho_imag", (b @ a.T - a @ b.T) / trace),
    )


def _times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    """A complex product by parts, because PyTensor differentiates real numbers only."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _effects(pm: Any, arm: Analyser, settings: int) -> tuple[Any, Any]:
    """The parts of an arm's operators, each of shape (S, ports, 2, 2)."""
    # The Jones matrix is [[a, b], [-b*, a*]], so its first row says all.
    a: tuple[Any, Any] = np.ones(settings), np.zeros(settings)
    b: tuple[Any, Any] = np.zeros(settings), np.zeros(settings)
    for element in reversed(arm.retarders):
        name = f"{arm.name}.{element.name}"
        gearing = 2 if element.is_polarizer else 1
        error = _offset(pm, f"{name}.angle_error_deg", gearing * element.angle_sd)
        angle = element.angle + error / gearing
        delay = element.retardance + _offset(
            pm, f"{name}.retardance_error_deg", element.retardance_sd
        )
        cosine, sine = pm.math.cos(delay / 2), pm.math.sin(delay / 2)
        straight, across = sine * pm.math.cos(2 * angle), sine * pm.math.sin(2 * angle)
        first, second = _times(a, (cosine, -straight)), _times(b, (cosine, straight))
        a, b = (
            (first[0] + across * b[1], first[1] - across * b[0]),
            (second[0] + across * a[1], second[1] - across * a[0]),
        )
    row = [pm.math.stack([a[part], b[part]], axis=1) for part in range(2)]
    to_h = _times((row[0][:, :, None], -row[1][:, :, None]), (row[0][:, None], row[1][:, None]))
    ports = []
    for port, fractions in enumerate(arm.splitter):
        name = f"{arm.name}.port{port}"
        h, v = (
            _truncated(pm, f"{name}.share_{light}", stated, arm.splitter_sd, float(stated > 0.5))
            for light, stated in zip("hv", fractions, strict=True)
        )
        sd = arm.efficiency_sd[port] if len(arm.splitter) > 1 else 0.0
        gain = _truncated(pm, f"{name}.efficiency", arm.efficiency[port], sd, 0.0)
        ports.append((gain * ((h - v) * to_h[0] + v * np.eye(2)), gain * (h - v) * to_h[1]))
    real, imaginary = (pm.math.stack(part, axis=1) for part in zip(*ports, strict=True))
    return real, imaginary


def _offset(pm: Any, name: str, sd: float) -> Any:
    return pm.Normal(name, 0.0, np.degrees(sd)) * np.radians(1) if sd else 0.0


def _truncated(pm: Any, name: str, mean: float, sd: float, bound: float) -> Any:
    """A truncated normal that stays above a `bound` of 0, or below one of 1."""
    if not sd:
        return mean
    if bound:
        return pm.TruncatedNormal(name, mean, sd, upper=1.0, initval=min(mean, 1 - sd / 2))
    return pm.TruncatedNormal(name, mean, sd, lower=0.0, initval=max(mean, sd / 2))


def _born(pm: Any, rho: tuple[Any, Any], arms: list[tuple[Any, Any]]) -> Any:
    """Tr(rho E) for every product E of the arms' operators, shape (S, K)."""

    def kron(left: tuple[Any, Any], right: tuple[Any, Any]) -> tuple[Any, Any]:
        real, imaginary = _times(
            (left[0][:, :, None, :, None, :, None], left[1][:, :, None, :, None, :, None]),
            (right[0][:, None, :, None, :, None, :], right[1][:, None, :, None, :, None, :]),
        )
        size = left[0].shape[-1] * right[0].shape[-1]
        shape = left[0].shape[0], -1, size, size
        return real.reshape(shape), imaginary.reshape(shape)

    real, imaginary = reduce(kron, arms)
    return pm.math.sum(rho[0] * real + rho[1] * imaginary, axis=(2, 3))


def _lost_signal(
    pm: Any, data: DataSet, rho: tuple[Any, Any], arms: list[tuple[Any, Any]], known_ratio: bool
) -> Any:
    """The probabilities of the four coincidences and the four lone clicks, shape (S, 8)."""
    names = [arm.name for arm in data.analysers or ()] or ["A", "B"]
    click, missed, alone = [], [], []
    for n, (name, guess) in enumerate(
        zip(names, lost_qubits.heralding_efficiencies(data), strict=True)
    ):
        traces = np.einsum("skii->sk", data.effects[n]).real[..., None, None]
        if known_ratio and data.analysers:
            path = pm.Uniform(f"{name}.path_efficiency", initval=guess)
            path = path / data.analysers[n].efficiency.max()
        else:
            paths = [pm.Uniform(f"{name}.port{k}.path_efficiency", initval=guess) for k in range(2)]
            path = pm.math.stack(paths)[:, None, None] / traces
        real, imaginary = (path * part for part in arms[n])
        click.append((real, imaginary))
        missed.append((np.eye(2) - real.sum(axis=1)[:, None], -imaginary.sum(axis=1)[:, None]))

        odds = np.log(lost_qubits.STRAY_MEDIAN / (1 - lost_qubits.STRAY_MEDIAN))
        stray = pm.math.sigmoid(pm.Normal(f"{name}.stray_log_odds", odds, lost_qubits.STRAY_SPREAD))
        pm.Deterministic(f"{name}.stray_share", stray)
        bloch = [
            pm.Normal(f"{name}.stray_{axis}", 0, lost_qubits.STRAY_POLARIZATION) for axis in "xyz"
        ]
        gain = pm.math.exp(stokes(data.effects[n] / traces)[..., 1:] @ pm.math.stack(bloch))
        grey = (real[..., :1, :1] + real[..., 1:, 1:]) / 2 * np.eye(2)
        parts = (1 - stray) * real + stray * grey, (1 - stray) * imaginary
        alone.append((gain[..., None, None] * parts[0], gain[..., None, None] * parts[1]))
    pairings = (click, [alone[0], missed[1]], [missed[0], alone[1]])
    return pm.math.concatenate([_born(pm, rho, pairing) for pairing in pairings], axis=1)
