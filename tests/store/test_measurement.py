import numpy as np
import pytest
from runs import STATE, distance, stored

import labtomo
from labtomo import InputError
from labtomo.analysis.runs import run_dataset
from labtomo.formats.bench_file import parse_bench
from labtomo.formats.calibration import Calibration


def test_counting_the_tags_again_with_the_same_rule_gives_the_same_counts(run):
    window = stored(run).header.layout.half_window_ps
    again, first = labtomo.load(run, half_window_ps=window), labtomo.load(run)
    np.testing.assert_array_equal(again.counts, first.counts)
    np.testing.assert_array_equal(again.background, first.background)


def test_a_wider_window_adds_the_accidentals_that_the_model_expects(run):
    wide, narrow = labtomo.load(run, half_window_ps=2_000_000), labtomo.load(run)
    added, expected = (
        (wide.counts - narrow.counts).sum(),
        (wide.background - narrow.background).sum(),
    )
    assert expected > 2000
    assert abs(added - expected) < 5 * np.sqrt(expected)
    assert distance(labtomo.estimate(wide), STATE) < 0.06
    assert "tags counted again" in wide.origin.corrections


def test_a_wrong_delay_loses_that_channels_pairs(run):
    channel = stored(run).header.layout.channels[3]
    counts = labtomo.load(run, delays_ps={channel: 300_000}).counts.sum(axis=0)
    assert max(counts[[1, 3]]) < 20 < 500 < min(counts[[0, 2]])
    with pytest.raises(InputError, match="no channel 99"):
        labtomo.load(run, delays_ps={99: 0})


def test_a_pulsed_source_has_the_accidentals_of_a_whole_period(run):
    contents = stored(run)
    pulsed = parse_bench(contents.header.bench | {"repetition_rate_hz": 80e6}, "bench")
    row = contents.rows[0]
    expected = row.singles[0] * row.singles[2] / row.live_time_s / 80e6
    assert run_dataset(contents, "", bench=pulsed).background[0, 0] == pytest.approx(expected)


def test_operators_come_from_the_read_backs_and_not_from_the_labels(run):
    contents = stored(run)
    relabelled = [row.model_copy(update={"label": "ZZ"}) for row in contents.rows]
    data = run_dataset(contents.model_copy(update={"rows": relabelled}), "")
    assert distance(labtomo.estimate(data), STATE) < 0.05


def test_a_newer_calibration_changes_an_old_run_and_warns_of_another_table(run):
    contents = stored(run)
    zero_deg = contents.header.bench["arms"][0]["elements"][1]["zero_deg"]
    calibration = Calibration(
        date="2027-01-01",
        wavelength_nm=1550.0,
        serials={"A.hwp.rotator": "1"},
        values={"A.hwp": {"zero_deg": zero_deg + 10}},
    )
    result = labtomo.estimate(run_dataset(contents, "", calibration=calibration))
    assert distance(result, STATE) > 0.15
    assert "1550 nm" in result.warnings[0]
    assert "serial number 1" in result.warnings[1]


def test_a_bench_of_another_shape_is_refused(run):
    contents = stored(run)
    one_arm = contents.header.bench | {"arms": contents.header.bench["arms"][:1]}
    with pytest.raises(InputError, match="not this run's"):
        run_dataset(contents, "", bench=parse_bench(one_arm, "bench"))
