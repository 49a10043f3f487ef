import numpy as np
import pytest
from marks import slow_but
from runs import assert_no_equivalent_is_nearer, stored, sweep

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.procedures import PROCEDURES, Sweep
from labtomo.procedures.route import expected_times_s


@pytest.mark.parametrize(
    "name", slow_but(["elliptec", "kinesis", "newport", "liquid-crystal"], "kinesis")
)
def test_the_fastest_route_beats_the_textbook_and_its_duration_is_foreseen(name, tmp_path):
    spans = {}
    for order in ("textbook", "fastest"):
        with SimulatedTable(name) as table, labtomo.Bench(table) as bench:
            sweep(bench, tmp_path / order, order=order)
            plan, rows = stored(tmp_path / order).header.plan, stored(tmp_path / order).rows
            first = bench.rig.travel_time_s({}, plan.steps[0].positions)
            foreseen = sum(expected_times_s(bench.rig, plan)) - first
        spans[order] = rows[-1].end_unix_s - rows[0].start_unix_s
        assert spans[order] == pytest.approx(foreseen, rel=0.25)
    assert spans["fastest"] <= 1.02 * spans["textbook"]
    if name == "kinesis":
        assert spans["fastest"] < 0.9 * spans["textbook"]


def test_a_route_has_every_setting_once_and_keeps_to_the_limits():
    with SimulatedTable() as table:
        table.bench["arms"][0]["elements"][1]["limits_deg"] = [30.0, 140.0]
        steps = PROCEDURES["two-qubit"](labtomo.Bench(table)).plan().steps
    assert sorted(step.label for step in steps) == sorted(a + b for a in "HVDARL" for b in "HVDARL")
    assert all(30 <= step.positions["A.hwp.rotator"] <= 140 for step in steps)


def test_the_textbook_order_is_hvdarl():
    with SimulatedTable() as table:
        steps = PROCEDURES["two-qubit"](labtomo.Bench(table), order="textbook").plan().steps
    assert [step.label for step in steps] == [a + b for a in "HVDARL" for b in "HVDARL"]


def test_many_kets_keep_their_order_and_take_the_nearest_angles():
    kets = np.random.default_rng(0).normal(size=(70, 1, 2, 2)) @ [1, 1j]
    many = type("Many", (Sweep,), {"name": "many", "arm_count": 1, "settings": lambda *_: kets})
    with SimulatedTable("kinesis") as table, labtomo.Bench(table) as bench:
        fastest, textbook = (many(bench, order=order).plan() for order in ("fastest", "textbook"))
        assert [step.goals for step in fastest.steps] == [step.goals for step in textbook.steps]
        assert_no_equivalent_is_nearer(bench.rig, fastest.steps)
