import json
import re
from pathlib import Path

import motion
import numpy as np
import own_code
import pytest
from runs import command

import labtomo
from labtomo import InputError
from labtomo.clock import Clock
from labtomo.mock_hardware import SimulatedTable
from labtomo.procedures.exercise import exercise_bench, exercise_with_transcript, scatter_verdict
from labtomo.testing import replay_transcript

folder, ourtable = own_code.folder, own_code.ourtable


def exercised(table, file):
    with labtomo.Bench(table) as bench:
        return [vars(verdict) for verdict in exercise_with_transcript(bench, file)]


def without_times_and_ports(findings):
    return [re.sub(r"in [\d.]+ s|(ASRL)?(sim|socket)://\S+", "", str(one)) for one in findings]


def test_the_command_moves_every_axis_and_keeps_the_bytes(folder, capsys):
    done = command(capsys, "check", "--mock", "--exercise", "--json")
    (summary,) = done.objects
    texts = [f"{one['part']}: {one['text']}" for one in summary["findings"]]
    assert {one["verdict"] for one in summary["findings"]} == {"ok"}
    assert sum(" and back, at most 0.00" in text for text in texts) == 4
    assert sum("100 gates scatter" in text for text in texts) == 3
    transcript = json.loads(Path(summary["transcript"]).read_text())
    assert transcript["findings"] == summary["findings"]
    assert "0in" in [event.get("text") for event in transcript["traffic"][:3]]
    assert summary["transcript"] in done.err
    again = command(capsys, "check", "--mock", "--exercise", "--transcript", summary["transcript"])
    assert (again.code, "ok " in again.out) == (2, False)
    assert command(capsys, "check", "--mock", "--transcript", "other.json").code == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["elliptec", "newport", "liquid-crystal", "compensator", "misaligned"]
)
def test_a_transcript_replays_to_the_same_findings(name, tmp_path):
    with SimulatedTable(name, pair_rate_hz=10_000) as table:
        findings = exercised(table, tmp_path / "bytes.json")
    recorded, replayed = replay_transcript(tmp_path / "bytes.json")
    assert recorded == findings
    assert without_times_and_ports(replayed) == without_times_and_ports(findings)
    assert sum("and back" in one["text"] for one in findings) == len(table.stages | table.cells)
    assert any(" gates " in one["text"] for one in findings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["elliptec", "newport", "liquid-crystal"])
def test_a_transcript_from_the_real_clock_replays(name, tmp_path):
    with SimulatedTable(name, pair_rate_hz=10_000, realtime=True) as table:
        exercised(table, tmp_path / "bytes.json")
    recorded, replayed = replay_transcript(tmp_path / "bytes.json")
    assert [one["verdict"] for one in replayed] == [one["verdict"] for one in recorded]
    if name != "liquid-crystal":  # Its DE2 never stops sending, so a gate may begin a frame later.
        assert without_times_and_ports(replayed) == without_times_and_ports(recorded)


def test_an_axis_comes_back_to_where_it_stood():
    with SimulatedTable("newport") as table, labtomo.Bench(table) as bench:
        bench.move(before := {"A.hwp.rotator": 33.0, "B.qwp.rotator": -12.0})
        began = table.clock.now()
        list(exercise_bench(bench, list(before)))
    for name, position in before.items():
        assert table.stages[name].moves_between(began, table.clock.now())
        assert table.stages[name].motor_position() == pytest.approx(position, abs=0.01)


@pytest.mark.parametrize(
    ("fault", "device"),
    [("stall", "B.qwp.rotator"), ("garbled", "A.hwp.rotator"), ("disconnect", "counter")],
)
def test_a_fault_is_found_and_found_again_in_the_transcript(fault, device, tmp_path):
    with SimulatedTable("newport", pair_rate_hz=10_000) as table:
        table.inject(fault, at_gate=5, device=device, lasting=True)
        findings = exercised(table, tmp_path / "bytes.json")
    assert device in [one["part"] for one in findings if one["verdict"] == "fault"]
    _, replayed = replay_transcript(tmp_path / "bytes.json")
    assert without_times_and_ports(replayed) == without_times_and_ports(findings)


