"""Replays archives of 250 and 1,000 runs with `mle`, on one core and on two. Needs Linux."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DISTINCT_RUNS = 5
LABTOMO = [sys.executable, "-m", "labtomo"]


def fill(archive, size, originals):
    for number in range(size):
        shutil.copytree(originals[number % len(originals)], archive / f"{number:04d}")


def replay(archive, workers, table):
    """Seconds, and the peak megabytes of the command's largest process."""
    words = ["replay", archive, "--method", "mle", "--workers", str(workers), "--table", table]
    began = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = subprocess.Popen([*LABTOMO, *words], **quiet)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1000


def main():
    print(
        "| Runs | Workers | Seconds | ms per run | Peak MB | Speed-up |\n|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        originals = [scratch / f"original-{seed}" for seed in range(DISTINCT_RUNS)]
        for seed, folder in enumerate(originals):
            # A child's peak memory includes its parent's, so this process imports nothing big.
            words = [
                "run",
                "two-qubit",
                "--mock",
                "--method",
                "mle",
                "--no-report",
                "--out",
                folder,
            ]
            subprocess.run([*LABTOMO, *words, "--seed", str(seed)], check=True, capture_output=True)
        for size in (250, 1000):
            fill(scratch / str(size), size, originals)
            tables = {workers: scratch / f"{size}-{workers}.csv" for workers in (1, 2)}
            measured = {w: replay(scratch / str(size), w, table) for w, table in tables.items()}
            assert tables[1].read_bytes() == tables[2].read_bytes()
            for workers, (seconds, peak) in measured.items():
                print(
                    f"| {size} | {workers} | {seconds:.1f} | {1000 * seconds / size:.0f} "
                    f"| {peak:.0f} | {measured[1][0] / seconds:.2f} |"
                )


if __name__ == "__main__":
    main()
