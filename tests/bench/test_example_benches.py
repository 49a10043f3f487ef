"""Each example bench plans what its heading says, with no device and none of the code it names."""

import re
import shlex

import pytest
from runs import command
from samples import EXAMPLES

BENCHES = sorted((EXAMPLES / "benches").glob("*.toml"))


@pytest.mark.parametrize("file", BENCHES, ids=lambda file: file.stem)
def test_it_plans_its_sweep(file, capsys, monkeypatch):
    heading = re.search(r"plans (\d+) settings:\n# +labtomo (.*)", file.read_text())
    monkeypatch.chdir(file.parent)
    done = command(capsys, *shlex.split(heading[2]), "--json")
    assert (done.code, file.name in heading[2]) == (0, True), done.err
    steps = done.objects[0]["steps"]
    assert len({tuple(step["positions"].values()) for step in steps}) == int(heading[1])


def test_each_is_listed():
    listed = re.findall(r"\]\(benches/(.*?)\)", (EXAMPLES / "README.md").read_text("utf-8"))
    assert sorted(listed) == [file.name for file in BENCHES]
