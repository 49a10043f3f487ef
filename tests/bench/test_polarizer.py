"""Arms that end in a polarizer, and arms that reach only the linear projections."""

import numpy as np
import pytest
from runs import STATE, distance, sweep

import labtomo
from labtomo import InputError
from labtomo.bench.optics import analyser, positions_for
from labtomo.bench.spec import ArmSpec, PreparationSpec
from labtomo.data.build import from_analysers
from labtomo.mock_hardware import SimulatedTable
from labtomo.model.counts import CountModel
from labtomo.model.parameters import apparatus_parameters
from labtomo.physics import density_matrix
from labtomo.physics.states import ket, projector
from labtomo.procedures import Sweep
from labtomo.procedures.check import check_bench

POLARIZER = {"name": "pol", "kind": "polarizer", "rotator": {"driver": "manual"}}
QUARTER = POLARIZER | {"name": "qwp", "kind": "quarter-wave"}
HALF = POLARIZER | {"name": "hwp", "kind": "half-wave"}
FIXED = {"name": "pol", "kind": "polarizer", "angle_deg": 30.0}
QUBIT = "0.6,0.48+0.64j"


def arm(*elements, **keys):
    described = {"name": "A", "elements": list(elements), "detectors": [{"channel": 1}]}
    return ArmSpec.model_validate(described | keys)


def linear(angle_deg):
    return projector(np.array([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))]))


def test_a_polarizer_follows_the_law_of_malus_with_its_zero_sense_and_leak():
    shares = {"transmitted_h": 0.8, "transmitted_v": 0.01}
    beam = arm(POLARIZER | {"zero_deg": 10.0, "sense": -1}, splitter=shares)
    effect = analyser(beam, {"A.pol.rotator": -27.0}, 1).effects(1)[0, 0]
    np.testing.assert_allclose(effect, 0.8 * linear(37) + 0.01 * linear(127), atol=1e-12)


def test_its_one_tolerance_is_in_its_own_degrees():
    optics = analyser(arm(POLARIZER | {"zero_tolerance_deg": 0.7}), {"A.pol.rotator": 20.0}, 1)
    data = from_analysers([optics], np.ones((1, 1)))
    (zero,) = [p for p in apparatus_parameters(data) if p.name.startswith("A.pol")]
    assert (zero.name, zero.sd * zero.unit) == ("A.pol.angle_error_deg", pytest.approx(0.7))
    shifted = CountModel(data, (zero,)).at(np.array([3 / zero.unit]))
    np.testing.assert_allclose(shifted.effects[0][0, 0], linear(23), atol=1e-12)


@pytest.mark.parametrize(
    ("elements", "letters"),
    [
        (
            [QUARTER, POLARIZER | {"zero_deg": 7.0, "sense": -1, "limits_deg": [-99.0, 99.0]}],
            "HVDARL",
        ),
        ([QUARTER, HALF, FIXED], "HVDARL"),
        ([POLARIZER], "HVDA"),
        ([HALF, FIXED], "HVDA"),
        ([HALF], "HVDA"),
    ],
)
def test_an_arm_refuses_only_what_it_cannot_reach(elements, letters):
    beam = arm(*elements)
    for letter in letters:
        for positions in positions_for(beam, ket(letter)):
            effect = analyser(beam, positions, 1).effects(1)[0, 0]
            np.testing.assert_allclose(effect, projector(ket(letter)), atol=1e-4)
    for letter in set("RL") - set(letters):
        with pytest.raises(InputError, match="takes a quarter-wave plate"):
            positions_for(beam, ket(letter))


def test_a_lone_polarizer_stands_at_the_angle_of_its_projection():
    found = [positions_for(arm(POLARIZER), ket(letter))[0]["A.pol.rotator"] for letter in "HVDA"]
    assert found == [0, 90, 45, 135]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: arm(POLARIZER, QUARTER), "last element"),
        (lambda: arm(POLARIZER, detectors=[{"channel": 1, "port": "reflected"}]), "one detector"),
        (lambda: arm(POLARIZER | {"retardance_deg": 90.0}), "does not apply"),
        (lambda: PreparationSpec.model_validate({"elements": [POLARIZER]}), "only end an arm"),
    ],
)
def test_a_polarizer_anywhere_else_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_sweep_through_polarizers_is_stored_and_exported(tmp_path):
    with SimulatedTable("polarizer", state=density_matrix(STATE)) as table:
        result = sweep(table, tmp_path / "run")
    assert distance(result, STATE) < 0.03
    labtomo.export(tmp_path / "run", tmp_path / "run.json")
    for data in map(labtomo.load, (tmp_path / "run", tmp_path / "run.json")):
        assert [r.is_polarizer for r in data.analysers[1].retarders] == [False, True]
        np.testing.assert_allclose(data.effects, result.data.effects)


@pytest.mark.parametrize(
    ("name", "linear_only"), [("polarizer", False), ("polarizer", True), ("elliptec", True)]
)
def test_calibration_finds_the_zeros_and_a_reversed_sense(name, linear_only, tmp_path):
    options = {"arms": 1, "miscalibrated": True, "linear_only": linear_only, "seed": 2}
    with SimulatedTable(name, **options) as table:
        last = table.bench["arms"][0]["elements"][-1]
        last |= {"sense": -1, "zero_deg": 20.0 if name == "elliptec" else 70.0}
        with labtomo.Bench(table) as bench:
            result = labtomo.calibrate("ports", bench, out=tmp_path, report=False)
    zeros = [q for q in result.findings["optics-A"].quantities if q.name == "zero"]
    assert {q.part for q in zeros} == table.truth.zeros_deg.keys()
    for zero in zeros:
        assert abs(zero.value - table.truth.zeros_deg[zero.part]) < 4 * zero.std < 2
    assert result.calibration.values[f"A.{last['name']}"]["sense"] == 1


class Linear(Sweep):
    name, arm_count, experiment = "linear", 1, "counts"

    def settings(self, beams):
        return [(letter,) for letter in "HVDA"]


@pytest.mark.parametrize("name", ["polarizer", "elliptec"])
def test_a_linear_arm_passes_the_check_and_measures_what_it_can(name, tmp_path):
    table = SimulatedTable(name, state=density_matrix(QUBIT), linear_only=True)
    with table, labtomo.Bench(table) as bench:
        assert {finding.verdict for finding in check_bench(bench)} == {"ok"}
        with pytest.raises(InputError, match="cannot make the setting R"):
            sweep(bench, tmp_path / "refused", "one-qubit")
        data = labtomo.run(Linear, bench, out=tmp_path / "run", report=False).data
    counts = dict(zip(data.labels, data.counts[:, 0], strict=True))
    assert counts["H"] / (counts["H"] + counts["V"]) == pytest.approx(0.36, abs=0.02)
    assert counts["D"] / (counts["D"] + counts["A"]) == pytest.approx(0.788, abs=0.02)
