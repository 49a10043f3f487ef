import numpy as np
import pytest
from marks import slow_but
from runs import FURTHER_COUNTERS, STATE, bright_bell_table, distance, note_kinds, stored, sweep

import labtomo
from labtomo import HardwareError
from labtomo.analysis.runs import run_dataset
from labtomo.mock_hardware import TABLE_NAMES, SimulatedTable
from labtomo.physics import density_matrix
from labtomo.procedures import Sweep, runner


class Short(Sweep):
    """Four settings, in which every element has to move after the second."""

    name = "short"
    arm_count = 2

    def settings(self, beams):
        return ["ZZ", "ZZ", "XY", "YX"]


def assert_counts_are_true(folder, reference):
    """Every stored gate agrees, within counting noise, with the same gate of a healthy run."""
    for row, healthy in zip(stored(folder).rows, reference, strict=False):
        assert row.label == healthy.label
        np.testing.assert_allclose(row.positions, healthy.positions, atol=0.3)
        counts, usual = (np.array(r.singles + r.coincidences) for r in (row, healthy))
        assert (np.abs(counts - usual) <= 6 * np.sqrt(counts + usual + 1) + 0.02 * usual).all()


@pytest.fixture
def brief(monkeypatch):
    """Runs a sweep and stops short of the analysis."""
    monkeypatch.setattr(runner, "LONGEST_PAUSE_S", 30.0)
    monkeypatch.setattr("labtomo.procedures.measurement.conclude", lambda *_, **__: None)
    monkeypatch.setattr("labtomo.store.writer.RunWriter.write_record", lambda writer: None)
    return lambda table, out: sweep(table, out, Short, dwell=0.1, order="textbook")


@pytest.mark.parametrize(
    ("name", "counter"),
    slow_but(
        [
            *((name, None) for name in TABLE_NAMES),
            *(("elliptec", counter) for counter in FURTHER_COUNTERS),
        ],
        ("elliptec", None),
        ("elliptec", "multiharp"),
    ),
)
def test_every_fault_gives_true_counts_or_a_clear_stop(name, counter, brief, tmp_path):
    def table():
        return SimulatedTable(name, state=density_matrix(STATE), seed=1, counter=counter)

    with table() as healthy:
        brief(healthy, tmp_path / "healthy")
    reference = stored(tmp_path / "healthy").rows
    header = stored(tmp_path / "healthy").header
    second_gate_s = (
        reference[1].end_unix_s - healthy.clock.unix_time_s() + healthy.clock.now() - 0.05
    )
    for fault in sorted(set(healthy.faults) - {"fade"}):
        on_a_line = fault not in ("stall", "overflow", "dropout")
        for device in ["counter", header.layout.axes[0], header.layout.axes[-1]][
            : 3 if on_a_line and not counter else 1
        ]:
            for lasting in (False, True):
                folder, stop = tmp_path / f"{fault}-{device}-{lasting}", ""
                with table() as faulty:
                    struck = device if on_a_line else None
                    faulty.inject(fault, at_s=second_gate_s, device=struck, lasting=lasting)
                    try:
                        brief(faulty, folder)
                    except HardwareError as error:
                        stop = str(error)
                    assert not any(emulator.in_use for emulator in faulty.emulators.values())
                    assert not faulty.counted_while_moving, folder.name
                # A driver can sometimes ride out replies that are always late or damaged.
                if not (lasting and fault in ("late", "garbled")):
                    assert bool(stop) == lasting, folder.name
                ending = stored(folder).ending
                assert ending.outcome == ("failed" if stop else "finished")
                assert not stop or (ending.cause in stop and "labtomo resume" in stop)
                assert_counts_are_true(folder, reference)


def test_a_passing_fault_is_retried_and_recorded(tmp_path):
    with SimulatedTable("kinesis", state=density_matrix(STATE)) as table:
        table.inject("overflow", at_gate=3)
        result = sweep(table, tmp_path, dwell=0.3)
    assert note_kinds(tmp_path) == ["retry"]
    assert distance(result, STATE) < 0.03


