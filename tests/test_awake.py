import pytest
from disk import on_windows
from runs import QUICK
from samples import EXAMPLES

import labtomo
from labtomo import awake
from labtomo.analysis import archive
from labtomo.mock_hardware import SimulatedTable

SYSTEM_REQUIRED = 1


@pytest.fixture
def is_awake(monkeypatch):
    states = [0]
    monkeypatch.setattr(awake, "_set_execution_state", lambda new: states.append(new) or states[-2])
    return lambda: bool(states[-1] & SYSTEM_REQUIRED)


@pytest.mark.parametrize("times", [0, 2], ids=["a run", "a series"])
def test_no_wait_lets_the_computer_sleep(is_awake, tmp_path, monkeypatch, times):
    seen = set()
    with SimulatedTable(arms=1) as table:
        sleep = table.clock.sleep
        monkeypatch.setattr(table.clock, "sleep", lambda s: seen.add(is_awake()) or sleep(s))
        if times:
            labtomo.repeat("one-qubit", table, times=times, interval=3600, out=tmp_path, **QUICK)
        else:
            labtomo.run("one-qubit", table, out=tmp_path, **QUICK)
    assert seen == {True}
    assert not is_awake()


def test_an_archive_keeps_the_computer_awake(is_awake):
    sources = [str(EXAMPLES / "lu-2018.csv")]
    assert [is_awake() for _ in archive.replay_each(sources, {"method": "linear"})] == [True]
    assert not is_awake()


@on_windows
def test_windows_hears_the_request_and_its_end():
    def is_required():
        state = awake._set_execution_state(0x8000_0000)
        awake._set_execution_state(state)
        return bool(state & SYSTEM_REQUIRED)

    awake._set_execution_state(0x8000_0000)  # Wine starts with the request made.
    with awake.awake():
        with awake.awake():
            pass
        assert is_required()
    assert not is_required()
