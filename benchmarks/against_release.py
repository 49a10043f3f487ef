"""Each estimator's time, side by side with that of another checkout of labtomo.

    python benchmarks/against_release.py PATH

Both versions run in this environment and take turns. The times are the least CPU times of whole
estimates, with error bars and the fit test, of the same stored runs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RUNS = {
    "two": ("two-qubit", {"method": "linear"}),
    "two-port": ("two-qubit", {"method": "linear", "mock": "compensator"}),
    "four": ("four-qubit", {"method": "linear", "dwell": 0.2}),
    "ten": ("self-consistent", {}),
    "twenty-nine": ("self-consistent-two-qubit", {}),
    "process": ("process", {}),
    "detector": ("detector", {}),
}
STATE_METHODS = ("linear", "kalman", "mle", "bayes")
JOBS = [
    *((run, method) for run in ("two", "two-port", "four") for method in STATE_METHODS),
    *((str(ROOT / "examples" / "williams-2017.csv"), method) for method in STATE_METHODS),
    *((run, None) for run in ("ten", "twenty-nine", "process", "detector")),
    (str(ROOT / "examples" / "eight-bin-detector.csv"), None),
]
WORKER = """
import json, sys, time
import labtomo
for line in sys.stdin:
    source, choice = json.loads(line)
    if isinstance(choice, list):
        labtomo.run(choice[0], out=source, report=False, **{"mock": True} | choice[1])
        print(0, flush=True)
        continue
    data = labtomo.load(source)
    start = time.process_time()
    labtomo.estimate(data, choice)
    print(time.process_time() - start, flush=True)
"""


def worker(checkout: Path, folder: str) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute()), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-c", WORKER], cwd=folder, env=environment, text=True, **pipes
    )


def ask(process: subprocess.Popen[str], *job: object) -> float:
    print(json.dumps(job), file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="The other checkout.")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        worker(arguments.release, folder) as theirs,
        worker(ROOT, folder) as ours,
    ):
        for run, recipe in RUNS.items():
            ask(theirs, run, recipe)
        print(f"{'data':24}{'method':10}{'theirs/ms':>10}{'ours/ms':>10}{'ratio':>7}")
        for source, method in JOBS:
            rounds = 2 if source == "four" else arguments.rounds
            times = [[ask(side, source, method) for side in (theirs, ours)] for _ in range(rounds)]
            then, now = (1000 * min(side) for side in zip(*times, strict=True))
            name = Path(source).stem
            print(
                f"{name:24}{method or 'default':10}{then:10.0f}{now:10.0f}{now / then:7.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
