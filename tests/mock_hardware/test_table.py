"""The simulated tables, driven by the real drivers."""

from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from counting import is_poisson
from samples import random_state

from labtomo.bench.optics import positions_for, retardance_deg
from labtomo.bench.spec import BenchSpec
from labtomo.drivers.roles import PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware import TABLE_NAMES, SimulatedTable
from labtomo.physics import optics
from labtomo.physics.states import ket
from labtomo.procedures.bench import Bench, counting_rule
from labtomo.requests import Request

RATE_HZ = 60_000


class Driven:
    def __init__(self, table, bench):
        self.table, self.rig, self.spec = table, bench.rig, bench.spec
        self.rule = counting_rule(self.spec, self.spec.arms)
        self.connect()

    def connect(self):
        self.rig.connect(["counter", *self.rig.axes])
        self.rig.counter.configure(self.rule)

    def aim(self, letters, beams=None):
        positions = {}
        for beam, letter in zip(beams or self.spec.arms, letters, strict=True):
            positions |= positions_for(beam, ket(letter), limits=self.rig.limits)[0]
        self.rig.move(positions)
        return positions

    def count(self):
        return self.rig.counter.count(1.0)

    def ask(self, action, **arguments):
        self.table.operator(Request("Please.", action, arguments))


@contextmanager
def driven(name="elliptec", **options):
    with SimulatedTable(name, **options) as table, Bench(table) as bench:
        yield Driven(table, bench)


def true_effects(truth, arm, positions):
    """An arm's operators by Jones calculus, from the truth that the table publishes."""
    matrices = []
    for element in arm.elements:
        name = f"{arm.name}.{element.name}"
        angle = truth.angles_deg.get(name)
        if angle is None:
            angle = element.sense * (positions[f"{name}.rotator"] - truth.zeros_deg[name])
        if element.kind == "polarizer":  # The POVM is given in the polarizer's own axes.
            cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
            matrices.append(np.array([[cos, sin], [-sin, cos]]))
            continue
        if name in truth.curves:
            retardance = truth.curves[name](positions[f"{name}.controller"])
        elif name in truth.zeros_mm:
            travel = positions[f"{name}.actuator"] - truth.zeros_mm[name]
            retardance = 360 * travel / truth.mm_per_wave[name]
        else:
            retardance = truth.retardances_deg[name]
        matrices.append(optics.retarder(*np.radians([angle, retardance])))
    unitary = optics.in_series(matrices)
    efficiency = np.mean([truth.efficiencies[detector.channel] for detector in arm.ports])
    return efficiency * unitary.conj().T @ truth.povms[arm.name] @ unitary


@pytest.mark.parametrize("name", TABLE_NAMES)
def test_counts_follow_the_published_truth(name):
    rho = random_state(np.random.default_rng(1), 4, rank=1)
    options = {"state": rho, "miscalibrated": True, "misaligned_detectors": True, "seed": 3}
    with driven(name, **options) as lab:
        truth = lab.table.truth
        delays = tuple(truth.delays_ps[channel] for channel in lab.rule.channels)
        rule = replace(lab.rule, delays_ps=delays)
        width_s = 1e-12 * lab.rig.counter.configure(rule)
        for letters in ("HR", "DV", "LA"):
            positions = lab.aim(letters)
            gate = lab.count()
            singles = dict(zip(rule.channels, gate.singles, strict=True))
            effects = product(*(true_effects(truth, arm, positions) for arm in lab.spec.arms))
            for (a, b), pair, count in zip(rule.groups, effects, gate.coincidences, strict=True):
                pairs = RATE_HZ * np.trace(lab.table.arriving_state() @ np.kron(*pair)).real
                assert is_poisson(count, pairs + singles[a] * singles[b] * width_s)
        assert not lab.table.counted_while_moving


@pytest.mark.parametrize("name", [name for name in TABLE_NAMES if name != "misaligned"])
def test_an_honest_bench_makes_all_six_projections(name):
    rho = random_state(np.random.default_rng(2), 2, rank=1)
    with driven(name, state=rho) as lab:
        counts, rho = {}, lab.table.arriving_state() if name == "fibre" else rho
        for letter in "HVDARL":
            lab.aim(letter)
            counts[letter] = lab.count().coincidences[0]
    for letter, opposite in ("HV", "DA", "RL"):
        share = counts[letter] / (counts[letter] + counts[opposite])
        assert share == pytest.approx(np.vdot(ket(letter), rho @ ket(letter)).real, abs=0.02)


