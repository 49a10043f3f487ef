import shutil

import pytest
from runs import STATE, sweep

from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store") / "run"
    with SimulatedTable("kinesis", state=density_matrix(STATE)) as table:
        sweep(table, folder, dwell=0.05, keep_tags=True, target=STATE)
    return folder


@pytest.fixture
def run(original, tmp_path):
    """A finished run of nine settings with time tags, which the test may damage."""
    return shutil.copytree(original, tmp_path / "run")
