import gc
import os

# The matrices are tiny, and the tests already run in several processes.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

import numpy as np  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--seed-offset",
        type=int,
        default=0,
        metavar="N",
        help="Give every seeded NumPy generator of this process other numbers. Tests that compare "
        "with another process, or with a stored simulated table, then fail.",
    )


def pytest_configure(config):
    offset, default_rng = config.getoption("--seed-offset"), np.random.default_rng

    def shifted(seed=None):
        is_plain = isinstance(seed, int | np.integer | list | tuple)
        return default_rng(np.random.SeedSequence(seed, spawn_key=[offset]) if is_plain else seed)

    if offset:
        np.random.default_rng = shifted


def pytest_collection_finish():
    # All that is imported by now lasts, and scanning it for cycles takes seconds in all.
    gc.freeze()