@pytest.mark.parametrize("name", ["elliptec", "kinesis"])
@pytest.mark.parametrize("arms", [3, 4])
def test_more_arms_count_higher_folds(name, arms):
    with driven(name, arms=arms) as lab:
        lab.aim("H" * arms)
        assert lab.count().coincidences[0] == pytest.approx(RATE_HZ * 0.65**arms / 2, rel=0.1)
        lab.aim("H" * (arms - 1) + "V")
        assert lab.count().coincidences[0] < 200


def test_honest_errors_are_drawn_from_the_stated_tolerances():
    pulls = []
    for seed in range(40):
        with SimulatedTable("kinesis", seed=seed) as table:
            for name, element in BenchSpec.model_validate(table.bench).elements():
                nominal = 90 if element.kind == "quarter-wave" else 180
                pulls.append(
                    [
                        (table.truth.zeros_deg[name] - element.zero_deg)
                        / element.zero_tolerance_deg,
                        (table.truth.retardances_deg[name] - nominal)
                        / element.retardance_tolerance_deg,
                    ]
                )
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx([1, 1], abs=0.2)


def test_the_stated_curve_is_the_cells_but_for_an_offset():
    volts = np.linspace(1.3, 20, 500)
    with SimulatedTable("liquid-crystal") as table:
        for name, cell in BenchSpec.model_validate(table.bench).elements():
            error = retardance_deg(name, cell, volts) - [table.truth.curves[name](v) for v in volts]
            assert np.ptp(error) < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_the_misaligned_table_hides_large_errors(seed):
    with SimulatedTable("misaligned", seed=seed) as table:
        truth, bench = table.truth, BenchSpec.model_validate(table.bench)
    assert all(3 <= abs(truth.zeros_deg[name] - e.zero_deg) <= 7 for name, e in bench.elements())
    assert 0.03 <= abs(truth.retardances_deg["B.hwp"] / 180 - 1) <= 0.05
    assert np.ptp(list(truth.delays_ps.values())) >= 6 * bench.counter.half_window_ps
    assert {(detector.delay_ps, detector.dark_rate_hz) for detector in bench.detectors} == {(0, 0)}


def test_misaligned_detectors_are_tilted_by_some_degrees():
    with SimulatedTable("compensator", misaligned_detectors=True) as table:
        transmitted = np.linalg.eigh(table.truth.povms["A"][0])[1][:, -1]
    assert 4 <= 2 * np.degrees(np.arccos(abs(transmitted[0]))) <= 8


def test_the_seed_sets_the_truth_and_the_noise_stream_only_the_clicks():
    def look(**options):
        with driven(**options) as lab:
            return lab.table.truth.zeros_deg, lab.count()

    zeros, gate = look(seed=4)
    assert look(seed=4) == (zeros, gate)
    assert look(seed=4, state=np.eye(4) / 4, misaligned_detectors=True)[0] == zeros
    other_zeros, other_gate = look(seed=4, noise_stream=1)
    assert (other_zeros == zeros, other_gate == gate) == (True, False)
    assert look(seed=5)[0] != zeros


@pytest.mark.parametrize("name", ["elliptec", "compensator", "liquid-crystal"])
def test_prepared_light_passes_the_channel_and_then_the_analyser(name):
    d_to_r = np.sqrt(0.5) * np.diag([1, 1j])
    with driven(name, preparation=True, channel=[d_to_r]) as lab:
        lab.aim("DR", lab.spec.beams)
        passed = lab.count().coincidences[0]
        lab.aim("L")
        assert lab.count().coincidences[0] < passed / 50
        lab.ask("remove-sample")
        lab.aim("D")
        assert lab.count().coincidences[0] == pytest.approx(2 * passed, rel=0.05)


def test_the_operator_blocks_inserts_removes_and_sets():
    with SimulatedTable() as table:
        table.replace_device("A.hwp.rotator", "manual")
        with Bench(table) as bench:
            lab = Driven(table, bench)
            lab.aim("VH")
            assert table.operator.requests[-1].arguments["value"] == 45
            lit = lab.count().singles[0]
            lab.ask("block")
            dark = lab.count()
            lab.ask("unblock")
            lab.ask("insert-polarizer", arm="A", angle_deg=60)
            vertical = lab.count().singles[0]
            lab.ask("remove-element", name="A.hwp")
            horizontal = lab.count().singles[0]
            lab.ask("replace-element", name="A.hwp")
            lab.ask("remove-polarizer", arm="A")
            assert lab.count().singles[0] == pytest.approx(lit, rel=0.04)
            with pytest.raises(InputError, match="the table has no"):
                lab.ask("remove-element", name="A.hw")
    assert all(map(is_poisson, dark.singles, table.truth.dark_rates_hz.values()))
    assert [vertical / lit, horizontal / lit] == pytest.approx([0.75, 0.25], abs=0.03)


