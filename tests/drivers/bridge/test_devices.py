import sys
import threading
from types import SimpleNamespace

import numpy as np
import own_code
import pytest
from motion import go

from labtomo import HardwareError, InputError
from labtomo.clock import Cancelled, VirtualClock
from labtomo.drivers import CountingRule, PassingFault, Rack
from labtomo.mock_hardware import Cell, SimulatedTable, Stage
from labtomo.testing import (
    ActuatorConformance,
    AxisSpecimen,
    CounterConformance,
    CounterSpecimen,
    RetarderDriveConformance,
    RotatorConformance,
)

folder = own_code.folder
RULE = CountingRule((1, 2), (0, 0), ((1, 2),), 1000)
AXIS = {"move": "lab:own.move", "read": "lab:own.read"}
COUNTER = {"count": "lab:own.count"}


@pytest.fixture
def own(folder, monkeypatch):
    """Whatever is set on this, the module `lab` offers as `own.NAME`."""
    (folder / "lab.py").write_text("import own_functions as own")
    monkeypatch.setitem(sys.modules, "own_functions", SimpleNamespace())
    return sys.modules["own_functions"]


@pytest.fixture
def connect(own):
    with Rack(VirtualClock(), print) as rack:

        def connected(name, **options):
            device = rack.device("python", "", options, name=name)
            device.connect()
            return device

        yield connected


class Bridged:
    @pytest.fixture(params=[True, False], ids=["threads", "no threads"])
    def specimen(self, request, clock, own):
        return self.wired(clock, own, {"threads": request.param})

    def wired(self, clock, own, options):
        stage = Stage(clock, speed=20 if self.role.unit == "deg" else 1, acceleration=1e4)
        own.move = lambda value: clock.sleep(stage.move(value) - clock.now())
        own.read = stage.motor_position
        return AxisSpecimen(driver="python", part=stage, options=AXIS | options)

    # The kit asks for an emulator in these two tests, and a function needs none.
    @pytest.fixture
    def emulator(self, request):
        if not any(word in request.node.name for word in ("stall", "cancelled")):
            pytest.skip("this device has no serial line")


class TestRotator(Bridged, RotatorConformance):
    pass


class TestActuator(Bridged, ActuatorConformance):
    pass


class TestCell(Bridged, RetarderDriveConformance):
    def wired(self, clock, own, options):
        cell = Cell(clock)
        own.move, own.read = cell.apply, lambda: cell.voltage_v
        options = AXIS | options | {"max_voltage_v": 9.0}
        return AxisSpecimen(driver="python", part=cell, options=options)


@pytest.mark.parametrize("form", ["counts", "tags"])
class TestCounter(CounterConformance):
    @pytest.fixture
    def clock(self, table):
        return table.clock

    @pytest.fixture
    def table(self, form):
        with SimulatedTable() as table:
            yield table

    @pytest.fixture
    def specimen(self, table, own, form):
        ours = own_code.OurTable(table)
        own.count = ours.tags_afresh
        if form == "counts":
            own.count = lambda s: dict(zip([1, 2, (2, 1)], ours.count_afresh(s), strict=True))
        return CounterSpecimen(
            driver="python",
            options=COUNTER,
            rule=RULE,
            block_light=lambda: table.inject("dropout", lasting=True),
        )

    def test_refuses_a_channel_that_it_lacks(self, counter, form):
        """Only an answer can show which channels a function has, and tags cannot."""
        counter.configure(CountingRule((1, 2, 9), (0, 0, 0), (), 1000))
        if form == "tags":
            assert counter.count(0.1).singles[2] == 0
        else:
            with pytest.raises(PassingFault, match="no count for 9"):
                counter.count(0.1)


def test_blocking_moves_run_at_the_same_time(own, connect):
    meeting = threading.Barrier(3, timeout=20)
    own.move = lambda name, value: meeting.wait()
    axes = [connect(f"A.{name}.rotator", move=AXIS["move"], args=[name]) for name in "xyz"]
    for axis in axes:
        axis.start_move(5)
    assert [axis.position() for axis in axes] == [5, 5, 5]


def test_one_device_that_forbids_threads_speaks_for_its_module(own, connect):
    threads = []
    own.move = lambda name, value: threads.append(threading.current_thread())
    first = connect("A.x.rotator", move=AXIS["move"], args=["x"])
    second = connect("A.y.rotator", move=AXIS["move"], args=["y"], threads=False)
    assert (go(first, 1), go(second, 2)) == (1, 2)
    assert threads == [threading.current_thread()] * 2
    assert first.shared_bus == second.shared_bus != ""


