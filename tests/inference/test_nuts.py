"""What the sampler assumes of nutpie's threads, and the coordinates that it moves in."""

import faulthandler
import signal
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from labtomo.data import from_labels
from labtomo.inference.posterior.density import Density
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import build_pseudo
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.samplers import nuts
from labtomo.inference.samplers.stretch import Stretch

TUNE, DRAWS, CHAINS = 20, 30, 3


def sample_a_gaussian(on_gradient=lambda: None, draws=DRAWS):
    def evaluate(z):
        on_gradient()
        return -z @ z / 2, -z

    density = SimpleNamespace(whitened=lambda _: evaluate)
    plain, rng = Whitening(np.zeros(3), np.eye(3), np.ones(3)), np.random.default_rng(0)
    return nuts._run(density, plain, np.zeros((1, 3)), CHAINS, draws, TUNE, 0.8, rng)[0]


@pytest.fixture(params=["one thread", "a thread for each core"])
def thread_states(request, tmp_path, monkeypatch):
    """Counts the interpreter's thread states that run no Python code, as leaked ones do."""
    if request.param != "one thread":
        monkeypatch.setattr(nuts, "_FEWEST_FOR_THREADS", 0)

    def count():
        with (tmp_path / "threads").open("w+") as file:
            faulthandler.dump_traceback(file, all_threads=True)
            file.seek(0)
            return file.read().count("<no Python frame>")

    return count


def test_each_draw_is_recorded_once_and_on_its_chains_own_thread(thread_states, monkeypatch):
    calls, recorder = [], nuts._Holders.recorder

    def watched(holders, draws):
        record, chain = recorder(holders, draws), object()
        return lambda z: calls.append((chain, threading.get_ident())) or record(z)

    monkeypatch.setattr(nuts._Holders, "recorder", watched)
    assert sample_a_gaussian().shape == (CHAINS, DRAWS, 3)
    assert list(Counter(calls).values()) == [TUNE + DRAWS] * CHAINS


def test_a_chain_keeps_its_thread_state_and_leaves_none_behind(thread_states):
    local, is_kept = threading.local(), []

    def note():
        is_kept.append(hasattr(local, "mark"))
        local.mark = True

    before = thread_states()
    sample_a_gaussian(note, draws=300)
    assert np.mean(is_kept) > 0.5
    assert thread_states() == before


def test_ctrl_c_stops_the_chains_and_leaves_no_thread_state(thread_states):
    gradients = iter(range(10**9))

    def press_ctrl_c():
        if next(gradients) == 3000:
            signal.raise_signal(signal.SIGINT)

    before, handler = thread_states(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sample_a_gaussian(press_ctrl_c, draws=10**6)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert thread_states() == before
    assert next(gradients) < 10**6


def test_the_stretch_has_the_right_jacobian_and_gradient():
    rng, counts = np.random.default_rng(1), from_labels("ZXY", [[3, 1], [2, 2], [1, 3]])
    rho = np.array([[0.7, 0.1 + 0.2j], [0.1 - 0.2j, 0.3]])
    density, centre = Density.around(rho, np.zeros(0), build_pseudo(counts), Prior("bures"))
    stretch, plain = Stretch(density, centre), Whitening(np.zeros(3), np.eye(3), np.ones(3))
    evaluate, y, steps = stretch.whitened(plain), rng.normal(size=3), 1e-6 * np.eye(3)
    jacobian = (stretch.to_x(y + steps) - stretch.to_x(y - steps)) / 2e-6
    unstretched = density.whitened(plain)(stretch.to_x(y))[0]
    assert evaluate(y)[0] == pytest.approx(unstretched + np.log(np.linalg.det(jacobian)), abs=1e-6)
    differences = [(evaluate(y + h)[0] - evaluate(y - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(evaluate(y)[1], differences, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(stretch.to_x(centre), centre)
