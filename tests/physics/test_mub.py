import numpy as np
import pytest

from labtomo.data.build import from_operators
from labtomo.errors import InputError
from labtomo.physics.mub import mub_operators, mutually_unbiased_bases


@pytest.mark.parametrize("d", [2, 3, 5, 7])
def test_bases_are_orthonormal_and_unbiased(d):
    kets = mutually_unbiased_bases(d)
    overlaps = abs(np.einsum("aki,bli->abkl", kets.conj(), kets)) ** 2
    same = np.eye(d + 1, dtype=bool)[:, :, None, None]
    np.testing.assert_allclose(overlaps, np.where(same, np.eye(d), 1 / d), atol=1e-12)


@pytest.mark.parametrize("d", [0, 1, 4, 6, 67])
def test_other_dimensions_are_refused(d):
    with pytest.raises(InputError, match="prime"):
        mutually_unbiased_bases(d)


def test_all_combinations_determine_a_state():
    data = from_operators(mub_operators(2, 3), np.ones((12, 6)))
    assert np.linalg.matrix_rank(data.operators.reshape(72, 36)) == 36
