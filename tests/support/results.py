"""Results to show: some built without an estimator, so that their numbers are known."""

from dataclasses import replace

import apparatus
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from samples import poisson_data, random_state
from scipy.stats import binom

from labtomo.data.build import from_operators
from labtomo.data.dataset import Origin
from labtomo.estimators.dispatch import estimate
from labtomo.inference.intervals import posterior_metric
from labtomo.inference.metrics import state_metrics
from labtomo.inference.result import Estimate, Fit, Target
from labtomo.physics.states import density_matrix

HOSTILE = '<img src=x onerror="document.title=1"></svg>[bold]$\\frac{$ {{7*7}} \x1b[2J\u202eψ'


def made_up(state="HR", name=None, **origin):
    """A result whose matrix is 0.98 of `state` plus white noise, with scattered draws."""
    rng = np.random.default_rng(1)
    pure = density_matrix(state)
    rho = 0.98 * pure + 0.02 * np.eye(len(pure)) / len(pure)
    data = replace(poisson_data(rng, rho), origin=Origin(**origin))
    values, vectors = np.linalg.eigh(rho)
    roots = vectors * np.sqrt(values) + 0.002 * rng.normal(size=(100, *rho.shape, 2)) @ [1, 1j]
    draws = roots @ roots.conj().transpose(0, 2, 1)
    draws /= np.trace(draws, axis1=1, axis2=2)[:, None, None]
    target = Target(name or state, pure)
    drawn = state_metrics(draws, data.dims, target)
    metrics = {key: posterior_metric(values) for key, values in drawn.items()}
    fit = Fit(18.24, 20, 0.571, 10_000 * data.signal(rho))
    return Estimate("mle", rho, metrics, fit, data, draws, target)


def assert_fit_for_print(drawn, width_mm, name):
    """All text is legible, and no ink touches the edge."""
    assert abs(25.4 * drawn.get_figwidth() - width_mm) < 1e-9
    canvas = FigureCanvasAgg(drawn)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255, name
    assert min(text.get_fontsize() for text in drawn.findobj(Text) if text.get_text()) >= 6, name


def _qutrit(rng):
    operators = np.array([random_state(rng, 3, 1) for _ in range(20)])
    counts = rng.poisson(5000 * np.einsum("sij,ji->s", operators, random_state(rng, 3, 2)).real)
    return estimate(from_operators(operators, counts), "mle", target="1,1j,0")


def _self_consistent(rng, arms, state):
    true = [apparatus.behind_plate(arm, 20, 35) for arm in arms]
    rho = 0.96 * density_matrix(state) + 0.04 * np.eye(2 ** len(arms)) / 2 ** len(arms)
    data = apparatus.measure(rng, arms, rho, 20_000, true=true, experiment="self-consistent")
    return estimate(data, target=state)


def _process(rng):
    gate = np.diag([1, 1j])
    choi = apparatus.through([0.9 * gate, 0.3 * gate @ np.diag([1, -1])], density_matrix("phi+"))
    arms = apparatus.process_arms(prepared=True)
    data = apparatus.measure(rng, arms, choi, 20_000, experiment="process", prepared=True)
    return estimate(data, target="S")


def _detector(rng):
    arms = [apparatus.preparation("HVDARL"), apparatus.plate_arm("B", "H" * 6)]
    true = [arms[0], apparatus.behind_plate(arms[1], 20, 35)]
    fields = {"experiment": "detector", "prepared": True}
    return estimate(
        apparatus.measure(rng, arms, density_matrix("phi+"), 20_000, true=true, **fields)
    )


def _photon_number(rng):
    """Three bins that each click if one of the pulse's photons is detected there."""
    means = np.linspace(0, 8, 60)
    probabilities = binom.pmf(np.arange(4), 3, 1 - 0.999 * np.exp(-0.2 * means)[:, None])
    data = from_operators(np.ones((60, 4, 1, 1)), rng.multinomial(40_000, probabilities))
    return estimate(replace(data, experiment="photon-number", mean_photons=means))


#: Real results of every kind that is not a state of qubits, each made from a random generator.
KINDS = {
    "qutrit": _qutrit,
    "self-consistent": lambda rng: _self_consistent(
        rng, [apparatus.compensator_arm()], "0.8,0.3+0.5j"
    ),
    "self-consistent-two": lambda rng: _self_consistent(
        rng, apparatus.twenty_nine_settings(), "phi+"
    ),
    "process": _process,
    "detector": _detector,
    "photon-number": _photon_number,
}
