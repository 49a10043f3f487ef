"""The mounts that no simulated table has by itself, put in the place of a table's own."""

from contextlib import ExitStack, contextmanager

import motion
import pytest
from runs import STATE, distance, note_kinds, sweep

from labtomo import HardwareError
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix

pytestmark = pytest.mark.parametrize("kind", ["tdc001", "ddr25", "k10cr2", "ell16", "ell21"])


@contextmanager
def table_with(kind):
    driver, _, make_emulator, options = motion.ROTATORS[kind]
    with ExitStack() as stack:
        table = stack.enter_context(SimulatedTable(state=density_matrix(STATE)))
        for name, stage in table.stages.items():
            stack.enter_context(table.emulators[name])
            emulator = table.emulators[name] = make_emulator(table.clock, stage)
            table.replace_device(name, driver, emulator.address, **options)
        yield table


@pytest.mark.slow
def test_an_asymmetric_state_is_recovered_despite_passing_faults(kind, tmp_path):
    with table_with(kind) as table:
        for number, fault in enumerate(["silence", "late", "garbled", "truncated", "disconnect"]):
            table.inject(fault, at_gate=2 + 4 * number, device="B.hwp.rotator")
        table.inject("stall", at_gate=25, device="A.hwp.rotator")
        result = sweep(table, tmp_path)
    assert not table.counted_while_moving
    assert note_kinds(tmp_path).count("retry") >= 2
    assert distance(result, STATE) < 0.03


def test_a_lasting_fault_stops_the_run_and_names_the_mount(kind, tmp_path):
    with table_with(kind) as table:
        table.inject("stall", at_gate=1, device="A.qwp.rotator", lasting=True)
        with pytest.raises(HardwareError, match=r"(?s)A\.qwp\.rotator.*labtomo resume"):
            sweep(table, tmp_path)