def test_a_lasting_fault_is_tried_a_bounded_number_of_times_and_the_run_replays(tmp_path):
    with SimulatedTable("kinesis") as table:
        table.inject("overflow", at_gate=5, lasting=True)
        with pytest.raises(HardwareError, match="failed 4 times"):
            sweep(table, tmp_path, dwell=0.1)
    assert note_kinds(tmp_path) == ["retry"] * 3
    result = labtomo.estimate(tmp_path)
    assert result.data.origin.partial
    assert "of 9 settings" in result.warnings[0]


@pytest.mark.parametrize("state", [STATE, "HH", "VV"])
@pytest.mark.parametrize("gate", slow_but([1, 2, 8, 20], 2))
def test_a_dropout_pauses_the_sweep(state, gate, tmp_path):
    with SimulatedTable(state=density_matrix(state)) as table:
        table.inject("dropout", at_gate=gate, duration_s=100)
        result = sweep(table, tmp_path, order="textbook")
    assert note_kinds(tmp_path).count("pause") == 1
    assert distance(result, state) < 0.03
    assert not result.warnings


def test_a_dropout_within_one_gate_is_not_stored_as_a_low_count(tmp_path):
    with SimulatedTable(state=density_matrix(STATE)) as table:
        table.inject("dropout", at_gate=15, duration_s=0.4)
        result = sweep(table, tmp_path)
    assert note_kinds(tmp_path) == ["second look"]
    assert not result.warnings


@pytest.mark.parametrize("state", ["HH", "VV", "RA"])
def test_a_truly_dark_projection_is_stored_without_a_pause(state, tmp_path):
    result = sweep(None, tmp_path, mock=True, state=state, order="textbook")
    assert "pause" not in note_kinds(tmp_path)
    assert note_kinds(tmp_path).count("second look") <= 2
    assert result.data.counts.min() <= 1
    assert distance(result, state) < 0.03


@pytest.mark.parametrize(("pair_rate_hz", "dwell"), [(60_000, 0.001), (3000, 0.002), (400, 5.0)])
def test_faint_light_is_not_taken_for_a_dropout(pair_rate_hz, dwell, tmp_path):
    with SimulatedTable(pair_rate_hz=pair_rate_hz) as table:
        result = sweep(table, tmp_path, dwell=dwell)
    assert result.data.settings == 36
    assert "pause" not in note_kinds(tmp_path)
    assert note_kinds(tmp_path).count("second look") <= 3


@pytest.mark.parametrize("name", slow_but(TABLE_NAMES[:-1], "elliptec"))
def test_a_fading_source_gives_the_right_state_or_a_warning(name, tmp_path):
    with SimulatedTable(name, state=density_matrix(STATE)) as table:
        table.inject("fade", at_gate=1, depth=0.4, duration_s=40, lasting=True)
        result = sweep(table, tmp_path)
    assert result.warnings or distance(result, STATE) < 0.03


@pytest.mark.slow
def test_six_passes_average_out_a_fading_source_and_report_it(tmp_path):
    errors = {}
    for passes in (1, 6):
        options = {"passes": passes, "dwell": 6 / passes}
        with bright_bell_table() as steady:
            sweep(steady, tmp_path / f"steady-{passes}", **options)
        with bright_bell_table() as table:
            table.inject("fade", at_s=0, depth=0.2, duration_s=steady.clock.now(), lasting=True)
            result = sweep(table, tmp_path / f"fading-{passes}", **options)
        errors[passes] = distance(result, "phi+")
    assert errors[6] < errors[1] / 3
    assert any("drift" in warning.lower() for warning in result.warnings)
    labels = run_dataset(stored(tmp_path / "fading-6"), "").labels
    assert labels[36:72] == labels[35::-1]
