"""The driver of the manual's page, installed as a laboratory would install it."""

import re
import sys
from inspect import signature, unwrap
from pathlib import Path
from types import ModuleType

import pytest

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.errors import InputError
from labtomo.testing import plugin

PAGE = (Path(__file__).parents[2] / "docs" / "adding-a-driver.md").read_text(encoding="utf-8")
mylab = ModuleType("mylab")
exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), vars(mylab))

TestSpinner = mylab.TestSpinner
test_a_sweep_with_the_spinner = mylab.test_a_sweep_with_the_spinner


@pytest.fixture(scope="module", autouse=True)
def _installed(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    (information := site / "mylab-1.0.dist-info").mkdir()
    files = {
        "METADATA": "Metadata-Version: 2.1\nName: mylab\nVersion: 1.0\n",
        "entry_points.txt": "[labtomo.drivers]\nspinner = mylab:Spinner\n"
        "gone = mylab:Gone\nstranger = mylab:Stage\nell14 = mylab:Spinner\n",
    }
    for name, text in files.items():
        (information / name).write_text(text, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        patch.setitem(sys.modules, "mylab", mylab)
        yield


def make(driver):
    return Rack(VirtualClock(), print).device(driver, "sim://unused", {}, name="A.hwp.rotator")


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ("spiner", "Did you mean 'spinner'"),
        ("gone", "cannot be loaded"),
        ("stranger", "not a driver"),
    ],
)
def test_a_bad_entry_point_is_explained(driver, message):
    with pytest.raises(InputError, match=message):
        make(driver)


def test_a_built_in_name_cannot_be_taken():
    assert type(make("ell14")).__name__ == "ELL14"


def test_the_fixture_closes_its_tables():
    for make_table in unwrap(plugin.simulated_table)():
        counters = [make_table().emulators["counter"] for _ in range(2)]
        assert not any(counter.is_unplugged() for counter in counters)
    assert all(counter.is_unplugged() for counter in counters)


@pytest.mark.parametrize(
    ("flaw", "check"),
    [
        ({"wait": lambda self: None}, "test_truly_arrives_and_reads_back"),
        ({"position": lambda self: self.target}, "test_a_stall_is_reported_and_survived"),
        (
            {"confirmed": lambda self, read, expected=None: read()},
            "test_a_noisy_line_gives_no_wrong_position",
        ),
    ],
)
def test_the_conformance_tests_catch_a_flawed_driver(monkeypatch, flaw, check):
    for name, method in flaw.items():
        monkeypatch.setattr(mylab.Spinner, name, method)
    suite, clock = TestSpinner(), VirtualClock()
    specimen = suite.make(clock)
    with specimen.emulator, Rack(clock, print) as rack:
        axis = rack.device("spinner", specimen.emulator.address, {}, name=suite.device_name)
        axis.connect()
        fixtures = {"axis": axis, "specimen": specimen, "emulator": specimen.emulator}
        test = getattr(suite, check)
        with pytest.raises((AssertionError, pytest.fail.Exception)):
            test(*(fixtures[name] for name in signature(test).parameters))
