import numpy as np
import pytest
from samples import random_state
from scipy.spatial.transform import Rotation

from labtomo.physics import stokes
from labtomo.physics.optics import in_series, retarder
from labtomo.physics.solver import Freedom, bloch_rotation, solve_positions
from labtomo.physics.states import ket, projector


def plate(waves):
    return Freedom(None, 2 * np.pi * waves, 2 * np.pi * waves)


def cell(angle_deg):
    return Freedom(np.radians(angle_deg), 0.2, 7.0)


def unitary(solution):
    return in_series(retarder(angle, retardance) for angle, retardance in solution)


@pytest.mark.parametrize(("half_wave_deg", "letter"), [(22.5, "D"), (0, "R")])
def test_the_textbook_plates_transmit_d_and_r(half_wave_deg, letter):
    plates = unitary(np.radians([[45, 90], [half_wave_deg, 180]]))
    assert abs((plates @ ket(letter))[0]) == pytest.approx(1)


@pytest.mark.parametrize(
    "elements", [[plate(0.25), plate(0.5)], [plate(0.5), plate(0.25)], [cell(0), cell(45)]]
)
def test_any_ket_is_sent_to_h(elements):
    rng = np.random.default_rng(1)
    for _ in range(10):
        state = np.linalg.eigh(random_state(rng, 2))[1][:, 0]
        solutions, infidelity = solve_positions(elements, state)
        assert infidelity < 1e-9
        assert all(abs((unitary(s) @ state)[0]) ** 2 > 1 - 2e-4 for s in solutions)


def test_any_rotation_is_made_by_a_compensator_between_quarter_wave_plates():
    rng = np.random.default_rng(2)
    elements = [plate(0.25), Freedom(None, -0.5, 7.0), plate(0.25)]
    for _ in range(5):
        goal = bloch_rotation(*rng.uniform(0, np.pi, 3))
        solutions, _ = solve_positions(elements, goal)
        assert abs(np.trace(goal.conj().T @ unitary(solutions[0]))) == pytest.approx(2)


def test_a_goal_out_of_reach_gives_its_infidelity():
    assert solve_positions([plate(0.5)], ket("R"))[1] == pytest.approx(0.5)


def test_a_bloch_rotation_turns_the_bloch_vector_about_its_axis():
    polar, azimuth, turn = 0.7, 0.4, 1.1
    axis = np.array(
        [np.sin(polar) * np.sin(azimuth), np.cos(polar), np.sin(polar) * np.cos(azimuth)]
    )
    state = np.array([0.6, 0.48 + 0.64j])
    turned = stokes(projector(bloch_rotation(polar, azimuth, turn) @ state))[1:]
    expected = Rotation.from_rotvec(turn * axis).apply(stokes(projector(state))[1:])
    np.testing.assert_allclose(turned, expected, atol=1e-12)