@pytest.mark.slow
def test_bytes_from_a_real_socket_on_the_real_clock_replay_too(tmp_path):
    made = motion.specimen("ddr25", Clock())
    with motion.on_loopback(made.emulator) as port:
        rotator = {"driver": "kbd101", "address": f"socket://127.0.0.1:{port}", **made.options}
        element = {"name": "hwp", "kind": "half-wave", "rotator": rotator}
        arm = {"name": "A", "elements": [element], "detectors": [{"channel": 1}]}
        bench = {"counter": {"driver": "tdc1", "address": str(tmp_path / "none")}, "arms": [arm]}
        findings = exercised(bench, tmp_path / "bytes.json")
    assert "and back" in findings[-1]["text"]
    _, replayed = replay_transcript(tmp_path / "bytes.json")
    assert without_times_and_ports(replayed[-1:]) == without_times_and_ports(findings[-1:])


def test_a_driver_that_sends_other_bytes_is_told_so(tmp_path):
    with SimulatedTable(arms=1) as table:
        exercised(table, file := tmp_path / "bytes.json")
    file.write_text(file.read_text().replace('"0ho0"', '"0ho1"'))
    assert "sends b'0ho0', where the transcript has b'0ho1'" in str(replay_transcript(file)[1])
    file.write_text(file.read_text()[:-100])
    with pytest.raises(InputError, match=r"bytes\.json"):
        replay_transcript(file)


def test_a_transcript_is_written_when_the_check_is_stopped(tmp_path):
    with SimulatedTable() as table:
        table.emulators["counter"].at_gate(3, own_code.raising(KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            exercised(table, tmp_path / "bytes.json")
    assert len(json.loads((tmp_path / "bytes.json").read_text())["traffic"]) > 20


def test_own_functions_are_exercised_and_never_replayed(ourtable, folder):
    findings = exercised("bench.toml", folder / "bytes.json")
    assert sum("and back" in one["text"] for one in findings) == 4
    ourtable.calls.clear()
    _, replayed = replay_transcript(folder / "bytes.json")
    assert not ourtable.calls
    assert [one["part"] for one in replayed] == ["arm A", "arm B"]


def test_a_motor_that_could_not_come_back_is_left_alone(ourtable):
    tables = own_code.first_bench()
    pump = tables["arms"][1]["elements"].pop(0)
    del pump["rotator"]["read"]
    with labtomo.Bench(tables | {"motors": [pump | {"name": "pump"}]}) as bench:
        *_, last = exercise_bench(bench, ["pump.rotator"])
    assert (last.verdict, ourtable.calls) == ("warning", [])
    assert "cannot tell where to come back to" in last.text


def test_the_scatter_test_has_its_level_and_its_power():
    random = np.random.default_rng(3)
    seconds = random.uniform(0.09, 0.11, 100)

    def warnings(draw, level=0.002 / 3):
        verdicts = [scatter_verdict("x", draw(), seconds, level) for _ in range(400)]
        return [one.text for one in verdicts if one.verdict == "warning"]

    assert 6 <= len(warnings(lambda: random.poisson(40 * seconds), level=0.05)) <= 38
    assert len(warnings(lambda: 2.0 * random.poisson(1e4 * seconds))) >= 350
    averaged = warnings(lambda: random.poisson(4e4 * seconds) / 4)
    assert sum("averages" in text for text in averaged) == 400
    flicker = warnings(lambda: random.poisson(1e6 * seconds * random.normal(1, 0.03, 100)))
    shares = [float(re.search(r"by ([\d.]+)%", text)[1]) for text in flicker]
    assert np.mean(shares) == pytest.approx(3, abs=0.1)
