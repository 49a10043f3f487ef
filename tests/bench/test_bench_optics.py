import numpy as np
import pytest

from labtomo import InputError
from labtomo.bench.optics import analyser, positions_for
from labtomo.bench.spec import ArmSpec, PreparationSpec
from labtomo.physics.optics import retarder
from labtomo.physics.states import ket, projector
from labtomo.procedures.settings import ROTATIONS, goal

BY_HAND = {"driver": "manual"}
CURVE = {"voltage_v": [0.0, 2.0, 3.0, 10.0], "retardance_deg": [470.0, 400.0, 200.0, 40.0]}


def plate(name, **keys):
    kind = "half-wave" if name == "hwp" else "quarter-wave"
    return {"name": name, "kind": kind, "rotator": BY_HAND, **keys}


def cell(name, angle_deg, **keys):
    fixed = {"kind": "liquid-crystal", "controller": BY_HAND, "max_voltage_v": 10.0}
    return {"name": name, "angle_deg": angle_deg, "curve": CURVE, **fixed, **keys}


COMPENSATOR = {
    "name": "sbc", "kind": "compensator", "rotator": BY_HAND, "actuator": BY_HAND,
    "limits_mm": [0.0, 25.0], "zero_mm": 5.0, "mm_per_wave": 8.0,
}  # fmt: skip


def arm(*elements, port="transmitted"):
    detectors = [{"channel": 1, "port": port}]
    return ArmSpec.model_validate({"name": "A", "elements": list(elements), "detectors": detectors})


@pytest.mark.parametrize(
    "beam",
    [
        arm(plate("qwp"), plate("hwp", retardance_deg=0.47 * 360)),
        arm(plate("qwp", zero_deg=17.0, sense=-1), plate("hwp", zero_deg=-3.0), port="reflected"),
        arm(plate("qwp", limits_deg=[-100.0, 10.0]), plate("hwp", limits_deg=[200.0, 300.0])),
        arm(cell("one", 0.0), cell("two", 45.0)),
        arm(plate("qwp"), COMPENSATOR, plate("last")),
    ],
)
def test_every_candidate_measures_the_projection(beam):
    for letter in "HVDARL":
        for positions in positions_for(beam, ket(letter)):
            effect = analyser(beam, positions, 1).effects(1)[0, 0]
            assert np.vdot(ket(letter), effect @ ket(letter)).real > 0.999


def test_operators_follow_the_reading_the_zero_and_the_sense():
    beam = arm(plate("hwp", zero_deg=10.0, sense=-1))
    effect = analyser(beam, {"A.hwp.rotator": -12.5}, 1).effects(1)[0, 0]
    np.testing.assert_allclose(effect, projector(ket("D")), atol=1e-12)


def test_the_textbook_angles_come_first():
    beam = arm(plate("qwp"), plate("hwp"))
    found = [tuple(positions_for(beam, ket(letter))[0].values()) for letter in "HVDARL"]
    assert found == [(0, 0), (0, 45), (45, 22.5), (45, 67.5), (45, 0), (45, 45)]


def test_the_ten_rotations_have_the_angles_of_stephens():
    beam = arm(plate("qwp"), COMPENSATOR, plate("last"))
    found = np.array(
        [
            list(positions_for(beam, goal(name).operator, hint_deg=goal(name).hint_deg)[0].values())
            for name in ROTATIONS
        ]
    ).T
    np.testing.assert_allclose(found[0], [90, 90, 90, 90, 90, 135, 135, 112.5, 90, 135])
    np.testing.assert_allclose(found[1], [45, 45, 45, 0, 0, 45, 45, 22.5, 22.5, 67.5])
    np.testing.assert_allclose((found[2] - 5) * 45, [0, 90, 180, 180, 90, 90, 180, 180, 180, 180])
    np.testing.assert_allclose(found[3], [0, 0, 0, 0, 0, 45, 45, 22.5, 0, 45])


def test_a_preparation_makes_the_state_and_gives_its_transpose():
    beam = PreparationSpec.model_validate({"elements": [plate("hwp"), plate("qwp")]})
    state = np.array([0.6, 0.48 + 0.64j])
    positions = positions_for(beam, state)[0]
    half, quarter = np.radians([positions["input.hwp.rotator"], positions["input.qwp.rotator"]])
    made = retarder(quarter, np.pi / 2) @ retarder(half, np.pi) @ ket("H")
    np.testing.assert_allclose(projector(made), projector(state), atol=1e-5)
    effect = analyser(beam, positions, 1).effects(1)[0, 0]
    np.testing.assert_allclose(effect, projector(state).T, atol=1e-5)


@pytest.mark.parametrize(
    ("beam", "cause"),
    [
        (arm(plate("hwp")), "cannot make"),
        (arm(plate("qwp", limits_deg=[1.0, 2.0]), plate("hwp", limits_deg=[1.0, 2.0])), "limits"),
        (arm(cell("one", 45.0, curve=None)), "no voltage curve"),
        (arm(COMPENSATOR | {"zero_mm": None}), "lacks zero_mm"),
    ],
)
def test_what_cannot_be_reached_is_refused(beam, cause):
    with pytest.raises(InputError, match=cause):
        positions_for(beam, ket("R"))
