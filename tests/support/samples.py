"""States, counts and files that many tests share."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

from labtomo.data.build import from_labels
from labtomo.inference.experiments import KINDS
from labtomo.inference.problem import Problem

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def measured_data(name):
    """A file of other groups' data, which is kept beside the checkout and not in it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"other groups' data is not shipped, and ../shared/data/{name} is absent")
    return path


def awkward_file(name):
    """A file of made-up counts in the shape, and with the fault, of some laboratory's."""
    return measured_data(f"../findings/inputs/{name}")


def fixed_example(seed):
    """A generator that `--seed-offset` leaves alone, for data that must have some property."""
    return np.random.Generator(np.random.PCG64(seed))


def random_state(rng, dimension, rank=None):
    """A complex, asymmetric density matrix; Hilbert-Schmidt distributed at full rank."""
    factor = rng.normal(size=(dimension, rank or dimension, 2)) @ [1, 1j]
    rho = factor @ factor.conj().T
    return rho / np.trace(rho).real


def poisson_data(rng, rho, flux=10_000, letters="ZXY"):
    """Counts of every basis (ZXY) or projection (HVDARL), with `flux` pairs per setting."""
    qubits = len(rho).bit_length() - 1
    labels = ["".join(label) for label in product(letters, repeat=qubits)]
    outcomes = 2**qubits if letters[0] in "ZXY" else 1
    design = from_labels(labels, np.zeros((len(labels), outcomes)))
    return from_labels(labels, rng.poisson(flux * np.maximum(design.signal(rho), 0)))


def problem_of(data):
    """What the pipeline hands to an estimator."""
    tomography = KINDS[data.experiment].tomography(data, {})
    return Problem(tomography.model.data, tomography, None, np.random.default_rng(0))
