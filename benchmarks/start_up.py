"""The time of whole commands, side by side with that of another checkout of labtomo.

    python benchmarks/start_up.py PATH

Each version is installed into a folder of its own, and both use this environment's packages. They
take turns, and each ratio is that of one turn. The clock's time needs an idle machine. The CPU time
includes that of the system and of further processes. Needs Linux or macOS.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent.absolute()
RUN = ("run", "two-qubit", "--mock")
#: Each job's words, and whether it starts without compiled kernels.
JOBS = {
    "the first run after installing": (RUN, True),
    "run two-qubit --mock": (RUN, False),
    "replay james-2001.csv": (("replay", str(ROOT / "examples" / "james-2001.csv")), False),
    "replay williams-2017.csv": (("replay", str(ROOT / "examples" / "williams-2017.csv")), False),
}


def install(checkout: Path, folder: Path) -> Path:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", str(folder), str(checkout.absolute())], check=True)
    return folder


def seconds(installed: Path, words: tuple[str, ...], is_first: bool) -> tuple[float, float]:
    """The time on the clock, and the CPU time."""
    kernels = installed / "kernels"
    if is_first:
        shutil.rmtree(kernels, ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": str(installed), "NUMBA_CACHE_DIR": str(kernels)}
    began, before = time.perf_counter(), os.times()
    command = [sys.executable, "-m", "labtomo", *words]
    subprocess.run(command, cwd=installed, env=environment, check=True, capture_output=True)
    after = os.times()
    cpu = after.children_user + after.children_system
    return time.perf_counter() - began, cpu - before.children_user - before.children_system


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="The other checkout.")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--first-rounds", type=int, default=3, help="Those that compile.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sides = [install(arguments.release, Path(folder, "a")), install(ROOT, Path(folder, "b"))]
        print(f"{'':32}{'theirs/s':>9}{'ours/s':>8}{'median ratio':>14}{'worst':>7}{'of CPU':>8}")
        for name, (words, is_first) in JOBS.items():
            rounds = arguments.first_rounds if is_first else arguments.rounds
            times = np.array(
                [[seconds(side, words, is_first) for side in sides] for _ in range(rounds)]
            )
            then, now = np.median(times[..., 0], axis=0)
            clock, cpu = (times[:, 1] / times[:, 0]).T
            ratios = f"{np.median(clock):14.2f}{clock.max():7.2f}{np.median(cpu):8.2f}"
            print(f"{name:32}{then:9.2f}{now:8.2f}{ratios}", flush=True)


if __name__ == "__main__":
    main()
