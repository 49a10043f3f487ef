"""The package as users get it, run from a folder that has modules of their own."""

import os
import shutil
import subprocess
import sys

import pytest
from runs import python
from samples import ROOT

SOURCES = ("labtomo", "drivers", "procedures", "mock_hardware")
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
MAIN_JOB = """
import drivers, procedures, labtomo, labtomo.drivers.elliptec
from labtomo.cli import main
assert drivers.OWNER == procedures.OWNER == "the laboratory"
print(labtomo.drivers.elliptec.__file__)
main("run two-qubit --mock --method linear --no-report".split())
"""


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "checkout"
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, copy)
    (copy / "drivers" / "__pycache__").mkdir()
    (copy / "drivers" / "__pycache__" / "stale.nbi").touch()
    return copy


def wheel(checkout):
    subprocess.run(
        [*PIP, "wheel", *OFFLINE, "--wheel-dir", checkout / "dist", checkout], check=True
    )
    return next((checkout / "dist").iterdir())


def git_url(checkout):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ["git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy", "--no-gpg-sign"]):
        subprocess.run([*git, *words], check=True)
    return f"git+{checkout.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_main_job_runs_beside_the_users_own_modules(package, checkout, tmp_path):
    site, laboratory = tmp_path / "site", tmp_path / "laboratory"
    install = ["install", *OFFLINE, "--no-compile", "--target", site, package(checkout)]
    subprocess.run([*PIP, *install], check=True)
    assert {path.name.partition("-")[0] for path in site.iterdir()} <= {"labtomo", "bin", "Scripts"}
    assert not list(site.rglob("__pycache__"))
    laboratory.mkdir()
    for name in ("drivers.py", "procedures.py"):
        (laboratory / name).write_text("OWNER = 'the laboratory'\n")
    # Compiling the fit afresh for each copy would take longer than all the rest.
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_DISABLE_JIT": "1"}
    printed = python(MAIN_JOB, cwd=laboratory, env=environment)
    assert printed.startswith(str(site / "labtomo" / "drivers"))
    assert "Density matrix" in printed
