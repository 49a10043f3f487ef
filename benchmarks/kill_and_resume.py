"""Kills a run 200 times at random moments, resumes it each time, and checks every setting."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import labtomo
from labtomo.store.reader import read_run

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from kills import assert_nothing_lost, committed, run_and_kill

KILLS, PASSES = 200, 2


def main():
    rng = np.random.default_rng(0)
    kills = runs = settings = while_ending = 0
    with tempfile.TemporaryDirectory() as scratch:
        while kills < KILLS:
            folder, rows = Path(scratch, str(runs)), []
            while kills < KILLS and len(rows) < 36 * PASSES:
                reported = run_and_kill(folder, rng, PASSES)
                now = committed(folder)
                assert_nothing_lost(rows, now, reported)
                rows = now.rows
                kills += not now.finished
                while_ending += len(rows) == 36 * PASSES and not now.finished
            labtomo.resume(folder)
            run = read_run(folder)
            assert_nothing_lost(rows, run.contents, 36 * PASSES)
            assert not run.damage
            runs, settings = runs + 1, settings + len(run.contents.rows)
    print(
        f"{kills} kills of {runs} runs, {while_ending} of them after the last setting and before "
        f"the ending: all {settings} settings are there, once each and unaltered."
    )


if __name__ == "__main__":
    main()