def test_a_call_that_hangs_is_given_up_and_never_overlapped(own, connect):
    released, begun = threading.Event(), []
    own.move, own.stop = lambda value: (begun.append(value), released.wait(20)), released.set
    axis = connect("A.x.rotator", move=AXIS["move"], stop="lab:own.stop", timeout_s=0.3)
    for target in (1, 2):
        with pytest.raises(PassingFault, match=r"has not returned within its timeout_s of 0\.3"):
            go(axis, target)
    axis.clock.cancel()
    with pytest.raises(Cancelled):
        go(axis, 2)
    axis.stop()
    axis._running.result(20)
    assert (go(axis, 3), begun) == (3, [1, 3])


def test_homing_comes_before_the_first_move(own, connect):
    calls = []
    own.move, own.home = lambda *given: calls.append(given), lambda *given: calls.append(given)
    axis = connect("A.x.rotator", move=AXIS["move"], home="lab:own.home", args=["x", 2])
    assert not calls
    axis.prepare()
    go(axis, np.float64(7))
    assert calls == [("x", 2), ("x", 2, 7.0)]
    assert type(calls[1][2]) is float


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        (0.785, r"reads 0\.785 deg after a move to 45"),
        (None, "returned None. It must return a plain number"),
        (float("nan"), "returned nan"),
        ((45, "ok"), "plain number"),
    ],
)
def test_a_bad_reading_is_a_fault(own, connect, reading, message):
    own.move, own.read = lambda value: None, lambda: reading
    with pytest.raises(PassingFault, match=message):
        go(connect("A.x.rotator", **AXIS), 45)


def test_a_function_that_only_promises_to_move_is_refused(own, connect):
    async def move(value):
        pass

    own.move = move
    with pytest.raises(InputError, match="without async or yield"):
        go(connect("A.x.rotator", move=AXIS["move"]), 45)


def gate_of(own, connect, answer, rule=RULE, **options):
    own.count = lambda seconds: answer
    counter = connect("counter", **COUNTER, **options)
    return counter.configure(rule), counter.count(1.0)


@pytest.mark.parametrize(
    "answer",
    [
        {1: 9, 2: 8, (1, 2): 3, 7: 1, "note": "warm"},
        {"1": 9.0, "2": np.int32(8), "2 & 1": np.float64(3)},
        {(1,): 9, np.int64(2): 8, frozenset([1, 2]): 3, "seconds": 1},
    ],
)
def test_counts_may_be_spelt_in_several_ways(own, connect, answer):
    width_ps, gate = gate_of(own, connect, answer)
    assert (width_ps, gate.singles, gate.coincidences, gate.live_time_s) == (2000, (9, 8), (3,), 1)


def test_counts_may_state_their_live_time(own, connect):
    assert gate_of(own, connect, {1: 9, 2: 8, (1, 2): 3, "seconds": 1.1})[1].live_time_s == 1.1


SECOND = np.arange(0, 10**12, 10**9)
ONES = np.ones(1000, int)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "returned None. It must return counts, such as"),
        ((9, 8, 3), r"returned \(9, 8, 3\)"),
        ({1: 9, 2: 8}, r"no count for \(1, 2\), only for \[1, 2\]"),
        ({1: 9.5, 2: 8, (1, 2): 3}, "whole counts, not rates"),
        ({1: -1, 2: 8, (1, 2): 0}, "-1 for 1"),
        ({1: float("nan"), 2: 8, (1, 2): 0}, "nan for 1"),
        ({1: True, 2: 8, (1, 2): 0}, "True for 1"),
        ({1: 9, 2: 8, (1, 2): 3, (2, 1): 4}, "different counts"),
        ({1: 9, 2: 2, (1, 2): 3}, "3 coincidences .* cannot come from 2 singles"),
        ({1: 9, 2: 8, (1, 2): 3, "seconds": 0}, "0 as its seconds"),
        ((SECOND / 1e12, ONES), "not a list of whole numbers"),
        ((SECOND.astype(np.float32), ONES), "not a list of whole numbers"),
        ((SECOND // 1000, ONES), r"span 0\.000999 s, for a gate of 1 s"),
        ((SECOND * 3, ONES), "old tags are dropped"),
        ((ONES, SECOND), r"The order is \(times, channels\)"),
        ((SECOND, ONES[1:]), "1000 times and 999 channels"),
    ],
)
def test_a_doubtful_answer_fails_the_gate(own, connect, answer, message):
    with pytest.raises(PassingFault, match=message):
        gate_of(own, connect, answer)