@pytest.mark.parametrize("name", ["elliptec", "kinesis", "newport", "liquid-crystal", "misaligned"])
def test_counting_during_a_move_is_recorded(name):
    with driven(name) as lab:
        for cell in lab.table.cells.values():
            cell.fall_s = cell.rise_s = 1.0
            cell.apply(5.0)
        for stage in lab.table.stages.values():
            stage.move(200, speed=20)
        lab.count()
        assert lab.table.counted_while_moving


def instrument_faults():
    for name in TABLE_NAMES:
        with SimulatedTable(name) as table:
            yield from ((name, f) for f in table.faults if f not in ("stall", "dropout", "fade"))


@pytest.mark.parametrize(("name", "fault"), list(instrument_faults()))
@pytest.mark.parametrize("lasting", [False, True])
def test_a_counter_fault_gives_a_right_count_or_none(name, fault, lasting):
    with driven(name, pair_rate_hz=10_000) as lab:
        lab.table.inject(fault, at_gate=1, lasting=lasting)
        singles, failures = [], 0
        for attempt in range(4):
            lab.table.clock.sleep(0.5)
            try:
                if failures:
                    lab.connect()
                singles.append(lab.count().singles[0])
            except HardwareError:
                assert attempt > 0
                failures += 1
    assert all(abs(count - singles[0]) < 5 * np.sqrt(2 * singles[0]) for count in singles)
    if (name, fault) != ("kinesis", "late"):  # Tags that come late still carry their times.
        assert failures == 3 if lasting else failures <= 1


@pytest.mark.parametrize("name", ["elliptec", "compensator", "kinesis", "newport"])
def test_a_stall_begins_at_its_time(name):
    with driven(name, arms=1) as lab:
        lab.aim("H")
        device = next(iter(lab.table.stages))
        lab.table.inject("stall", at_s=lab.table.clock.now() + 100, lasting=True, device=device)
        lab.rig.move({device: 30.0})
        lab.table.clock.sleep(100)
        with pytest.raises(PassingFault):
            lab.rig.move({device: 80.0})


def test_the_source_drops_out_and_fades():
    with driven() as lab:
        lab.table.inject("dropout", at_gate=1, duration_s=1.001)
        lab.table.inject("fade", at_s=10, duration_s=10, depth=0.4, lasting=True)
        lit, out, back = (lab.count().singles[0] for _ in range(3))
        lab.table.clock.sleep(14.5 - lab.table.clock.now())
        fading = lab.count().singles[0]
        lab.table.clock.sleep(100)
        faded = lab.count().singles[0]
    assert np.array([out, back, fading, faded]) / lit == pytest.approx(
        [0.01, 1, 0.8, 0.6], abs=0.03
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "eliptec"}, "Did you mean 'elliptec'"),
        ({"name": "newport", "arms": 3}, "1 to 2 arms"),
        ({"arms": 0}, "1 to 4 arms"),
        ({"arms": 2, "state": np.eye(2) / 2}, "shape"),
        ({"state": np.eye(3) / 3}, "shape"),
        ({"state": np.diag([1.5, -0.5])}, "positive"),
        ({"state": np.full((2, 2), np.nan)}, "positive"),
        ({"preparation": True, "arms": 2}, "one arm"),
        ({"channel": [np.eye(2), np.eye(2)]}, "amplify"),
        ({"channel": [np.eye(3)]}, "2 by 2"),
        ({"pair_rate_hz": float("nan")}, "pair rate"),
        ({"seed": -1}, "negative"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        SimulatedTable(**options)


def test_a_fault_that_does_not_apply_is_refused():
    with SimulatedTable("liquid-crystal") as table, pytest.raises(InputError, match="no fault"):
        table.inject("stall")


@pytest.mark.parametrize("name", TABLE_NAMES)
def test_a_closed_table_cannot_be_reached(name):
    with SimulatedTable(name) as table:
        bench = Bench(table)
    with bench, pytest.raises(HardwareError, match="cannot open"):
        bench.rig.connect(["counter"])