def test_tags_come_in_any_order_and_unit(own, connect):
    ticks = np.arange(0, 10**9, 10**6, dtype=np.uint64) + np.uint64(2**63)
    answer = {2: list(map(int, ticks[::4] + np.uint64(1))), 1: ticks[::-1]}
    width_ps, gate = gate_of(own, connect, answer, tick_ps=1000)
    assert (width_ps, gate.singles, gate.coincidences) == (3000, (1000, 250), (250,))


@pytest.mark.parametrize(("stretch", "singles", "seconds"), [(1.25, 801, 1), (0.8, 1000, 0.7992)])
def test_tags_of_a_gate_that_is_too_long_or_short_keep_their_rate(
    own, connect, stretch, singles, seconds
):
    _, gate = gate_of(own, connect, (np.rint(SECOND * stretch), ONES))
    assert (gate.singles[0], gate.live_time_s) == (singles, pytest.approx(seconds))


@pytest.mark.parametrize("delay_ps", [0, 70, 1234])
def test_the_window_is_as_wide_as_stated_where_a_tick_is_no_whole_picosecond(
    own, connect, delay_ps
):
    first = np.arange(100) * 64_000_001
    every_offset = np.concatenate([first, first + np.arange(-50, 50)]), np.repeat([1, 2], 100)
    rule = CountingRule((1, 2), (0, delay_ps), ((1, 2),), 500)
    width_ps, gate = gate_of(own, connect, every_offset, rule, tick_ps=156.25)
    assert gate.coincidences == (7,)
    assert width_ps == pytest.approx(7 * 156.25, abs=1)


def test_delays_cannot_be_applied_to_counts(own, connect):
    with pytest.raises(InputError, match="Set them in your own code"):
        gate_of(own, connect, {}, CountingRule((1, 2), (0, 500), ((1, 2),), 1000))


@pytest.mark.parametrize(
    ("code", "options", "error", "message"),
    [
        ("", {"move": "lab.py:move"}, InputError, 'Write "module:function"'),
        ("", {"move": "../lab:move"}, InputError, 'Write "module:function"'),
        ("", {"move": "math:cos"}, InputError, "there is no math.py in"),
        ("", {"move": "lab:move"}, InputError, "lab has no function move"),
        ("", {"move": "lab:move", "speed_mm_per_s": 2}, InputError, "moves in deg"),
        ("def move(a, b): ...", {"move": "lab:move"}, InputError, r"called as move\(value\)"),
        ("def move(:", {"move": "lab:move"}, InputError, r"SyntaxError.*lab\.py, line 1"),
        ("import absent", {"move": "lab:move"}, InputError, "No module named 'absent'"),
        ("\nopen('COM99')", {"move": "lab:move"}, HardwareError, r"in lab\.py, line 2: .*COM99"),
    ],
)
def test_mistakes_are_named(folder, connect, code, options, error, message):
    (folder / "lab.py").write_text(code)
    with pytest.raises(error, match=message) as caught:
        connect("A.x.rotator", **options)
    assert str(caught.value).startswith("A.x.rotator")


def test_one_function_with_the_same_arguments_is_one_device(own, connect):
    own.move = print
    connect("A.x.rotator", move=AXIS["move"], args=["A half"])
    with pytest.raises(InputError, match="are the same device"):
        connect("B.x.rotator", move=AXIS["move"], args=["A half"])


def reading_from(place):
    options = {"move": "lab:move", "read": "lab:read"}
    with Rack(VirtualClock(), print, place) as rack:
        axis = rack.device("python", "", options, name="A.x.rotator")
        axis.connect()
        return axis.position()


def test_each_table_gets_its_own_modules_as_they_are_now(folder):
    code = (
        "from offsets import ZERO\nmove = print\nread = lambda: ZERO\n"
        "with open('log', 'a') as log: log.write('.')"
    )
    for place, zero in ((folder / "one", 1), (folder / "other", 2)):
        place.mkdir()
        (place / "lab.py").write_text(code)
        (place / "offsets.py").write_text(f"ZERO = {zero}")
    assert [reading_from(folder / name) for name in ("one", "one", "other")] == [1, 1, 2]
    assert (folder / "log").read_text() == ".."
    (folder / "other" / "offsets.py").write_text("ZERO = 30")
    assert reading_from(folder / "other") == 30


def test_a_laboratorys_files_hide_no_library(folder, connect):
    for name in ("json", "lab", "wave"):
        (folder / f"{name}.py").write_text("move = print")
    with pytest.raises(InputError, match="the name json belongs to another module"):
        connect("A.x.rotator", move="json:move")
    connect("A.y.rotator", move="lab:move")
    import wave

    assert not hasattr(wave, "move")
